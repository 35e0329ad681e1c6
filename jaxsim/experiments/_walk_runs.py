"""Many walks at once, with several steps from each uniform where the generator allows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks
from .._execution import control, layout, plan
from ..generators._bits import Bits
from ..generators._state import State
from . import _walk_legs as legs
from ._stretches import blocks_to_run, choices

# The probabilities of a step up and of a step down.
Chances = tuple[Array, Array]
# The final positions, the maxima and the paths.
_Outcome = tuple[Array, Array, Array | None]


class Walkers(NamedTuple):
    """Walkers on the first axis, all at one `time`."""

    states: State
    time: Array
    position: Array
    maximum: Array


@dataclasses.dataclass(frozen=True)
class Walker:
    """A walk that takes `per_uniform` steps from each uniform. Arrays end in [dim, walker]."""

    on_a_line: Callable[[Bits, Chances], Array]
    to_a_neighbour: Callable[[Array, Array], Array]
    steps: int
    dim: int
    per_uniform: int
    paths: bool

    @property
    def uniforms(self) -> int:
        return -(-self.steps // self.per_uniform)

    def _moves(self, bits: Bits, chances: Chances) -> list[Array]:
        if self.dim == 1:
            return [self.on_a_line(bits, chances)]
        axis = jnp.arange(self.dim, dtype=jnp.uint32)[None, :, None]
        return [self.to_a_neighbour(x, axis) for x in choices(bits, 2 * self.dim, self.per_uniform)]

    def _legs(self, bits: Bits, left: Array, chances: Chances) -> Array:
        """A leg for each uniform, of which `left` steps are still wanted."""
        if self.per_uniform == 64:  # a fair step is one bit
            first = legs.of_word(~bits.high, jnp.clip(left, 0, 32))
            return legs.follow(first, legs.of_word(~bits.low, jnp.clip(left - 32, 0, 32)))
        moves = self._moves(bits, chances)
        return legs.of_steps([jnp.where(i < left, move, 0) for i, move in enumerate(moves)])

    def advance(self, walkers: Walkers, budget: Array | None, chances: Chances) -> Walkers:
        """Move the walkers by `budget` blocks of steps, or with None from the start to the end."""
        size = len(walkers.time)
        wanted = min(
            max(plan.current().tile // (size * self.dim), 8), legs.MAX_STEPS // self.per_uniform
        )
        rows = 1 << min(wanted.bit_length() - 1, (self.uniforms - 1).bit_length())
        taken = self.per_uniform * jnp.arange(rows, dtype=jnp.int32)[:, None, None]
        block = rows * self.per_uniform

        def stretch(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
            states, left, position, maximum = carry
            states, bits = states.draw_each((rows, 1))
            move, peak = legs.unpack(legs.chain(self._legs(bits, left - taken, chances)))
            return states, left - block, position + move, jnp.maximum(maximum, position + peak)

        states, time, position, maximum = walkers
        start = (states, self.steps - time[0], position.T, maximum.T)
        count = blocks_to_run(self.steps, time[0], block, budget)
        states, left, position, maximum = control.repeat(count, stretch, start)
        return Walkers(states, jnp.full(size, self.steps - left), position.T, maximum.T)

    def start(self, states: State) -> Walkers:
        origin = jnp.zeros((len(states.valid), self.dim), jnp.int32)
        return Walkers(states, origin[:, 0], origin, origin)

    def _paths(self, states: State, chances: Chances) -> Array:
        bits = layout.materialize(lambda: states.draw_each((self.uniforms, 1))[1])
        if self.per_uniform == 64:
            place = jnp.arange(64, dtype=jnp.uint32)[None, :, None, None]
            word = jnp.where(place < 32, bits.high[:, None], bits.low[:, None])
            moves = 1 - 2 * (word << (place & 31) >> 31).astype(jnp.int32)
        else:
            moves = jnp.stack(self._moves(bits, chances), 1)
        moves = moves.reshape(-1, *moves.shape[2:])[: self.steps]
        return jnp.cumsum(jnp.pad(moves, ((1, 0), (0, 0), (0, 0))), 0, jnp.int32)

    def walk(self, states: State, chances: Chances) -> _Outcome:
        if self.paths:
            paths = self._paths(states, chances)
            return paths[-1], paths.max(0), paths
        ends = self.advance(self.start(states), None, chances)
        return ends.position.T, ends.maximum.T, None


@dataclasses.dataclass(frozen=True)
class Walks:
    """`fair` serves where p is one half and `biased` elsewhere; one that cannot is None."""

    fair: Walker | None
    biased: Walker | None

    def __call__(self, states: State, chances: Chances, ok: Array) -> _Outcome:
        fair, biased, p = self.fair, self.biased, chances[0]
        if fair and biased:
            walk = control.branch(
                p == 0.5, lambda: fair.walk(states, chances), lambda: _blank(fair, states)
            )
            walk = control.branch(
                p != 0.5,
                lambda: jax.tree.map(
                    lambda a, b: jnp.where(p == 0.5, a, b), walk, biased.walk(states, chances)
                ),
                lambda: walk,
            )
        else:
            walk = self._only.walk(states, chances)
        return _by_walker(walk, ok & states.valid)

    # Slices run outside jit, where p is known and so there is one kind of walker.
    @property
    def _only(self) -> Walker:
        return cast(Walker, self.fair or self.biased)

    @property
    def steps(self) -> int:
        return self._only.steps

    def start(self, states: State, chances: Chances, ok: Array) -> Walkers:
        return self._only.start(states)

    def advance(self, walkers: Walkers, budget: Array, chances: Chances, ok: Array) -> Walkers:
        return self._only.advance(walkers, budget, chances)

    def finish(self, walkers: Walkers, chances: Chances, ok: Array) -> _Outcome:
        return _by_walker((walkers.position.T, walkers.maximum.T, None), ok & walkers.states.valid)


def _by_walker(walk: _Outcome, ok: Array) -> _Outcome:
    return jax.tree.map(
        lambda x: checks.mark(jnp.moveaxis(x, -1, 0).astype(checks.int_dtype()), ok), walk
    )


def _blank(walker: Walker, states: State) -> _Outcome:
    ends = jnp.zeros((walker.dim, len(states.valid)), jnp.int32)
    paths = jnp.broadcast_to(ends, (walker.steps + 1, *ends.shape)) if walker.paths else None
    return ends, ends, paths
