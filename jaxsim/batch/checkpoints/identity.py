"""What tells one run from another, so that a checkpoint is resumed only by its own."""

import functools
import hashlib
import json
import operator
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import checks
from ..._execution import plan
from ..._execution.executables import compiled_per_program
from ..._execution.fingerprint import OUR_SOURCE, fingerprint
from ..._programs.digest import digest_of, quick_digest_of
from ..._programs.equality import content
from ..._programs.program import Program
from ...generators._state import State
from ..running.job import Job

_NUMPY_DEFAULTS: dict[str, Any] = {"precision": 8, "floatmode": "maxprec", "suppress": False}
_NUMPY_DEFAULTS |= {"sign": "-", "legacy": False, "threshold": 1000}


class Identity(NamedTuple):
    """A run is known by its state, its settings, those of its statistics, and its programs.

    A setting that is costly to work out may be a function. `programs()` traces the user's functions
    as for plain replicas. Those may differ between releases, and then a sample of results decides.
    `probe(count, is_older)` gives it for the first `count` replicas, in the form of formats 1 to 4
    if the file `is_older`. If the run `samples` those itself, a new file needs no probe.
    """

    state: State
    settings: dict[str, Any]
    programs: Callable[[], Sequence[Program | None]] | None = None
    probe: Callable[[int, bool], Any] | None = None
    samples: bool = False
    # Gives a hash of the programs' derivatives, if the run has a pathwise one.
    derivative: Callable[[], str] | None = None
    # The lengths of the tables of `starting_from`.
    tables: tuple[int, ...] = ()
    # Whether its snapshots allow for the rounding of a clock that adds up ticks.
    has_ticks: bool = False


class Verdict(NamedTuple):
    """Why a file is not of this run, or else why it is accepted on its probe alone."""

    refusal: str | None = None
    doubt: str | None = None


def describe(tree: Any) -> list[str]:
    return [
        f"{jax.tree_util.keystr(at)}{leaf.dtype}{list(leaf.shape)}"
        for at, leaf in jax.tree.leaves_with_path(tree)
    ]


def contents(name: str, tree: Any) -> Callable[[], dict[str, str]]:
    """A setting for arrays, worked out only for a checkpoint: their values, or a hash of many."""

    def text(x: Any) -> str:
        if isinstance(x, np.ndarray | np.generic) and x.size <= 4:
            with np.printoptions(**_NUMPY_DEFAULTS):
                return " ".join(str(x).split())
        return f"{x.dtype}{list(x.shape)} with hash {content(x).hex()[:24]}"

    def setting() -> dict[str, str]:
        leaves = jax.tree.leaves_with_path(tree)
        # The hash decides whether two runs agree. The texts only say where they do not.
        whole = hashlib.sha256(b"".join(content(x) for _, x in leaves)).hexdigest()
        return {name + jax.tree_util.keystr(at): text(x) for at, x in leaves} | {name + "#": whole}

    return setting


def _build(chosen: plan.Plan) -> str:
    """Identifies what turns a function into a program: JAX's release, our source and the plan."""
    return f"{jax.__version__} {fingerprint((OUR_SOURCE, chosen))}"


@compiled_per_program()
def _first_words(state: State) -> Any:
    """A state is known by what it gives, which stays the same from release to release."""
    return state.draw((4,))[1].words


def _settings_of(job: Job, identity: Identity) -> dict[str, Any]:
    settings = {
        "results": identity.settings.get("results") or describe(job.example),
        "keep": job.keep,
        "x64": bool(checks.x64()),
        "method": job.method,
    }
    return functools.reduce(operator.or_, (x.settings() for x in job.statistics), settings)


def header_of(identity: Identity, job: Job | None) -> dict[str, Any]:
    words = _first_words(identity.state)
    settings = {
        "state": np.asarray(words).tolist(),
        **{
            name: value() if callable(value) else np.asarray(value).tolist()
            for name, value in identity.settings.items()
        },
        # These come after the settings that may change them, so that an error names the cause.
        **({} if job is None else _settings_of(job, identity)),
    }
    digest = quick_digest_of(*identity.programs()) if identity.programs else None
    return {
        "settings": json.loads(json.dumps(settings)),
        "build": _build(plan.current()) + (digest.meshes if digest else ""),
        "program": digest and digest.text,
        "calls_out": bool(digest and digest.outside_code),
        "derivative": identity.derivative and identity.derivative(),
    }


def _agree(old: np.ndarray, new: Any) -> bool:
    """A probe gives no elements for a leaf that is not to be compared."""
    if not (new := np.asarray(new, np.float64)[: len(old)]).size:
        return True
    size = abs(new[np.isfinite(new)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, 1e-4, 1e-5 * size, equal_nan=True)


def _is_same(name: str, stored: Any, value: Any) -> bool:
    if isinstance(stored, dict) and isinstance(value, dict):
        return stored.keys() == value.keys() and stored[name + "#"] == value[name + "#"]
    return bool(stored == value)


def _first_difference(name: str, stored: Any, value: Any) -> str:
    if not (isinstance(stored, dict) or isinstance(value, dict)):
        return f"{name} was {reprlib.repr(stored)} and is now {reprlib.repr(value)}"
    if stored is None or value is None:
        return f"{name} was {'not ' * (stored is None)}given, and now is{' not' * (value is None)}"
    at = next(key for key in (*value, *stored) if stored.get(key) != value.get(key))
    return f"{at} was {stored.get(at, 'not given')} and is now {value.get(at, 'not given')}"


def _other_settings(now: dict[str, Any], was: dict[str, Any]) -> str | None:
    for name in now | was:
        if not _is_same(name, was.get(name), now.get(name)):
            if name == "state":
                return "comes from another seed or generator"
            difference = _first_difference(name, was.get(name), now.get(name))
            return f"comes from a run with other settings: {difference}"
    return None


def judge(
    identity: Identity,
    now: dict[str, Any],
    was: dict[str, Any],
    probe: list[np.ndarray],
    is_older: bool,
) -> Verdict:
    """Whether a file with the header `was` and this `probe` is of the run with the header `now`."""
    if refusal := _other_settings(now["settings"], was["settings"]):
        return Verdict(refusal)
    if not identity.probe:
        return Verdict()
    if is_older and identity.programs and was["program"] != now["program"]:
        now = now | {"program": digest_of(*identity.programs()).text}
    if was["program"] == now["program"] and was["derivative"] == now["derivative"]:
        doubt = "the function calls code outside JAX" if now["calls_out"] else None
        # A fingerprint names the samplers, and leaves out some of their code.
        if doubt is None and (is_older or was["build"] == now["build"]):
            return Verdict()
    elif was["program"] == now["program"] and was["build"] == now["build"]:
        return Verdict("comes from another function: its pathwise derivative has changed")
    elif was["build"] == now["build"]:
        return Verdict("comes from another function, or one with other constants")
    else:
        doubt = "it comes from another release of jaxsim or JAX, or from other devices"
    leaves = jax.tree.leaves(identity.probe(len(probe[0]), is_older))
    if len(leaves) != len(probe) or not all(map(_agree, probe, leaves)):
        return Verdict("comes from another function: the first replicas now give other results")
    return Verdict(doubt=doubt)
