"""Whole replicas in rounds. A round is one compiled call that gives each device a few chunks."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks, limbs
from ..._core.limbs import Limbs
from ..._execution import control
from ..._execution.compiling import compiled_per_program
from .accumulator import Accumulator
from .devices import Devices, with_rows_joined
from .job import Job, Totals
from .tiling import Tiling


class Round(NamedTuple):
    """Each of the `devices` runs `chunks` chunks of `size` replicas, one after another."""

    size: int
    chunks: int
    devices: Devices
    traced: bool = False

    @property
    def per_share(self) -> int:
        return self.size * self.chunks

    @property
    def width(self) -> int:
        return self.per_share * self.devices.shares


def pack_range(first: int, count: int, per_chunk: int) -> np.ndarray:
    """`count` replicas from `first` on, `per_chunk` to a chunk, packed for a single transfer."""
    return np.array([*limbs.constant(first), per_chunk, *divmod(count, per_chunk)], np.uint32)


def chunk_of(packed: Array, index: Array) -> tuple[Limbs, Array]:
    """The first replica of chunk `index`, and how many it has.

    A chunk past the end has none. It starts where the range does, so its padding is a real replica.
    """
    first_low, first_high, per_chunk, whole_chunks, remainder = packed
    count = jnp.where(
        index < whole_chunks, per_chunk, jnp.where(index == whole_chunks, remainder, 0)
    )
    offset = limbs.multiply((jnp.where(count > 0, index, 0),), (per_chunk,), 2)
    return limbs.add((first_low, first_high), offset), count.astype(jnp.int32)


def _on_device(job: Job, packed: Array, shape: Round) -> Totals:
    real, own = checks.float_dtype(), shape.devices.share()

    def run_chunk(number: Array) -> tuple[Totals, Array]:
        first, count = chunk_of(packed, own * shape.chunks + number)
        return job.measure(job.run(first, shape.size, count), first, count), count.astype(real)

    # A gradient recomputes each chunk, or it would store the intermediates of every replica.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    @jax.jit  # checkify's rule for jax.checkpoint fails on the constants that its own checks add
    def add_chunk(carry: tuple[Array, Totals]) -> tuple[tuple[Array, Totals], Any]:
        number, totals = carry
        new, count = run_chunk(number)
        share = count / jnp.maximum(number.astype(real) * shape.size + count, 1)
        return (number + 1, job.merge(totals, new, share, jnp)), new._replace(statistics={})

    if shape.chunks == 1:
        return run_chunk(jnp.uint32(0))[0]
    start = (jnp.uint32(0), jax.tree.map(jnp.asarray, job.empty(real, checks.int_dtype())))
    (_, totals), each = control.scan(lambda carry, _: add_chunk(carry), start, length=shape.chunks)
    return each.with_replicas(lambda x: jax.lax.collapse(x, 0, 2))._replace(
        statistics=totals.statistics, sample=jax.tree.map(operator.itemgetter(0), each.sample)
    )


@compiled_per_program("shape")
def run_round(job: Job, packed: Array, shape: Round) -> Totals:
    """Each device's totals, along a new first axis."""

    def run(job: Job, packed: Array, _: None) -> Any:
        return None, _on_device(job, packed, shape)

    return shape.devices.run(run, shape.traced)(job, packed, None)[1]


def run_in_rounds(job: Job, accumulator: Accumulator, end: int, shape: Round) -> Iterator[None]:
    """Run up to replica `end`, and yield after each round. The devices work one round ahead."""

    def launch(start: int) -> Any:
        count = min(shape.width, end - start)
        return run_round(job, pack_range(start, count, shape.size), shape) if count > 0 else None

    ahead = launch(accumulator.done)
    for start in range(accumulator.done, end, shape.width):
        current, ahead = ahead, launch(start + shape.width)
        count = min(shape.width, end - start)
        accumulator.add_devices(current, shape.devices, count, shape.per_share)
        yield


def _whole_block(job: Job, count: int, shape: Round) -> Totals:
    stacked = shape.devices.by_share(run_round(job, pack_range(0, count, shape.size), shape))
    totals = jax.tree.map(operator.itemgetter(0), stacked)
    for share in range(1, -(-count // shape.per_share)):
        done = min((share + 1) * shape.per_share, count)
        new = jax.tree.map(operator.itemgetter(share), stacked)
        totals = job.merge(totals, new, 1 - share * shape.per_share / done, jnp)
    joined = stacked.with_replicas(lambda x: jax.lax.collapse(x, 0, 2)[:count])
    return joined._replace(statistics=totals.statistics)


@compiled_per_program("count", "shape", "rows")
def _all_blocks(job: Job, count: int, shape: Round, rows: int) -> Totals:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    @jax.jit
    def block(start: Array) -> Totals:
        own = jnp.minimum(start + jnp.arange(rows, dtype=jnp.int32), job.rows - 1)
        return _whole_block(job.for_rows(own), count, shape)

    totals = with_rows_joined(jax.lax.map(block, jnp.arange(0, job.rows, rows, dtype=jnp.int32)))
    statistics = jax.tree.map(lambda x: x[: job.rows], totals.statistics)
    return totals.with_replicas(lambda x: x[:, : job.rows])._replace(statistics=statistics)


def run_traced(job: Job, count: int, size: int, tiling: Tiling) -> Totals:
    """All the replicas of each block as one long round, inside the caller's transformation."""
    for statistic in job.on_device:
        statistic.check_countable(count)
    checks.integer("the number of chunks under jit", -(-count // size), 1, 2**31 - 1)
    shape = Round(size, -(-count // (size * tiling.devices.shares)), tiling.devices, traced=True)
    if tiling.rows == job.rows:
        totals = _whole_block(tiling.job_for(job, range(job.rows)), count, shape)
    else:
        totals = _all_blocks(job, count, shape, tiling.rows)
    statistics = totals.statistics | {x.name: totals.results for x in job.on_host}
    values = jax.tree.map(lambda x: x.swapaxes(0, len(job.row_axis)), totals.values)
    return Totals(statistics, values)
