"""Runs a job's replicas in rounds: from Python when it can, and by a scan under jit."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh

from .._core import checks, control, limbs
from ..generators._state import State
from ._checkpoint import Checkpoint
from ._job import Job, Totals, compiled_round, devices, map_moments, place_of, spans_hosts
from ._moments import merge
from ._tally import Tally, empty_totals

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
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        mesh = Mesh(mesh.devices.ravel(), ("replicas",), axis_types=(AxisType.Auto,))
    if chunk is not None:
        chunk = checks.integer("chunk", chunk, 1, _MAX_ROUND // devices(mesh))
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {checkpoint!r}")
    if (checks.flag("progress", progress) or checkpoint is not None) and control.tracing():
        raise ValueError("progress and checkpoint work only outside jit, vmap and grad")
    return Options(chunk, mesh, progress, None if checkpoint is None else Path(checkpoint))


def run(
    state: State,
    job: Job,
    count: int,
    how: Options,
    *,
    example: Any,
    chunk: int,
    settings: dict[str, Any],
) -> Totals:
    """The totals of `count` replicas whose results are shaped like `example`.

    `chunk` suits the job. `state` and `settings` tell this run's checkpoint from another's.
    """
    share = -(-count // devices(how.mesh))
    if how.chunk is None:
        # Equal rounds, so that the last is not mostly padding.
        rounds = -(-share // chunk)
        size = _round_up(-(-share // rounds))
    else:
        size = min(how.chunk, share)
    if control.tracing():
        return _scan(job, example, count, size, how.mesh)

    tally, saver = Tally(job, example, count), None
    if how.checkpoint is not None:
        saver = _saver(state, job, count, size, how, {**settings, "results": _describe(example)})
        saver.load(tally)
    with _bar(count, tally.progress[1], how.progress) as advance:
        try:
            for totals, used in _chunks(job, tally.progress[1], count, size, how.mesh):
                tally.add(totals, used)
                advance(used)
                if saver is not None:
                    saver.save(tally, when_due=True)
        finally:
            if saver is not None:
                saver.save(tally)
    return tally.progress[0]._replace(values=tally.values)


def _round_up(size: int) -> int:
    """To four significant bits, so that similar counts share a compiled program."""
    step = 1 << max(size.bit_length() - 4, 0)
    return -(-size // step) * step


def _chunks(
    job: Job, first: int, count: int, size: int, mesh: Mesh | None
) -> Iterator[tuple[Totals, int]]:
    """Each chunk's totals and length, in order. The devices work one round ahead."""
    if spans_hosts(mesh):
        job = jax.device_get(job)
    width = size * devices(mesh)

    def launch(start: int) -> Totals | None:
        if start >= count:
            return None
        return compiled_round(job, place_of(start, min(width, count - start)), size, mesh)

    ahead = launch(first)
    for start in range(first, count, width):
        current, ahead = ahead, launch(start + width)
        leaves, structure = jax.tree.flatten(current)
        arrays = [np.asarray(leaf) for leaf in leaves]
        for device, begin in enumerate(range(start, min(start + width, count), size)):
            yield (
                jax.tree.unflatten(structure, [x[device] for x in arrays]),
                min(size, count - begin),
            )


def _describe(example: Any) -> str:
    leaves = jax.tree.leaves_with_path(example)
    return " ".join(f"{jax.tree_util.keystr(at)}{x.dtype}{list(x.shape)}" for at, x in leaves)


def _saver(
    state: State, job: Job, count: int, size: int, how: Options, settings: dict[str, Any]
) -> Checkpoint:
    assert how.checkpoint is not None
    # A state is known by what it gives, which stays the same from release to release.
    words = np.asarray(jax.jit(lambda state: state.draw((4,))[1].words)(state)).tolist()
    settings = {
        "state": words,
        **{name: np.asarray(value).tolist() for name, value in settings.items()},
        "replicas": count,
        "keep": job.keep,
        "histogram": [None if x is None else np.asarray(x).tolist() for x in job.edges],
        "x64": bool(checks.x64()),
    }
    program = jax.make_jaxpr(lambda: job.kernel(limbs.from_array(jnp.uint32(0)), 1))()
    first = Job(job.kernel, summarise=False, keep=True)
    probes = min(count, _PROBES)
    chunks = [totals.values for totals, _ in _chunks(first, 0, probes, min(size, probes), None)]
    probe = jax.tree.map(lambda *x: np.concatenate(x).reshape(len(x) * len(x[0]), -1), *chunks)
    probe = jax.tree.map(lambda x: x[:probes, :: max(x.shape[1] // 256, 1)], probe)
    return Checkpoint(how.checkpoint, settings, program, probe, spans_hosts(how.mesh))


@contextlib.contextmanager
def _bar(count: int, done: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown or jax.process_index():
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, initial=done, unit="", unit_scale=True, leave=False) as bar:
        yield bar.update


def _scan(job: Job, example: Any, count: int, size: int, mesh: Mesh | None) -> Totals:
    real, integer = checks.float_dtype(), checks.int_dtype()
    width = size * devices(mesh)
    rounds = -(-count // width)
    if job.edges and count > np.iinfo(integer).max:
        raise ValueError(f"under jit a histogram holds at most 2**31 - 1 replicas, got {count}")

    # Recomputed for a gradient, which would otherwise store every replica's intermediates.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: tuple[Array, Totals], _: None) -> tuple[tuple[Array, Totals], Any]:
        index, (moments, histogram, _) = carry
        first = limbs.multiply((index,), limbs.constant(width, 1), 2)
        wanted = jnp.where(index == rounds - 1, count - (rounds - 1) * width, width)
        place = jnp.stack([*first, wanted.astype(jnp.uint32)])
        totals = compiled_round(job, place, size, mesh)

        def add(
            carry: tuple[Array, Any], item: tuple[Array, Any]
        ) -> tuple[tuple[Array, Any], None]:
            (before, old), (used, new) = carry, item
            new = map_moments(lambda x: x._replace(invalid=x.invalid.astype(integer)), new)
            weight = used / (before + used)
            return (
                before + used,
                map_moments(lambda a, b: merge(a, b, weight, jnp), old, new),
            ), None

        used = jnp.clip(wanted - size * jnp.arange(devices(mesh)), 0, size).astype(real)
        so_far = (limbs.to_float(first, real), moments)
        moments = control.scan(add, so_far, (used, totals.moments))[0][1]
        histogram = jax.tree.map(lambda a, b: a + b.sum(0, integer), histogram, totals.histogram)
        return (index + 1, Totals(moments, histogram, None)), totals.values

    checks.integer("the number of chunks under jit", rounds, 1, 2**31 - 1)
    start = (jnp.uint32(0), jax.tree.map(jnp.asarray, empty_totals(job, example, real, integer)))
    (_, totals), values = control.scan(step, start, length=rounds)
    values = jax.tree.map(lambda x: x.reshape(rounds * width, *x.shape[3:])[:count], values)
    return totals._replace(values=values)
