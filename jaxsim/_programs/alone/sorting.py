"""Sorting by loops that a kernel can hold, and selecting a few ranks without a sort."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._execution import control, layout
from ..lanes.shapes import DTYPES, Unsupported
from .whole_arrays import reduced

_MOST_RANKS, _SHORT = 8, 32


def _ordered(x: Array) -> Array:
    """Unsigned integers in the order of `lax.sort`, in which zeros are equal and NaN comes last."""
    if x.dtype not in DTYPES:
        raise Unsupported
    if x.dtype.kind in "bu":
        return x.astype(f"u{x.dtype.itemsize}")
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    sign, bits = unsigned.type(1 << 8 * unsigned.itemsize - 1), x.view(unsigned)
    if x.dtype.kind == "i":
        return bits ^ sign
    keys = jnp.where(x == 0, sign, jnp.where(bits >= sign, ~bits, bits | sign))
    return jnp.where(x != x, ~unsigned.type(0), keys)


def _from_ordered(keys: Array, dtype: np.dtype) -> Array:
    if dtype.kind in "bu":
        return keys.astype(dtype)
    sign = keys.dtype.type(1 << 8 * dtype.itemsize - 1)
    return jnp.where((keys >= sign) | (dtype.kind == "i"), keys ^ sign, ~keys).view(dtype)


def selects(ranks: int, length: int) -> bool:
    """Whether to select so many `ranks` is faster than to sort."""
    return ranks <= _MOST_RANKS and length > _SHORT * ranks


def selected(x: Array, ranks: Array) -> Array:
    """`sort(x)[ranks]`, bit by bit from the highest. A count in vectors decides each bit."""
    keys = layout.materialize(lambda: _ordered(x))
    bits = np.array([1 << i for i in range(8 * keys.dtype.itemsize)][::-1], keys.dtype)

    def of_rank(rank: Array) -> Array:
        def decided(known: Array, bit: Array) -> tuple[Array, None]:
            below = reduced("sum", (keys < known | bit).astype(np.int32), [0])
            return jnp.where(below <= rank, known | bit, known), None

        return lax.scan(decided, jnp.zeros((), keys.dtype), jnp.asarray(bits))[0]

    return _from_ordered(lax.map(of_rank, ranks.ravel()), x.dtype).reshape(ranks.shape)


def _order(keys: list[Array]) -> Array:
    """The stable order of some vectors of `keys`, by merging runs that double in length."""
    count = len(keys[0])

    def merged(old: list[Array], run: Array) -> tuple[list[Array], None]:
        def next_one(heads: tuple[Array, Array], at: Array) -> tuple[tuple[Array, Array], Array]:
            first = at & -2 * run
            left = jnp.where(at == first, first, heads[0])
            right = jnp.where(at == first, first + run, heads[1])
            pairs = zip(control.gather(old[1:], left), control.gather(old[1:], right), strict=True)
            is_less = functools.reduce(
                lambda later, x: (x[1] < x[0]) | ((x[1] == x[0]) & later), [*pairs][::-1], False
            )
            has_right = right < jnp.minimum(first + 2 * run, count)
            goes_right = has_right & ((left == first + run) | is_less)
            step = goes_right.astype(np.int32)
            return (left + 1 - step, right + step), jnp.where(goes_right, right, left)

        sources = lax.scan(next_one, (jnp.int32(0),) * 2, jnp.arange(count, dtype=np.int32))[1]
        return control.gather(old, sources), None

    runs = 1 << jnp.arange((count - 1).bit_length(), dtype=np.int32)
    return lax.scan(merged, [jnp.arange(count, dtype=np.int32), *keys], runs)[0][0]


def sort(arrays: list[Array], axis: int, keys: int) -> list[Array]:
    """`lax.sort(arrays, axis, True, keys)`."""
    moved = [jnp.moveaxis(x, axis, -1) for x in arrays]
    if not moved[0].size:
        return arrays

    def of_row(row: list[Array]) -> list[Array]:
        return control.gather(row, _order(list(map(_ordered, row[:keys]))))

    found = lax.map(of_row, [x.reshape(-1, x.shape[-1]) for x in moved])
    return [jnp.moveaxis(x.reshape(moved[0].shape), -1, axis) for x in found]
