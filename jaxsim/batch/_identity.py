"""What tells one run from another, so that a checkpoint is resumed only by its own."""

import dataclasses
import json
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import checks
from ..generators._state import State
from . import _program
from ._job import Job
from ._rounds import Round, run_round


class Identity(NamedTuple):
    """A run is known by its state and `settings`, and a user's function by its traced `program`.

    Programs differ between releases, and there a sample of results decides: that of the job's
    first replicas, or else what `probe` gives.
    """

    state: State
    settings: dict[str, Any]
    program: Any = None
    probe: Callable[[], Any] | None = None

    @property
    def by_results(self) -> bool:
        return self.program is not None and self.probe is None


def describe(tree: Any) -> list[str]:
    return [
        f"{jax.tree_util.keystr(at)}{leaf.dtype}{list(leaf.shape)}"
        for at, leaf in jax.tree.leaves_with_path(tree)
    ]


def header_of(identity: Identity, job: Job) -> dict[str, Any]:
    # A state is known by what it gives, which stays the same from release to release.
    words = jax.jit(lambda state: state.draw((4,))[1].words)(identity.state)
    settings = {
        "state": np.asarray(words).tolist(),
        **{name: np.asarray(value).tolist() for name, value in identity.settings.items()},
        "results": describe(job.example),
        "keep": job.keep,
        "histogram": [None if x is None else np.asarray(x).tolist() for x in job.edges],
        "x64": bool(checks.x64()),
    }
    if job.method != "plain":
        settings["method"] = job.method
    return {
        "settings": json.loads(json.dumps(settings)),
        "build": _program.build(),
        "program": job.digest,
    }


def _rerun(job: Job, count: int) -> Any:
    size = job.in_groups(count)
    job = dataclasses.replace(job, edges=(), summarise=False, keep=False)
    rounds = Round(size, 1, None)
    sample = run_round(job, rounds.place(0, size), rounds).sample
    return jax.tree.map(lambda rows: np.asarray(rows)[0, :count], sample)


def _agree(old: np.ndarray, new: Any) -> bool:
    new = np.asarray(new, np.float64)
    size = abs(new[np.isfinite(new)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, 1e-4, 1e-5 * size, equal_nan=True)


def mismatch(
    identity: Identity, job: Job, now: dict[str, Any], was: dict[str, Any], probe: list[np.ndarray]
) -> str | None:
    """Why a file with the header `was` and this `probe` is not of this run, if it is not."""
    defaults = {"method": "plain"}
    old, new = defaults | was["settings"], defaults | now["settings"]
    for name, value in new.items():
        if (stored := old.get(name)) != value:
            if name == "state":
                return "comes from another seed or generator"
            before, after = reprlib.repr(stored), reprlib.repr(value)
            return f"comes from a run with other settings: {name} was {before} and is now {after}"
    if identity.program is None:
        return None
    if was["build"] == now["build"]:
        if was["program"] != now["program"]:
            return "comes from another function, or one with other constants"
        if not _program.calls_out(identity.program):
            return None
    found = jax.tree.leaves(identity.probe() if identity.probe else _rerun(job, len(probe[0])))
    if len(found) != len(probe) or not all(map(_agree, probe, found)):
        return "comes from another function: the first replicas now give other results"
    return None
