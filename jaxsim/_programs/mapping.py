"""The two ways to run one replica's function for many: under vmap, or in the lanes of a kernel.

Code that is written against a `Mapper` gives the same results either way. In arrays of *rows*, the
replicas are the first axis. Those that step side by side are held in *slots*, on the axis that
suits the mapper.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution import control, layout, plan
from .._execution.compiling import run_as_one_kernel
from .alone.evaluation import in_place
from .lanes.evaluation import in_lanes
from .lanes.invariants import Invariants
from .storing import storing

T = TypeVar("T")
_VECTOR, _WORD = 16, 32
# A lane runs so many cases of a model of scalars, which then share their draws.
_TOGETHER = 32


class Slots(NamedTuple):
    """Copies of some rows, and the place of each. A place past the last row marks an empty slot."""

    values: Any
    places: Array
    # How many places have been taken from the queue of rows that wait for a slot.
    taken: Array


class Mapper(abc.ABC):
    # Whether it runs lanes. An idle lane cannot keep a loop going, and nothing checks its values.
    in_lanes: ClassVar[bool]
    # Whether it runs one replica at a time, and itself makes the draws of any loop ahead.
    is_alone: ClassVar[bool] = False
    # With fewer rows than this, `cross` would not fill the vectors, and the pairs should be rows.
    shortest_axis: ClassVar[float] = 64

    @abc.abstractmethod
    def width(self, count: int) -> int:
        """How many of `count` rows `map` runs side by side."""

    @abc.abstractmethod
    def map(self, function: Callable[[Any], T], rows: Any) -> T:
        """`jax.vmap(function)(rows)`."""

    @abc.abstractmethod
    def cross(self, function: Callable[[Any, Any], T], rows: Any, cases: Any) -> T:
        """`function(row, case)` for every pair, with the cases first and the rows second.

        What depends on just one of the two is not done again for each of the other.
        """

    @abc.abstractmethod
    def columns(self, function: Callable[[Any], T], arrays: Any) -> T:
        """`jax.vmap(function, 1, 1)(arrays)`, for as many columns as run side by side."""

    @abc.abstractmethod
    def each(self, function: Callable[[Any], T], rows: Any) -> T:
        """`map`, for a function that itself uses this mapper."""

    @abc.abstractmethod
    def kernel(self, function: Callable[[T], T], rows: T) -> T:
        """`function(rows)`, which reads and changes the rows only by the methods below."""

    @abc.abstractmethod
    def queue(self, waiting: Array) -> Array:
        """The places of the rows that wait, and then at least once the place past the last row."""

    @abc.abstractmethod
    def fill(self, rows: Any, queue: Array, width: int) -> Slots:
        """So many slots, which hold the first rows of the `queue`."""

    @abc.abstractmethod
    def apply(self, function: Callable[..., T], values: Any, *shared: Any) -> T:
        """`function(values, *shared)` in each slot. It may close over nothing inside `kernel`."""

    @abc.abstractmethod
    def write(self, arrays: T, index: Array, values: Any) -> T:
        """Set `arrays[index]` to each slot's values, unless the index is past the end."""

    @abc.abstractmethod
    def exchange(self, rows: T, slots: Slots, chosen: Array, queue: Array) -> tuple[T, Slots]:
        """Put the `chosen` slots back into their rows, and give them the next in the `queue`."""


class Vmap(Mapper):
    """Every operation is a kernel of its own, and every transformation of JAX's works."""

    in_lanes = False

    def width(self, count: int) -> int:
        return count

    def map(self, function: Callable[[Any], T], rows: Any) -> T:
        return self.apply(function, rows)

    def cross(self, function: Callable[[Any, Any], T], rows: Any, cases: Any) -> T:
        return self.each(lambda case: self.apply(function, rows, case), cases)

    def columns(self, function: Callable[[Any], T], arrays: Any) -> T:
        return jax.vmap(storing(function), 1, 1)(arrays)

    def each(self, function: Callable[[Any], T], rows: Any) -> T:
        return jax.vmap(function)(rows)

    def kernel(self, function: Callable[[T], T], rows: T) -> T:
        return function(rows)

    def queue(self, waiting: Array) -> Array:
        size = len(waiting)
        rank = jnp.where(waiting, layout.running_sum(waiting.astype(jnp.int32)) - 1, size + 1)
        places = jnp.arange(size, dtype=jnp.int32)
        return control.scatter(jnp.full(size + 1, size, jnp.int32), rank, places, "drop")

    def fill(self, rows: Any, queue: Array, width: int) -> Slots:
        places = control.gather(queue, jnp.arange(width, dtype=jnp.int32))
        return Slots(control.gather(rows, places), places, jnp.int32(width))

    def apply(self, function: Callable[..., T], values: Any, *shared: Any) -> T:
        return jax.vmap(storing(lambda own: function(own, *shared)))(values)

    def write(self, arrays: T, index: Array, values: Any) -> T:
        # Fused with the scatters, none of this would vectorise.
        values, index = layout.materialize(lambda: (values, index))
        return jax.tree.map(lambda x, new: control.scatter(x, index, new, "drop"), arrays, values)

    def exchange(self, rows: T, slots: Slots, chosen: Array, queue: Array) -> tuple[T, Slots]:
        # To write and read all the slots is simpler than to choose, and no slower.
        values, places, taken = slots
        rows = jax.tree.map(lambda x, new: control.scatter(x, places, new, "drop"), rows, values)
        rank = taken + layout.running_sum(chosen.astype(jnp.int32))
        places = jnp.where(chosen, control.gather(queue, rank - 1), places)
        return rows, Slots(control.gather(rows, places), places, rank[-1])


def length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _in_groups(rows: T, size: int) -> T:
    """With the axes [groups, size]. Copies of the first row fill the last group."""

    def grouped(x: Array) -> Array:
        x = jnp.concatenate([x, jnp.broadcast_to(x[:1], (-len(x) % size, *x.shape[1:]))])
        return x.reshape(len(x) // size, size, *x.shape[1:])

    return jax.tree.map(grouped, rows)


def _as_rows(x: Array, axis: int, count: int) -> Array:
    """An axis of tiles and the last axis of lanes, as one axis of `count` rows."""
    # Fused with the reshape, the transposition would lose its vectors.
    moved = layout.materialize(lambda: jnp.moveaxis(x, -1, axis + 1))
    return lax.slice_in_dim(lax.collapse(moved, axis, axis + 2), 0, count, axis=axis)


def element(x: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(x, index, axis % x.ndim, False, allow_negative_indices=False)


def with_element(x: Array, new: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_update_index_in_dim(
        x, new, index, axis % x.ndim, allow_negative_indices=False
    )


class Kernel(Mapper):
    """On a CPU, all the loops are one native function, and a vector of replicas stays in cache.

    Its code must be lowered as it is, since it has lost its checks and its rules for derivatives.
    """

    in_lanes = True

    def __init__(self, elements: int) -> None:
        """`elements` is about the size of a replica's largest array."""
        self.elements = elements

    def width(self, count: int) -> int:
        if count <= _VECTOR // 2:  # two or three are faster one after another
            return 1 if count <= 3 else _VECTOR // 2
        tiles = -(-count // plan.current().lanes)
        return _VECTOR * -(-count // (tiles * _VECTOR))

    def _in_tiles(self, function: Callable[[Any], T], rows: Any) -> T:
        """The results have the axes [tiles, those of the function, lanes]."""
        tiles = _in_groups(rows, self.width(length(rows)))
        tiles = jax.tree.map(lambda x: jnp.moveaxis(x, 1, -1), tiles)
        return self.kernel(lambda x: lax.map(functools.partial(self.apply, function), x), tiles)

    def map(self, function: Callable[[Any], T], rows: Any) -> T:
        found = self._in_tiles(function, rows)
        return jax.tree.map(lambda x: _as_rows(x, 0, length(rows)), found)

    def cross(self, function: Callable[[Any, Any], T], rows: Any, cases: Any) -> T:
        count = length(cases)
        groups = -(-count // max(_TOGETHER // self.elements, 1))

        def group(cases: Any) -> T:
            found = self._in_tiles(lambda row: jax.vmap(function, (None, 0))(row, cases), rows)
            return jax.tree.map(lambda x: _as_rows(x.swapaxes(0, 1), 1, length(rows)), found)

        found = lax.map(group, _in_groups(cases, -(-count // groups)))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], found)

    def columns(self, function: Callable[[Any], T], arrays: Any) -> T:
        lanes = jax.tree.map(lambda x: jnp.moveaxis(x, 1, -1), arrays)
        found = self.kernel(functools.partial(self.apply, function), lanes)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1), found)

    def each(self, function: Callable[[Any], T], rows: Any) -> T:
        return lax.map(function, rows)

    def kernel(self, function: Callable[[T], T], rows: T) -> T:
        self.invariants = Invariants()
        return run_as_one_kernel(storing(lambda: function(rows)))

    def queue(self, waiting: Array) -> Array:
        def append(place: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            waits, (queue, length) = element(waiting, place, 0), old
            queue = with_element(queue, jnp.where(waits, place, size), length, 0)
            return queue, length + waits.astype(jnp.int32)

        size = np.int32(len(waiting))
        return lax.fori_loop(0 * size, size, append, (jnp.full(size + 1, size), 0 * size))[0]

    def fill(self, rows: Any, queue: Array, width: int) -> Slots:
        places = control.gather(queue, jnp.arange(width, dtype=jnp.int32))
        values = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), control.gather(rows, places))
        return Slots(values, places, jnp.int32(width))

    def _next(self, queue: Array, taken: Array) -> tuple[Array, Array]:
        """The next place in the `queue`, and how many have then been taken."""
        return element(queue, taken, 0), taken + 1

    def apply(self, function: Callable[..., T], values: Any, *shared: Any) -> T:
        width = jax.tree.leaves(values)[0].shape[-1]
        return in_lanes(function, width, self.invariants, values, *shared)

    def _for_each(self, mask: Array, body: Callable[[Array, T], T], carry: T) -> T:
        """`carry = body(lane, carry)` for the lanes in `mask`. The others cost nothing."""
        bits = jnp.pad(mask, (0, -len(mask) % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
        words = (bits << lax.broadcasted_iota(jnp.uint32, bits.shape, 1)).sum(1, dtype=jnp.uint32)

        def in_word(carry: T, given: tuple[Array, Array]) -> tuple[T, None]:
            def lowest_bit(loop: tuple[Array, T]) -> tuple[Array, T]:
                word, carry = loop
                lane = given[1] + lax.population_count(~word & (word - 1)).astype(jnp.int32)
                return word & (word - 1), body(lane, carry)

            return lax.while_loop(lambda loop: loop[0] != 0, lowest_bit, (given[0], carry))[1], None

        return lax.scan(in_word, carry, (words, _WORD * jnp.arange(len(words), dtype=jnp.int32)))[0]

    def write(self, arrays: T, index: Array, values: Any) -> T:
        def write_lane(lane: Array, arrays: T) -> T:
            at = element(index, lane, 0)
            return jax.tree.map(
                lambda x, new: with_element(x, element(new, lane, -1), at, 0), arrays, values
            )

        return self._for_each(index < length(arrays), write_lane, arrays)

    def exchange(self, rows: T, slots: Slots, chosen: Array, queue: Array) -> tuple[T, Slots]:
        def put_back(lane: Array, rows: T) -> T:
            at = element(slots.places, lane, 0)
            own = jax.tree.map(lambda x: element(x, lane, -1), slots.values)
            return jax.tree.map(lambda x, new: with_element(x, new, at, 0), rows, own)

        def refill(lane: Array, old: Slots) -> Slots:
            at, taken = self._next(queue, old.taken)
            own = jax.tree.map(lambda x: element(x, at, 0), rows)
            values = jax.tree.map(lambda x, new: with_element(x, new, lane, -1), old.values, own)
            return Slots(values, with_element(old.places, at, lane, 0), taken)

        rows = self._for_each(chosen, put_back, rows)
        return rows, self._for_each(chosen, refill, slots)


class Alone(Kernel):
    """A kernel of one lane, in which large arrays change in place and have the vectors."""

    is_alone = True
    # The cases of a row share no work, so all the pairs might as well be rows.
    shortest_axis = math.inf

    def width(self, count: int) -> int:
        return 1

    def columns(self, function: Callable[[Any], T], arrays: Any) -> T:
        if jax.tree.leaves(arrays)[0].shape[1] == 1:
            return super().columns(function, arrays)
        found = self.map(function, jax.tree.map(lambda x: x.swapaxes(0, 1), arrays))
        return jax.tree.map(lambda x: x.swapaxes(0, 1), found)

    def kernel(self, function: Callable[[T], T], rows: T) -> T:
        invariants = Invariants()
        # The pass keeps the values of loops that have ended, but only to know them by identity.
        with jax.check_tracer_leaks(False):
            return run_as_one_kernel(storing(lambda: in_place(function, invariants, rows)))

    def apply(self, function: Callable[..., T], values: Any, *shared: Any) -> T:
        found = function(jax.tree.map(lambda x: lax.squeeze(x, [-1]), values), *shared)
        return jax.tree.map(lambda x: lax.expand_dims(x, [-1]), found)

    def _for_each(self, mask: Array, body: Callable[[Array, T], T], carry: T) -> T:
        return control.once_if(mask[0], functools.partial(body, jnp.int32(0)), carry)
