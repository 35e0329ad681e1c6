"""Walker's alias table, built in exact integers with O(k) work and no sequential sweep.

Each of 2**b buckets holds one 64-bit entry: the top b bits name its alias, and the rest is the
share of the bucket that its own category keeps.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import limbs
from .._core.limbs import Limbs
from .._execution import control, plan
from ._weights import cumulative, pick


def _ranks(a: Limbs, b: Limbs) -> tuple[Array, Array]:
    """For sorted vectors: how many b are below each a, and how many a are at most each b.

    The merge is cut into short runs, each of which finds its start by bisection.
    """
    size_a, size_b, run = len(a[0]), len(b[0]), plan.current().merge_run

    def a_first(i: Array, j: Array) -> Array:
        return (i < size_a) & ((j >= size_b) | ~limbs.less(limbs.take(b, j), limbs.take(a, i)))

    starts = jnp.arange(0, size_a + size_b, run, dtype=jnp.int32)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        more = (low < high) & a_first(middle, starts - 1 - middle)
        return jnp.where(more, middle + 1, low), jnp.where(more, high, middle)

    ends = (jnp.maximum(starts - size_b, 0), jnp.minimum(starts, size_a))
    taken, _ = control.repeat(size_a.bit_length(), halve, ends)

    def merge(i: Array, position: Array) -> tuple[Array, tuple[Array, Array]]:
        j = position - i
        first = a_first(i, j)
        return jnp.where(first, i + 1, i), (jnp.where(first, i, size_a + j), jnp.where(first, j, i))

    positions = starts[None] + jnp.arange(run, dtype=jnp.int32)[:, None]
    _, (items, ranks) = control.scan(merge, taken, positions)
    ranks = jnp.zeros(size_a + size_b, jnp.int32).at[items].set(ranks, mode="drop")
    return ranks[:size_a], ranks[size_a:]


def build(weights: Array) -> Limbs:
    """The entries for one vector of weights.

    Lay the deficits of the light buckets end to end, and likewise the excesses of the heavy
    ones. A light bucket is filled by the heavy one that covers the start of its deficit. A
    heavy one that thereby gives too much is topped up by the next.
    """
    depth = max((len(weights) - 1).bit_length(), 1)
    size, full = 2**depth, limbs.constant(2 ** (63 - depth))
    cdf = tuple(jnp.pad(x, (0, size - len(weights)), "edge") for x in cumulative(weights))
    mass = limbs.subtract(cdf, tuple(jnp.pad(x[:-1], (1, 0)) for x in cdf))
    capacity = tuple(jnp.full(size, limb) for limb in full)
    light, heavy = limbs.less(mass, capacity), limbs.less(capacity, mass)
    nothing = limbs.constant(0)
    excess = limbs.running_sum(limbs.where(heavy, limbs.subtract(mass, capacity), nothing))
    deficit = limbs.running_sum(limbs.where(light, limbs.subtract(capacity, mass), nothing))
    deficit = tuple(jnp.pad(x, (1, 0)) for x in deficit)

    cover, donor = _ranks(excess, deficit)
    overshoot = limbs.subtract(limbs.take(deficit, cover), excess)
    own = jnp.arange(size, dtype=jnp.int32)
    next_heavy = jnp.roll(lax.cummin(jnp.where(heavy, own, size), reverse=True), -1)
    shared = light | (heavy & ~limbs.is_zero(overshoot))
    alias = jnp.where(shared, jnp.where(light, donor[:-1], next_heavy), own)
    kept = limbs.where(light, mass, limbs.subtract(capacity, overshoot))
    low, high = limbs.where(shared, limbs.add(kept, kept), nothing)
    return low, high | (alias.astype(jnp.uint32) << (32 - depth))


def look_up(entries: Limbs, fraction: Limbs) -> Array:
    """The category that each 64-bit fraction selects."""
    *batch, size = entries[0].shape
    shift = 33 - size.bit_length()
    bucket, mask = fraction[1] >> shift, np.uint32(2**shift - 1)
    # Each gather has only one use, because XLA would repeat the generator for each further use.
    parts = (entries[0], entries[1] & mask, entries[1] >> shift)
    low, high, alias = (pick(part, tuple(batch), bucket) for part in parts)
    own = fraction[1] & mask < high + (fraction[0] < low).astype(jnp.uint32)
    return jnp.where(own, bucket, alias)
