"""Random orders of 0, 1, ..., n - 1, and their first few."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._execution import control, plan
from .._special.elementary import hazard, log
from ..generators import _rehash
from ..generators._bits import Bits
from ..laws._drawing import positive
from ..laws._integers import below

# A sample of at least one in this many starts a whole shuffle. Seeded results depend on it.
_DENSE = 32
_HOP_BITS = 4


def _neighbours(targets: Array) -> tuple[Array, Array]:
    """For each step, the latest earlier step with the same target and the next later one, or -1."""
    steps = jnp.arange(len(targets), dtype=np.int32)
    # The sort is stable, and with a single key a GPU can use a radix sort.
    ordered, order = lax.sort((targets, steps), num_keys=1)
    same, none = ordered[1:] == ordered[:-1], jnp.full(1, -1, np.int32)
    before = jnp.concatenate([none, jnp.where(same, order[:-1], -1)])
    after = jnp.concatenate([jnp.where(same, order[1:], -1), none])
    return steps.at[order].set(before), steps.at[order].set(after)


def _roots(links: Array) -> Array:
    """Where each chain of links ends, by pointer jumping."""
    if plan.on_cpu():
        return control.while_loop(lambda x: x[x] != x, lambda x: x[x], links)
    # Enough passes for any chain. Nearly all hops stay at a root, which is then in cache.
    for _ in range(-(-(len(links) - 1).bit_length() // _HOP_BITS)):
        ends = links
        for _ in range(2**_HOP_BITS - 1):
            ends = links.at[ends].get(mode="promise_in_bounds", wrap_negative_indices=False)
        links = ends
    return links


def _insert_sequentially(places: Array) -> Array:
    """The order in which item i has taken `places[i]`, by a loop, which suits a CPU."""
    get = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def insert(i: Array, order: Array) -> Array:
        i = i.astype(np.int32)  # in x64 mode the loop counts in int64
        place = get(places, i, keepdims=False)
        return put(put(order, get(order, place), i), i, place)

    start = control.vary_like(jnp.zeros_like(places), places)
    return lax.fori_loop(np.int32(0), np.int32(len(places)), insert, start, unroll=4)


def _insert_at_once(places: Array) -> Array:
    """The same order without a loop over the items, which suits an accelerator.

    An item stays until a later one takes its place, and then moves to that one's index.
    """
    items = jnp.arange(len(places), dtype=np.int32)
    _, evicted = _neighbours(places)
    later = jnp.where(places < items, places, len(items))
    first = jnp.full_like(items, len(items)).at[later].min(items, mode="drop")
    final = _roots(jnp.where(first < len(items), first, items))
    return items.at[jnp.where(evicted < 0, places, final[evicted])].set(items)


@jax.custom_batching.custom_vmap
def _insert(places: Array) -> Array:
    return _insert_sequentially(places) if plan.on_cpu() else _insert_at_once(places)


@_insert.def_vmap
def _insert_batched(size: int, batched: Any, places: Array) -> tuple[Array, bool]:
    """Do a batch as one long shuffle, in which no item leaves its own row."""
    if not math.prod(checks.shape(places.shape)):
        return places, True
    starts = jnp.arange(size, dtype=np.int32)[:, None] * places.shape[1]
    return _insert((places + starts).ravel()).reshape(places.shape) - starts, True


def shuffle(bits: Bits) -> Array:
    """Fisher and Yates, inside out: item i takes a place up to i, whose item moves to place i."""
    steps = jnp.arange(bits.shape[0], dtype=np.uint32)
    return _insert(below(bits, steps).astype(np.int32))


def _first_of_many(bits: Bits, last: Array) -> Array:
    """Distinct values from 0 to the unsigned `last`, in memory for those alone.

    Step i of Fisher and Yates swaps place i with a later one. It finds there that place's own
    value, unless an earlier step has left another.
    """
    count = bits.shape[0]
    steps = jnp.arange(count, dtype=np.int32)
    wide = steps.astype(last.dtype)
    targets = wide + below(bits, last - wide)
    earlier, _ = _neighbours(targets)
    onto = jnp.where(targets > wide, jnp.minimum(targets, count), count).astype(np.int32)
    filled_by = jnp.full_like(steps, -1).at[onto].max(steps, mode="drop")
    held = _roots(jnp.where(filled_by < 0, steps, filled_by))
    return jnp.where(earlier < 0, targets, held[earlier].astype(last.dtype))


def uniforms_for(size: int, count: int) -> int:
    return size if size <= min(_DENSE * count, checks.MAX_DRAWS) else count


def distinct(bits: Bits, size: int, count: int) -> Array:
    """`count` of the numbers below `size`, from as many bits as `uniforms_for` asks."""
    if bits.shape[0] == size:
        return shuffle(bits)[:count]
    return _first_of_many(bits, jnp.asarray(size - 1, np.uint32 if size <= 2**32 else np.uint64))


def first_by_weight(bits: Bits, logs: Array, count: int) -> tuple[Array, Array]:
    """The winners of a race with exponential times of rate exp(`logs`), in order, and their keys.

    That is the law of drawing one at a time (Efraimidis and Spirakis, 2006).
    """
    keys = logs - log(hazard(positive(bits, logs.dtype)))
    keys, index = lax.top_k(keys, count)
    ties = bits[0].rehash(_rehash.TIE, index.astype(np.uint32)).high
    # The keys come from this sort: XLA would sort all n if a slice were taken of top_k's.
    falling, _, index = lax.sort((-keys, ties, index), num_keys=2)
    return index, -falling
