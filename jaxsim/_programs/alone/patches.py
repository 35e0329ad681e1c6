"""Arrays whose writes are put off, so that the old array and the new one share their memory.

XLA copies an array if it is read after it has been updated, or if a mask or a branch chooses
between the two versions. A `Patched` array needs no copy for any of those, since it is just the old
array and a list of writes.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.pytree import pytree, static
from ..._execution import layout
from ..lanes import indexing
from ..lanes.indexing import AS_GIVEN, Combine, Starts

# Up to so many runs are written without a loop.
_UNROLLED, _MANY = 4, 64


def _is_at_most(index: Array, last: int) -> Array:
    """`0 <= index <= last`, by one comparison."""
    unsigned = np.dtype(f"u{index.dtype.itemsize}")
    return index.astype(unsigned) <= unsigned.type(min(last, np.iinfo(index.dtype).max))


@pytree
class Write:
    """Runs of values that are combined with a flat array, one run after another.

    Every leaf has a first axis of runs. Those that are enabled lie inside the array.
    """

    starts: Array
    runs: Array
    # Whether each run is written, or None if all are.
    enabled: Array | None
    combine: Combine = static()

    @classmethod
    def of(
        cls, shape: tuple[int, ...], starts: Starts, windows: Array, combine: Combine, drops: bool
    ) -> "Write":
        """From `windows` of an array of this `shape`, which are on a first axis.

        One that passes the end of the array is moved back, or left out if it `drops`.
        """
        count, sizes = len(windows), windows.shape[1:]
        nearest = indexing.clamped(starts, shape, sizes)[0]
        fits = (_is_at_most(at, shape[axis] - sizes[axis]) for axis, at in starts.items())
        inside = functools.reduce(lax.bitwise_and, fits, jnp.ones(count, bool))
        # XLA keeps a write inside the array, and it does not matter where a dropped one lies.
        starts = {axis: at.astype(np.uint32) for axis, at in (starts if drops else nearest).items()}
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        first = sum(
            (at * strides[axis] for axis, at in starts.items()), jnp.zeros(count, np.uint32)
        )
        # A window lies in one run from the last axis that it does not fill.
        cut = max((axis for axis, size in enumerate(sizes) if size < shape[axis]), default=0)
        offsets = np.array(strides[:cut], np.int32) @ np.indices(sizes[:cut], np.int32).reshape(
            cut, math.prod(sizes[:cut])
        )
        flat = (first[:, None] + offsets[None].astype(np.uint32)).ravel()
        enabled = jnp.repeat(inside, len(offsets)) if drops and starts else None
        return cls(flat, windows.reshape(len(flat), -1), enabled, combine)

    def only_if(self, condition: Array) -> "Write":
        own = jnp.broadcast_to(condition, len(self.runs))
        return dataclasses.replace(
            self, enabled=own if self.enabled is None else self.enabled & own
        )

    def _fold(self, body: Callable[[Array, "Write"], Array], first: Array) -> Array:
        """`x = body(x, one)` for each run in turn. Many are taken in a loop, a few at a time."""

        def unrolled(x: Array, few: Write) -> Array:
            for i in range(len(few.runs)):
                x = body(
                    x,
                    jax.tree.map(functools.partial(lax.index_in_dim, index=i, keepdims=False), few),
                )
            return x

        if len(self.runs) <= _UNROLLED:
            return unrolled(first, self)
        size = _UNROLLED if len(self.runs) >= _MANY else 1
        own, count = _stored(self), len(self.runs) // size * size
        groups = jax.tree.map(lambda x: x[:count].reshape(-1, size, *x.shape[1:]), own)
        last = lax.scan(lambda x, few: (unrolled(x, few), None), first, groups)[0]
        return unrolled(last, jax.tree.map(lambda x: x[count:], own))

    def seen_at(self, places: Array, old: Array) -> Array:
        """The elements at these `places` after the write, given the `old` ones."""

        def through(old: Array, one: Write) -> Array:
            offsets = places.astype(np.uint32) - one.starts
            if len(one.runs) == 1:
                is_hit, new = offsets == 0, jnp.broadcast_to(one.runs[0], old.shape)
            else:
                is_hit = offsets < len(one.runs)
                new = one.runs.at[offsets].get(mode="clip", wrap_negative_indices=False)
            is_hit = is_hit if one.enabled is None else is_hit & one.enabled
            return jnp.where(is_hit, one.combine(old, new), old)

        return self._fold(through, old)

    def applied(self, flat: Array) -> Array:
        def write(x: Array, one: Write) -> Array:
            old = lax.dynamic_slice(x, [one.starts], one.runs.shape, **AS_GIVEN)
            new = one.combine(old, one.runs)
            new = new if one.enabled is None else jnp.where(one.enabled, new, old)
            return _stored(lax.dynamic_update_slice(x, new, [one.starts], **AS_GIVEN))

        # XLA might otherwise compute a run from elements that it has just overwritten.
        return (self if self.runs.shape[1] == 1 else _stored(self))._fold(write, flat)


def _stored(tree: Any) -> Any:
    return layout.materialize(lambda: tree)


@dataclasses.dataclass(frozen=True, eq=False)
class Patched:
    """The array `base` after the `writes`, in this `shape`."""

    base: Array
    shape: tuple[int, ...]
    writes: tuple[Write, ...] = ()

    @classmethod
    def of(cls, x: Any) -> "Patched":
        return x if isinstance(x, Patched) else cls(x, x.shape)

    def then(self, *writes: Write) -> "Patched":
        return dataclasses.replace(self, writes=self.writes + writes)

    @property
    def runs(self) -> int:
        return sum(len(x.runs) for x in self.writes)


def merged(choices: Sequence[Patched], index: Array) -> Patched:
    """`choices[index]`, for arrays that have the same base."""
    columns = zip(*(x.writes for x in choices), strict=False)
    common = len(list(itertools.takewhile(lambda x: len(set(map(id, x))) == 1, columns)))
    own = [
        write.only_if(index == np.array(number, index.dtype))
        for number, choice in enumerate(choices)
        for write in choice.writes[common:]
    ]
    return dataclasses.replace(choices[0], writes=(*choices[0].writes[:common], *own))


def write_of(equation: Any, others: list[Array]) -> Write:
    """What an update or a scatter writes, from its inputs after the array."""
    shape, name = equation.outvars[0].aval.shape, equation.primitive.name
    if name == "dynamic_update_slice":
        window, *corner = map(jnp.asarray, others)
        given = {axis: x[None] for axis, x in enumerate(corner) if window.shape[axis] < shape[axis]}
        return Write.of(shape, given, window[None], indexing.replace, False)
    indices, new = (jnp.asarray(x)[..., None] for x in others)
    starts, windows, combine, drops = indexing.scattered(equation, indices, new)
    batch = indices.shape[:-2]
    flat = {axis: jnp.broadcast_to(x[..., 0], batch).ravel() for axis, x in starts.items()}
    return Write.of(
        shape, flat, windows.reshape(-1, *windows.shape[len(batch) : -1]), combine, drops
    )
