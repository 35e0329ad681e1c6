"""Many economies at once, side by side in one vector, with their recipients drawn in blocks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._execution import control, plan
from ..generators._state import State
from ._stretches import blocks_to_run, choices, choices_per_uniform


def minutes_per_uniform(state: State, agents: int) -> int:
    """An agent's uniform names its recipients for this many minutes running."""
    in_a_word = min(32 // max((agents - 1).bit_length(), 1), 4)
    return choices_per_uniform(state, agents, in_a_word)


class Economies(NamedTuple):
    """Replicas on the first axis, all at one `time`. `history` has a spare snapshot at its end."""

    states: State
    time: Array
    wealth: Array
    history: Array | None
    fits: Array


@dataclasses.dataclass(frozen=True)
class Exchanges:
    """Applies `rule` each minute. Agent a of replica r has the place a * replicas + r."""

    rule: Callable[..., Array]
    steps: int
    per_uniform: int
    debt: bool

    # Under jit, so that the loops around it trace it once.
    @functools.partial(jax.jit, static_argnums=(0, 2, 3))
    def _draw(self, states: State, rows: int, agents: int) -> tuple[State, Array]:
        """Words [rows, agents, replicas], each packed with one agent's choices."""
        after, bits = states.draw_each((rows, agents))
        digits, width = choices(bits, agents, self.per_uniform), 32 // self.per_uniform
        return after, jnp.asarray(sum(digit << width * i for i, digit in enumerate(digits)))

    def _unpack(self, packed: Array, minute: Array) -> Array:
        row, field = jnp.divmod(minute.astype(jnp.uint32), self.per_uniform)
        width = 32 // self.per_uniform
        return (packed[row].ravel() >> field * width & np.uint32(2**width - 1)).astype(jnp.int32)

    def __call__(self, states: State, *given: Any) -> Any:
        return self.finish(self.advance(self.start(states, *given), None, *given), *given)

    def start(self, states: State, initial: Array, times: Array | None, ok: Array) -> Economies:
        size = len(states.valid)
        wealth = jnp.tile(initial[None], (size, 1))
        history = None if times is None else jnp.tile(wealth[:, None], (1, len(times) + 1, 1))
        return Economies(
            states, jnp.zeros(size, initial.dtype), wealth, history, jnp.ones(size, bool)
        )

    def advance(
        self, economies: Economies, budget: Array | None, _: Array, times: Array | None, ok: Array
    ) -> Economies:
        """Run `budget` blocks of minutes, or with None from the start to the end."""
        states, (size, agents) = economies.states, economies.wealth.shape
        rows = max(min(plan.current().tile // (agents * size), self.steps // 64), 1)
        minutes = rows * self.per_uniform
        own = jnp.arange(agents * size, dtype=jnp.int32)
        replica, zero = own % size, jnp.zeros((), economies.wealth.dtype)
        # These are all ones. If XLA knew that, it would write them out again each minute.
        gift = jnp.tile(states.valid, agents).astype(zero.dtype)

        def block(carry: Any) -> Any:
            states, time, wealth, history, fits = carry
            # The draws come first, since the cipher would not vectorise in the loop that scatters.
            states, packed = self._draw(states, rows, agents)

            def one_minute(carry: Any) -> Any:
                done, income, history = carry
                chosen = self._unpack(packed, done) * size + replica
                # The last block may run past the end, and then each pays itself.
                chosen = jnp.where(time + done < self.steps, chosen, own)
                income = self.rule(income, done, chosen, own, gift, self.debt)
                if times is not None:
                    # The next snapshot is overwritten until its time has come.
                    slot = jnp.searchsorted(times, time + done, "right", method="scan_unrolled")
                    history = control.update_index(history, income - done - 1, slot, 0)
                return done + 1, income, history

            fits &= wealth <= np.iinfo(wealth.dtype).max - minutes * agents
            start = (zero, wealth, history)
            _, income, history = control.repeat(minutes, one_minute, start, plan.current().unroll)
            return states, time + minutes, income - minutes, history, fits

        def side_by_side(x: Array) -> Array:
            return jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], agents * size)

        def by_replica(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], agents, size), -1, 0)

        time = economies.time[0]
        amounts = jax.tree.map(side_by_side, (economies.wealth, economies.history))
        carry: Any = (states, time, *amounts, jnp.tile(economies.fits, agents))
        states, time, *amounts, fits = control.repeat(
            blocks_to_run(self.steps, time, minutes, budget), block, carry
        )
        wealth, history = jax.tree.map(by_replica, amounts)
        return Economies(states, jnp.full(size, time), wealth, history, by_replica(fits).all(1))

    def finish(self, economies: Economies, _: Array, times: Array | None, ok: Array) -> Any:
        states, _time, wealth, history, fits = economies
        amounts = wealth, None if history is None else history[:, :-1]
        return *jax.tree.map(lambda x: checks.mark(x, ok & states.valid & fits), amounts), fits
