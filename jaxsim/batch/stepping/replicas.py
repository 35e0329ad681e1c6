"""The state that each replica starts from, under the plain, antithetic and Sobol methods."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core import checks, cipher, limbs
from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._core.tracing import traced
from ..._execution import control, layout, plan
from ..._programs.backends import BACKENDS, XLA
from ..._programs.mapping import Mapper, Vmap
from ...generators._mirrored import mirrored_pairs
from ...generators._operations import check_streams, stream, stream_at, streams_at
from ...generators._scrambled import scrambled_points
from ...generators._sobol import SCRAMBLES
from ...generators._state import State
from ...generators._threefry import seed
from ...generators._tilted import tilted_streams
from ..arguments.sweep import Case, Cases, row_key
from ..statistics.groups import GROUP_SIZES
from .starting_rows import StartingRows

T = TypeVar("T")
# What one replica does, from the mapper, its state and its case. It must be a pytree.
OneReplica = Callable[[Mapper, State, Case], T]
MAX_REPLICAS = 2**62
_LEAST_DIGITS = 12


def whole_groups(name: str, count: Any, method: Any, is_cap: bool) -> int:
    """`count`, rounded to whole groups: up, unless it must not be passed."""
    group = GROUP_SIZES[checks.choice("method", method, GROUP_SIZES)]
    most = 2**32 * group if method == "sobol" else MAX_REPLICAS
    if is_cap:
        return group * max(min(checks.integer(name, count, 1), most) // group, 1)
    return group * -(-checks.integer(name, count, 1, most) // group)


@pytree
class Replicas:
    """Hands each replica its state. `digits` bounds the index of a Sobol point.

    With `cases`, each replica runs once in each of them.
    """

    parent: State
    method: str = static(default="plain")
    digits: int = static(default=0)
    # The number of a sweep's rows, if each has a stream of the parent for its own.
    own_streams: int | None = static(default=None)
    cases: Cases | None = None
    # Whether the draws lie far out in the tails, for a trial.
    tilted: bool = static(default=False)
    backend: str = static(default=XLA)
    # A replica's case gets its row in each table of `starting_from`.
    starts: StartingRows | None = None

    @classmethod
    def of(
        cls,
        parent: State,
        method: str,
        count: int,
        own_streams: int | None = None,
        backend: str = XLA,
    ) -> "Replicas":
        # In fours, so that similar counts share a compiled program.
        digits = max(4 * -(-(count // SCRAMBLES - 1).bit_length() // 4), _LEAST_DIGITS)
        digits *= method == "sobol"
        replicas = cls(parent, method, digits, own_streams, backend=backend)
        if own_streams:
            check_streams(parent, "the number of rows", own_streams)
            parent = stream(parent, 0)
        check_streams(parent, "replicas", replicas._streams(count))
        return replicas

    @classmethod
    def extreme(cls, backend: str) -> "Replicas":
        return cls(seed(0), tilted=True, backend=backend)

    def from_parent(self, parent: State) -> "Replicas":
        return dataclasses.replace(self, parent=parent)

    def reading(self, tables: tuple[int, ...], count: int) -> "Replicas":
        """For a run of `count` replicas that start from `tables` of these lengths."""
        starts = StartingRows(limbs.constant(count), tables) if tables else None
        return dataclasses.replace(self, starts=starts)

    def of_stream(self, number: Any) -> "Replicas":
        """The replicas of a case that has a stream of its own."""
        return Replicas(
            self.parent.stream((number, jnp.zeros_like(number))), self.method, self.digits
        )

    def _streams(self, count: int) -> int:
        return 1 if self.method == "sobol" else count // GROUP_SIZES[self.method]

    def after(self, count: int) -> State:
        """A state that shares nothing with `count` replicas."""
        return self.parent.after_streams(self.own_streams or self._streams(count))

    def _offsets(self, size: int, count: Any) -> Array:
        # The padding repeats the first group. Any other might fail a check or have a NaN gradient.
        offsets = jnp.arange(size, dtype=jnp.uint32)
        in_group = offsets & GROUP_SIZES[self.method] - 1
        return jnp.where(offsets.astype(jnp.int32) < count, offsets, in_group)

    def _rows_at(self, first: Limbs, offsets: Array, stream: Any) -> dict[int, Array]:
        """By the length of each table. `stream` is that of a case which has its own, or None."""
        if self.starts is None:
            return {}
        parent = self.parent if stream is None else self.of_stream(stream).parent
        return self.starts.of(parent, limbs.add(limbs.from_array(offsets), first))

    def _rows(self, first: Limbs, size: int, count: Any) -> dict[int, Array]:
        """After an axis of cases, if those have their own streams."""
        rows = functools.partial(self._rows_at, first, self._offsets(size, count))
        streams = self.cases and self.cases.streams
        return rows(None) if streams is None else jax.vmap(rows)(streams)

    def starting_rows(self, first: Limbs, size: int, count: Any) -> dict[int, Array]:
        """The row of each table that each replica starts from, with the axes of `map`."""
        shape = (size,) if self.cases is None else (self.cases.length, size)
        return {x: jnp.broadcast_to(y, shape) for x, y in self._rows(first, size, count).items()}

    def _states(self, first: Limbs, offsets: Array) -> State:
        if self.tilted:
            return tilted_streams(self.parent, first, offsets)
        if self.method == "sobol":
            return scrambled_points(self.parent, max(self.digits, 1), first, offsets)
        batch = streams_at if self.method == "plain" else mirrored_pairs
        return batch(self.parent, first, offsets)

    def _own(self, state: State) -> State:
        """With its Sobol dimension the same in all replicas, they share each look-up in a table."""
        return state.replace(dimension=jnp.uint32(0)) if self.method == "sobol" else state

    def first(self) -> State:
        """The state of replica 0."""
        source = self.of_stream(jnp.uint32(0)) if self.own_streams else self
        states = source._states(limbs.constant(0), self._offsets(GROUP_SIZES[self.method], 0))
        return self._own(jax.tree.map(lambda leaf: leaf[0], states))

    def example(self) -> State:
        """The shapes of one replica's state."""

        own = Replicas(
            self.parent, self.method, self.digits, self.own_streams and 1, None, self.tilted
        )
        if traced(own) and control.in_shard_map():
            return jax.eval_shape(Replicas.first, own)
        # The parent's own type names the mesh that it was made under, which may not be in effect.
        structure: Any
        leaves, structure = jax.tree.flatten(own)
        types = tuple((x.shape, x.dtype) for x in leaves)
        if (
            self.method == "plain"
            and self.parent.is_counted
            and not self.tilted
            and not control.in_shard_map()
        ):
            return structure.unflatten(jax.ShapeDtypeStruct(*x) for x in types).parent
        return _example(structure, types, jax.sharding.get_abstract_mesh())

    def _all_states(self, first: Limbs, size: int, count: Any) -> State:
        """The replicas' states, after an axis of cases if those have their own streams."""

        def states() -> State:
            offsets = self._offsets(size, count)
            if self.cases is None or self.cases.streams is None:
                return self._states(first, offsets)
            return jax.vmap(lambda i: self.of_stream(i)._states(first, offsets))(self.cases.streams)

        # Fused with the draws, the streams can take XLA half a minute to compile.
        return layout.materialize(states)

    def flat_cases(self, size: int) -> Case:
        """The cases in the order of `flat`."""

        def tiled(x: Array) -> Array:
            return lax.collapse(jnp.broadcast_to(x, (size, *x.shape)), 0, 2)

        values = self.cases and self.cases.values
        return layout.materialize(lambda: jax.tree.map(tiled, values)) if values else {}

    def flat(self, by_case: T) -> T:
        """What `map` gives, on one axis: every case of the first replica, then of the next."""
        if self.cases is None:
            return by_case
        return layout.materialize(
            lambda: jax.tree.map(lambda x: lax.collapse(x.swapaxes(0, 1), 0, 2), by_case)
        )

    def by_case(self, flat: Any) -> Any:
        """From arrays in the order of `flat`, those that `map` would give."""
        if (cases := self.cases) is None:
            return flat
        # A fused transposition would cost the loop before it its vectors.
        flat = layout.materialize(lambda: flat)
        return jax.tree.map(
            lambda x: x.reshape(len(x) // cases.length, cases.length, *x.shape[1:]).swapaxes(0, 1),
            flat,
        )

    @property
    def case_count(self) -> int:
        return 1 if self.cases is None else self.cases.length

    def map_with(
        self,
        mapper: Mapper,
        function: Callable[[State, Case], T],
        first: Limbs,
        size: int,
        count: Any,
    ) -> T:
        """`function` of the states of `count` replicas from `first` on, padded to `size`.

        With cases, those are the first axis of the result and the replicas are the second.
        """
        cases, is_plain = self.cases, self.method == "plain" and not self.tilted
        rows = {row_key(x): y for x, y in self._rows(first, size, count).items()}

        def from_state(own: tuple[State, Case], case: Case) -> T:
            return function(self._own(own[0]), case | own[1])

        def from_offset(own: tuple[Array, Case], case: Case) -> T:
            with cipher.in_loop(not plan.current().in_thread):
                state = stream_at(self.parent, first, own[0])
            return function(state, case | own[1])

        def in_each_case(tree: Any) -> Any:
            return jax.tree.map(lambda x: lax.broadcast(x, [self.case_count]), tree)

        if cases is not None and size < mapper.shortest_axis:
            own = self._all_states(first, size, count), rows
            own = in_each_case(own) if cases.streams is None else own
            pairs = self.flat(own), self.flat_cases(size)
            return self.by_case(mapper.map(lambda x: from_state(*x), pairs))
        if cases is not None and cases.streams is not None:
            return mapper.each(
                lambda x: mapper.map(lambda own: from_state(own, x[1]), x[0]),
                ((self._all_states(first, size, count), rows), cases.values),
            )
        # Lanes that find their own streams share the words which are the same in all of them.
        one: Callable[[Any, Case], T]
        seeds: State | Array
        if mapper.in_lanes and is_plain and self.parent.is_counted:
            one, seeds = from_offset, self._offsets(size, count)
        else:
            one, seeds = from_state, self._all_states(first, size, count)
        if cases is None:
            return mapper.map(lambda own: one(own, {}), (seeds, rows))
        return mapper.cross(one, (seeds, rows), cases.values)

    def map(self, function: Callable[[State, Case], T], first: Limbs, size: int, count: Any) -> T:
        return self.map_with(Vmap(), function, first, size, count)

    def map_in_cases(self, function: Callable[[State, Case], T], size: int, cases: Case) -> T:
        """`function` of the first replicas' states, each with its own row of the `cases`."""
        states, rows = self.map(lambda *own: own, limbs.constant(0), size, size)
        return Vmap().map(lambda x: function(*x), (states, rows | cases))

    def for_rows(self, function: Callable[[Any], T], rows: Any, size: int, count: Any) -> T:
        """`function` of so many `rows` in the order of `flat`, of which `count` are needed."""
        return jax.vmap(function, axis_size=size)(rows)

    def run(self, one: OneReplica[T], example: T, first: Limbs, size: int, count: Any) -> T:
        """`map`, in one kernel if it can be. `example` has the types of one replica's result."""

        def all_replicas(mapper: Mapper, given: tuple["Replicas", OneReplica[T], Limbs, Any]) -> T:
            replicas, one, first, count = given
            return replicas.map_with(mapper, functools.partial(one, mapper), first, size, count)

        axes = (size,) if self.cases is None else (self.cases.length, size)
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(axes + x.shape, x.dtype), example)
        given = self, one, first, count
        return BACKENDS[self.backend](all_replicas, given, example, size * self.case_count)


@functools.lru_cache(64)
def _example(structure: Any, types: tuple[Any, ...], mesh: Any) -> State:
    replicas = structure.unflatten(jax.ShapeDtypeStruct(*x) for x in types)
    return jax.eval_shape(Replicas.first, replicas)
