"""The rules for reading and writing at computed indices.

A small array is read and written by selects, which vectorise. A large one is read by a gather.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .shapes import MOST_ELEMENTS, ArrayRule, Unsupported, with_equal_lanes

# The most rows to select among, and the most updates of a scatter.
_FEW = 32
AS_GIVEN: Any = {"allow_negative_indices": False}
# For some axes of an array, where a window starts.
Starts = dict[int, Array]
Combine = Callable[[Array, Array], Array]


def clamped(starts: Starts, shape: Sequence[int], sizes: Sequence[int]) -> tuple[Starts, Any]:
    """The starts of the nearest windows inside the array, as int32, and which were inside.

    XLA merges nested slices in the dtype of the inner index, where an int8 would wrap.
    """
    inside: Any = True
    found = {}
    for axis, start in starts.items():
        last = min(shape[axis] - sizes[axis], np.iinfo(start.dtype).max)
        nearest = lax.clamp(np.zeros((), start.dtype), start, np.array(last, start.dtype))
        found[axis], inside = nearest.astype(np.int32), (nearest == start) & inside
    return found, inside


def selected(rows: Array, index: Array) -> Array:
    """`rows[index]` in each lane, by a tree of selects on the bits of the index."""
    choices = [lax.index_in_dim(rows, i, keepdims=False) for i in range(len(rows))]
    shape = np.broadcast_shapes(index.shape, choices[0].shape)
    choices, bit = [jnp.broadcast_to(x, shape) for x in choices], 1
    while len(choices) > 1:
        is_odd = jnp.broadcast_to(index & bit != 0, shape)
        pairs = zip(choices[::2], choices[1::2], strict=False)
        joined = [lax.select(is_odd, odd, even) for even, odd in pairs]
        choices, bit = joined + choices[2 * len(joined) :], 2 * bit
    return choices[0]


def _windows(x: Array, starts: Starts, sizes: Sequence[int], batch: tuple[int, ...]) -> Array:
    """[*batch, *sizes, lanes]. The `starts` are inside `x`, and have the axes of the batch."""
    starts = {axis: at for axis, at in starts.items() if sizes[axis] < x.shape[axis]}
    window_axes = range(len(batch), len(batch) + len(sizes))
    count, row = math.prod(x.shape[axis] for axis in starts), jnp.zeros((*batch, 1), np.int32)
    for axis, at in starts.items():
        row = row * x.shape[axis] + at
    if all(sizes[axis] == 1 for axis in starts) and (row.shape[-1] == 1 or count <= _FEW):
        ends = [x.shape[axis] if axis in starts else size for axis, size in enumerate(sizes)]
        rows = lax.slice(x, [0] * x.ndim, [*ends, x.shape[-1]])
        rows = jnp.moveaxis(rows, [*starts], range(len(starts))).reshape(count, *sizes, -1)
        if row.size == 1:  # unlike a gather, this vectorises
            found = lax.dynamic_index_in_dim(rows, row.reshape(()), **AS_GIVEN)
            return found.reshape(*batch, *rows.shape[1:])
        if row.shape[-1] == 1:
            return rows.at[row[..., 0]].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return selected(rows, lax.expand_dims(row, window_axes))
    if x.size >= 2**31:
        raise Unsupported
    shape, flat = (*batch, *sizes, max(x.shape[-1], row.shape[-1])), jnp.int32(0)
    for axis, size in enumerate(x.shape):
        offset = lax.broadcasted_iota(np.int32, shape, len(batch) + axis) if size > 1 else 0
        start = lax.expand_dims(starts[axis], window_axes) if axis in starts else 0
        flat = flat * size + offset + start
    return x.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _starts(indices: Array, axes: Sequence[int], batched: Any, batching: Any) -> Starts:
    """From the indices of a gather or a scatter, and their dimension numbers."""
    starts = {axis: indices[..., i, :] for i, axis in enumerate(axes)}
    for axis, source in zip(batched, batching, strict=True):
        starts[axis] = lax.broadcasted_iota(np.int32, (*indices.shape[:-2], 1), source)
    return starts


def _gather(equation: JaxprEqn, x: Array, indices: Array) -> Array:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    batched, batch = numbers.operand_batching_dims, indices.shape[:-2]
    starts = _starts(indices, numbers.start_index_map, batched, numbers.start_indices_batching_dims)
    starts, inside = clamped(starts, x.shape, sizes)
    found = _windows(x, starts, sizes, batch)
    if starts and equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        inside = lax.expand_dims(inside, range(len(batch), found.ndim - 1))
        found = jnp.where(inside, found, lax.full((), equation.params["fill_value"], x.dtype))
    found = lax.squeeze(found, [len(batch) + i for i in (*numbers.collapsed_slice_dims, *batched)])
    return jnp.moveaxis(found, range(len(batch), found.ndim - 1), numbers.offset_dims)


def _scalars(starts: Starts, x: Array) -> list[Any]:
    """Starts that all the lanes share, with 0 for each other axis of `x`."""
    return [starts[axis].reshape(()) if axis in starts else np.int32(0) for axis in range(x.ndim)]


def _dynamic_slice(equation: JaxprEqn, x: Array, *given: Array) -> Array:
    sizes = equation.params["slice_sizes"]
    starts = clamped(dict(enumerate(given)), x.shape, sizes)[0]
    if all(len(at) == 1 for at in given):
        return lax.dynamic_slice(x, _scalars(starts, x), (*sizes, x.shape[-1]), **AS_GIVEN)
    return _windows(x, starts, sizes, ())


def _updated(x: Array, window: Array, starts: Starts, combine: Combine, drops: bool) -> Array:
    """A window that passes the end of `x` is moved back, or left out if it `drops`."""
    starts, inside = clamped(starts, x.shape, window.shape)
    if drops and starts:
        inside = lax.expand_dims(inside, range(x.ndim - 1))
    partial = [axis for axis in range(x.ndim - 1) if window.shape[axis] < x.shape[axis]]
    if all(len(start) == 1 for start in starts.values()):
        x, window = with_equal_lanes(x, window)
        old = lax.dynamic_slice(x, _scalars(starts, x), window.shape, **AS_GIVEN)
        new = jnp.where(inside, combine(old, window), old) if drops else combine(old, window)
        return lax.dynamic_update_slice(x, new, _scalars(starts, x), **AS_GIVEN)
    shape = (*x.shape[:-1], max(map(len, starts.values())))
    if math.prod(shape) > MOST_ELEMENTS or any(window.shape[axis] > 1 for axis in partial):
        raise Unsupported
    chosen = inside if drops else True
    for axis in partial:
        at = jnp.broadcast_to(starts.get(axis, np.int32(0)), shape)
        chosen &= lax.broadcasted_iota(np.int32, shape, axis) == at
    x, window = (jnp.broadcast_to(array, shape) for array in (x, window))
    return jnp.where(chosen, combine(x, window), x)


def replace(old: Array, new: Array) -> Array:
    return new


_SCATTERS: dict[str, Combine] = {
    "scatter": replace,
    "scatter-add": jnp.add,
    "scatter-sub": lax.sub,
    "scatter-mul": jnp.multiply,
    "scatter-min": lax.min,
    "scatter-max": lax.max,
}


def scattered(equation: Any, indices: Array, new: Array) -> tuple[Starts, Array, Combine, bool]:
    """The starts and the windows of a scatter, how it combines them, and whether it drops any.

    The windows have the axes of the batch, then one for each of the array's, and then the lanes.
    """
    numbers, batch = equation.params["dimension_numbers"], indices.ndim - 2
    combine = _SCATTERS[equation.primitive.name]
    if combine is replace and equation.params["update_jaxpr"] is not None:
        raise Unsupported
    batched, batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    starts = _starts(indices, numbers.scatter_dims_to_operand_dims, batched, batching)
    new = jnp.moveaxis(new, numbers.update_window_dims, range(batch, new.ndim - 1))
    windows = lax.expand_dims(new, [batch + i for i in (*numbers.inserted_window_dims, *batched)])
    return starts, windows, combine, equation.params["mode"] != lax.GatherScatterMode.CLIP


def _scatter(equation: JaxprEqn, x: Array, indices: Array, new: Array) -> Array:
    if math.prod(batch := indices.shape[:-2]) > _FEW:
        raise Unsupported
    starts, windows, combine, drops = scattered(equation, indices, new)
    for place in np.ndindex(batch):
        own = {axis: at[place] for axis, at in starts.items()}
        x = _updated(x, windows[place], own, combine, drops)
    return x


RULES: dict[str, ArrayRule] = {
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": lambda _, x, new, *starts: _updated(
        x, new, dict(enumerate(starts)), replace, False
    ),
    **dict.fromkeys(_SCATTERS, _scatter),
}
