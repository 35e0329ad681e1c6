"""Runs a job's replicas in rounds: from Python when it can, and in a single round under jit."""

import contextlib
import dataclasses
import operator
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._core import checks, limbs
from .._core.tracing import tracing
from ..generators._state import State
from ._checkpoint import Checkpoint
from ._job import Job, Round, Totals, combine, devices, run_round, spans_hosts
from ._program import Pace
from ._tally import Tally

FilePath = str | os.PathLike[str]
MAX_REPLICAS = 2**62
_MAX_ROUND = 2**30
_PROBES = 16


class Options(NamedTuple):
    """How to run, which has no effect on what a replica gives."""

    chunk: int | None
    mesh: Mesh | None
    progress: bool
    checkpoint: Path | None


def options(chunk: Any, mesh: Any, progress: Any, checkpoint: Any) -> Options:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    if chunk is not None:
        chunk = checks.integer("chunk", chunk, 1, _MAX_ROUND // devices(mesh))
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {checkpoint!r}")
    if (checks.flag("progress", progress) or checkpoint is not None) and tracing():
        raise ValueError("progress and checkpoint work only outside jit, vmap and grad")
    return Options(chunk, mesh, progress, None if checkpoint is None else Path(checkpoint))


def run(
    state: State, job: Job, count: int, how: Options, pace: Pace, settings: dict[str, Any]
) -> Totals:
    """The totals of `count` replicas. `state` and `settings` identify the run in a checkpoint."""
    rounds = _rounds(count, how, pace)
    if tracing():
        return _in_one_round(job, count, rounds)

    tally, saver = Tally(job, count), None
    if how.checkpoint is not None:
        saver = _saver(state, job, count, rounds, how.checkpoint, settings)
    with (
        saver.keeping(tally) if saver else contextlib.nullcontext(),
        bar(count, tally.progress[1], how.progress) as advance,
    ):
        first = tally.progress[1]
        for totals, used in _shares(job, first, count, rounds):
            tally.add(totals, used)
            advance(used)
            if saver and (tally.progress[1] - first) % rounds.width == 0:
                saver.save(tally)
    return tally.progress[0]._replace(values=tally.values)


def _rounds(count: int, how: Options, pace: Pace) -> Round:
    share = -(-count // devices(how.mesh))
    if how.chunk is not None:
        return Round(min(how.chunk, share), 1, how.mesh)
    # Equal rounds and chunks, so that the last is not mostly padding.
    chunks = -(-share // pace.chunk)
    rounds = -(-chunks // pace.turns)
    turns = -(-chunks // rounds)
    size = -(-share // (rounds * turns))
    # Four significant bits, so that similar counts share a compiled program.
    step = 1 << max(size.bit_length() - 4, 0)
    return Round(-(-size // step) * step, turns, how.mesh)


def _shares(job: Job, first: int, count: int, rounds: Round) -> Iterator[tuple[Totals, int]]:
    """Each device's totals and how many replicas they cover. Devices work one round ahead."""
    if spans_hosts(rounds.mesh):
        job = jax.device_get(job)

    def launch(start: int) -> Totals | None:
        if start >= count:
            return None
        return run_round(job, rounds.place(start, min(rounds.width, count - start)), rounds)

    ahead = launch(first)
    for start in range(first, count, rounds.width):
        current, ahead = ahead, launch(start + rounds.width)
        arrays = jax.tree.map(np.asarray, current)
        for device, begin in enumerate(
            range(start, min(start + rounds.width, count), rounds.share)
        ):
            yield (
                jax.tree.map(operator.itemgetter(device), arrays),
                min(rounds.share, count - begin),
            )


def _in_one_round(job: Job, count: int, rounds: Round) -> Totals:
    if job.edges and count > np.iinfo(checks.int_dtype()).max:
        raise ValueError(f"under jit a histogram holds at most 2**31 - 1 replicas, got {count}")
    checks.integer("the number of chunks under jit", -(-count // rounds.size), 1, 2**31 - 1)
    rounds = rounds._replace(turns=-(-count // (rounds.size * devices(rounds.mesh))), traced=True)
    stacked = run_round(job, rounds.place(0, count), rounds)
    totals = jax.tree.map(operator.itemgetter(0), stacked)
    for device in range(1, -(-count // rounds.share)):
        done = min((device + 1) * rounds.share, count)
        new = jax.tree.map(operator.itemgetter(device), stacked)
        totals = combine(totals, new, 1 - device * rounds.share / done, jnp)
    values = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], stacked.values)
    return totals._replace(values=values)


def _saver(
    state: State, job: Job, count: int, rounds: Round, path: Path, settings: dict[str, Any]
) -> Checkpoint:
    # A state is known by what it gives, which stays the same from release to release.
    words = np.asarray(jax.jit(lambda state: state.draw((4,))[1].words)(state)).tolist()
    settings = {
        "state": words,
        **{name: np.asarray(value).tolist() for name, value in settings.items()},
        "replicas": count,
        "results": [
            f"{jax.tree_util.keystr(at)}{leaf.dtype}{list(leaf.shape)}"
            for at, leaf in jax.tree.leaves_with_path(job.example)
        ],
        "keep": job.keep,
        "histogram": [None if x is None else np.asarray(x).tolist() for x in job.edges],
        "x64": bool(checks.x64()),
    }
    program = jax.make_jaxpr(lambda: job.kernel(limbs.from_array(jnp.uint32(0)), 1))()
    probes = min(count, _PROBES)
    plain = dataclasses.replace(job, edges=(), summarise=False, keep=True)
    shares = _shares(plain, 0, probes, Round(min(rounds.size, probes), 1, None))

    def sample(*parts: np.ndarray) -> np.ndarray:
        rows = np.concatenate(parts)[:probes].reshape(probes, parts[0][0].size)
        return rows[:, :: max(rows.shape[1] // 256, 1)]

    probe = jax.tree.map(sample, *(totals.values for totals, _ in shares))
    return Checkpoint(path, settings, program, probe, spans_hosts(rounds.mesh))


@contextlib.contextmanager
def bar(count: int, done: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown or jax.process_index():
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, initial=done, unit="", unit_scale=True, leave=False) as bar:
        yield bar.update
