"""Many economies at once, side by side in one vector, with their recipients drawn in blocks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._execution import control, plan
from ..generators._state import State
from ._stretches import choices, choices_per_uniform


def minutes_per_uniform(state: State, agents: int) -> int:
    """An agent's uniform names its recipients for this many minutes running."""
    in_a_word = min(32 // max((agents - 1).bit_length(), 1), 4)
    return choices_per_uniform(state, agents, in_a_word)


@dataclasses.dataclass(frozen=True)
class Exchanges:
    """Applies `rule` each minute. Agent a of replica r has the place a * replicas + r."""

    rule: Callable[..., Array]
    steps: int
    per_uniform: int
    debt: bool

    def _draw(self, states: State, rows: int, agents: int) -> tuple[State, Array]:
        """Words [rows, agents, replicas], each packed with one agent's choices."""
        states, bits = states.draw_each((rows, agents))
        digits, width = choices(bits, agents, self.per_uniform), 32 // self.per_uniform
        return states, jnp.asarray(sum(digit << width * i for i, digit in enumerate(digits)))

    def _unpack(self, packed: Array, minute: Array) -> Array:
        row, field = jnp.divmod(minute.astype(jnp.uint32), self.per_uniform)
        width = 32 // self.per_uniform
        return (packed[row].ravel() >> field * width & np.uint32(2**width - 1)).astype(jnp.int32)

    def __call__(self, states: State, initial: Array, times: Array | None, ok: Array) -> Any:
        agents, size = len(initial), len(states.valid)
        rows = max(min(plan.current().tile // (agents * size), self.steps // 64), 1)
        minutes = rows * self.per_uniform
        own = jnp.arange(agents * size, dtype=jnp.int32)
        replica = own % size
        # Ones, which the compiler would write anew each minute if it knew them.
        gift = jnp.tile(states.valid, agents).astype(initial.dtype)

        def block(carry: Any) -> Any:
            states, time, wealth, history, fits = carry
            # Drawn outside the loop that scatters, where the cipher would not vectorise.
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
                    history = lax.dynamic_update_index_in_dim(history, income - done - 1, slot, 0)
                return done + 1, income, history

            fits &= wealth <= np.iinfo(wealth.dtype).max - minutes * agents
            _, income, history = control.repeat(minutes, one_minute, (zero, wealth, history))
            return states, time + minutes, income - minutes, history, fits

        zero, start = jnp.zeros((), initial.dtype), jnp.repeat(initial, size)
        history = None if times is None else jnp.tile(start[None], (len(times) + 1, 1))
        carry = (states, zero, start, history, jnp.ones_like(start, bool))
        *_, final, history, fits = control.repeat(-(-self.steps // minutes), block, carry)
        fits = fits.reshape(agents, size).all(0)

        def by_replica(x: Array) -> Array:
            x = jnp.moveaxis(x.reshape(*x.shape[:-1], agents, size), -1, 0)
            return checks.mark(x, ok & states.valid & fits)

        return by_replica(final), None if history is None else by_replica(history[:-1]), fits
