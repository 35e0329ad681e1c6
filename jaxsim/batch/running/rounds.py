"""Whole replicas in rounds. A round is one compiled call that gives each device a few chunks."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks, limbs
from ..._core.limbs import Limbs
from ..._execution import control, plan
from ..._execution.executables import compiled_per_program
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


def even_round(job: Job, count: int, tiling: Tiling) -> Round:
    """Equal rounds of equal chunks for `count` replicas, so that little of the last is padding."""
    _, devices, given, pace = tiling
    per_share = -(-count // devices.shares)
    if given is not None:
        return Round(job.in_groups(min(given, per_share)), 1, devices)
    if job.sweep and per_share <= pace.chunk:
        # A long axis of replicas is padded to whole vectors, since XLA does the rest one by one.
        return Round(job.in_groups(per_share + -per_share % 8 * (per_share > 64)), 1, devices)
    all_chunks = -(-per_share // pace.chunk)
    rounds = -(-all_chunks // pace.chunks)
    chunks = -(-all_chunks // rounds)
    size = -(-per_share // (rounds * chunks))
    # Four significant bits, so that similar counts share a compiled program.
    step = 1 << max(size.bit_length() - 4, 0)
    return Round(job.in_groups(-(-size // step) * step), chunks, devices)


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

    def unless_empty(carry: tuple[Array, Totals], _: None) -> Any:
        if shape.traced or shape.devices.mesh is not None or not plan.on_cpu():
            return add_chunk(carry)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(add_chunk, carry)[1])
        has_any = chunk_of(packed, carry[0])[1] > 0
        return control.branch(has_any, lambda: add_chunk(carry), lambda: (carry, nothing))

    (_, totals), each = control.scan(unless_empty, start, length=shape.chunks)
    return each.with_replicas(lambda x: jax.lax.collapse(x, 0, 2))._replace(
        statistics=totals.statistics, sample=jax.tree.map(operator.itemgetter(0), each.sample)
    )


@compiled_per_program("shape")
def run_round(job: Job, packed: Array, shape: Round) -> Totals:
    """Each device's totals, along a new first axis."""

    def run(job: Job, packed: Array, _: None) -> Any:
        return None, _on_device(job, packed, shape)

    return shape.devices.run(run, shape.traced)(job, packed, None)[1]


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


def run_traced(job: Job, count: int, tiling: Tiling) -> Totals:
    """All the replicas of each block as one long round, inside the caller's transformation."""
    size = even_round(job, count, tiling).size
    for statistic in job.mergeable:
        statistic.check_countable(count)
    checks.integer("the number of chunks under jit", -(-count // size), 1, 2**31 - 1)
    shape = Round(size, -(-count // (size * tiling.devices.shares)), tiling.devices, traced=True)
    if tiling.rows == job.rows:
        totals = _whole_block(tiling.job_for(job, range(job.rows)), count, shape)
    else:
        totals = _all_blocks(job, count, shape, tiling.rows)
    statistics = totals.statistics | {x.name: totals.results for x in job.on_host}
    values = jax.tree.map(lambda x: x.swapaxes(0, len(job.row_axis)), totals.values)
    return Totals(
        statistics, job.structure.unflatten(jax.tree.leaves(values)) if job.keep else None
    )
