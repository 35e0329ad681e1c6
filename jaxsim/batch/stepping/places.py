"""The buffers of a *general program*, which runs a model for any count of replicas, steps and rows.

A *place* in those buffers holds one replica in one case. How many places are in use is an argument,
and the program goes through them a tile at a time, so those that are not in use cost nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import cipher
from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._execution import control
from ..._programs.kernel import with_best_mapper
from ..._programs.mapping import Mapper, Vmap
from ...generators._operations import stream_at
from ...generators._state import State
from ..arguments.sweep import Case, Cases, row_key
from ..statistics.groups import GROUP_SIZES
from .replicas import OneReplica, Replicas

T = TypeVar("T")
# More lanes would be no faster, and would leave fewer tiles to share among threads.
LANES = 64


class Buffers(NamedTuple):
    """The sizes that a general program is compiled for. Each is a power of two."""

    # The places, of which a tile has up to `width`.
    capacity: int
    width: int
    # The results that fit, counting each snapshot of each place.
    room: int


def zeros(example: T, length: int, xp: Any = jnp) -> T:
    return jax.tree.map(lambda x: xp.zeros((length, *x.shape), x.dtype), example)


def written(buffers: T, values: Any, index: Array) -> T:
    return jax.tree.map(lambda x, new: control.update_index(x, new, index, 0), buffers, values)


def _by_tiles(
    mapper: Mapper, body: Callable[[Array, Any, T], T], rows: Any, out: T, count: Array, width: int
) -> T:
    """`out = body(tile, row, out)` for the first `count` rows, in tiles of this `width`.

    Each lane has its own `out`, with every `width`-th element of the whole.
    """

    def lane(given: tuple[Any, T]) -> T:
        def tile(number: Array, out: T) -> T:
            return body(number, control.gather(given[0], number), out)

        return control.fori(lax.div(count + (width - 1), np.int32(width)), tile, given[1])

    tiles = jax.tree.map(lambda x: x.reshape(len(x) // width, width, *x.shape[1:]), (rows, out))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), mapper.columns(lane, tiles))


def _map_first(function: Callable[[Any], T], rows: Any, count: Array, width: int) -> T:
    """`jax.vmap(function)(rows)` for the tiles of the first `count`, and zeros for the rest."""
    example = jax.eval_shape(lambda rows: function(control.gather(rows, jnp.int32(0))), rows)
    if not jax.tree.leaves(example):
        return example
    out = zeros(example, len(jax.tree.leaves(rows)[0]))
    return _by_tiles(
        Vmap(), lambda i, x, out: written(out, function(x), i), rows, out, count, width
    )


@pytree
class Places(Replicas):
    """`Replicas` for a general program. Its `size` is the capacity, and its `count` is of places.

    For each place, `offsets` has its replica's number less the first, and `own` has its case.
    """

    buffers: Buffers = static(kw_only=True)
    offsets: Any = dataclasses.field(kw_only=True)
    own: Cases = dataclasses.field(kw_only=True)

    @classmethod
    def holding(
        cls, source: Replicas, buffers: Buffers, count: int, cases: Cases | None
    ) -> "Places":
        """`count` replicas in the first of the `cases`, then in the second, and so on."""
        used = count * (1 if cases is None else cases.length)
        # A tile is filled with copies of the first group, since any other replica might fail.
        group = GROUP_SIZES[source.method]
        end = used + -used % max(buffers.width, group)

        def by_case(x: np.ndarray) -> np.ndarray:
            found = np.zeros((buffers.capacity, *x.shape[1:]), x.dtype)
            found[:used], found[used:end] = x.repeat(count, 0), x[0]
            return found

        offsets = np.zeros(buffers.capacity, np.uint32)
        offsets[:used].reshape(-1, count)[:] = np.arange(count, dtype=np.uint32)
        offsets[used:end] = np.arange(end - used) % group
        own = jax.tree.map(by_case, cases or Cases({}, None))
        given: Any = vars(source) | {"own_streams": None, "cases": None}
        return cls(**given, buffers=buffers, offsets=offsets, own=own)

    @property
    def _lanes_find_streams(self) -> bool:
        return self.method == "plain" and not self.tilted and self.parent.is_counted

    def _source(self, stream: Array | None) -> Replicas:
        return self if stream is None else self.of_stream(stream)

    def _for_groups(self, function: Callable[[Array, Any], T], count: Array) -> T:
        """`function(offsets, stream)` of each group in use."""
        group = GROUP_SIZES[self.method]
        rows = self.offsets.reshape(-1, group), jax.tree.map(lambda x: x[::group], self.own.streams)
        width = max(self.buffers.width // group, 1)
        found = _map_first(lambda x: function(*x), rows, count // group, width)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), found)

    def starting_rows(self, first: Limbs, size: int, count: Any) -> dict[int, Array]:
        if self.starts is None:
            return {}
        return self._for_groups(lambda *given: self._rows_at(first, *given), count)

    def flat_cases(self, size: int) -> Case:
        return self.own.values

    def for_rows(self, function: Callable[[Any], T], rows: Any, size: int, count: Any) -> T:
        return _map_first(lambda x: function(x[0]), (rows, self.offsets), count, self.buffers.width)

    def fold(self, one: Callable[..., T], out: T, first: Limbs, count: Array) -> T:
        """`out = one(mapper, state, case, out, tile, tiles)` for the places in use.

        `one` must be a pytree. Row `tile` of its `out` is the place's own, and rows that are
        multiples of `tiles` further on are too.
        """
        states, width = None, self.buffers.width
        if not self._lanes_find_streams:
            states = self._for_groups(lambda x, own: self._source(own)._states(first, x), count)
        rows = {row_key(x): y for x, y in self.starting_rows(first, 0, count).items()}

        def all_places(mapper: Mapper, given: Any) -> T:
            (own, one, first, count), out, *others = given
            lanes = min(width, LANES) if mapper.in_lanes else width
            tiles = lax.div(count + (width - 1), np.int32(width)) * (width // lanes)

            def place(tile: Array, row: tuple[Array, Cases, State | None, Case], out: T) -> T:
                offset, (case, stream), state, rows = row
                if state is None:
                    with cipher.in_loop(stream is None):
                        state = stream_at(own._source(stream).parent, first, offset)
                return one(mapper, own._own(state), case | rows, out, tile, tiles)

            return _by_tiles(mapper, place, (own.offsets, own.own, *others), out, count, lanes)

        given = (self, one, first, count), out, states, rows
        return with_best_mapper(all_places, given, out, width)

    def run(self, one: OneReplica[T], example: T, first: Limbs, size: int, count: Any) -> T:
        return self.fold(jax.tree_util.Partial(_stored, one), zeros(example, size), first, count)


def _stored(
    one: OneReplica[T], mapper: Mapper, state: State, case: Case, out: T, tile: Array, _: Array
) -> T:
    return written(out, one(mapper, state, case), tile)
