"""Many steps of a replica that cannot stop early, for a run in slices.

A few replicas do not fill a CPU's vectors. If a step's draws do not depend on x, those of many
steps are then made at once, and the loop over the steps does only the user's arithmetic.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._execution import control, layout
from ..._programs.splitting import Split, split_draws
from ...generators._state import State
from .model import Model, Replica


def _row(tree: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), tree
    )


def _drawing_ahead(
    model: Model, split: Split, first: tuple[State, Any], time: Array, count: Array, ahead: int
) -> tuple[State, Any]:
    def block(carry: tuple[Array, State, Any]) -> tuple[Array, State, Any]:
        done, state, x = carry
        # XLA removes the unused draws from this loop, and leaves only the sums of the counter.
        _, states = control.scan(
            lambda state, _: (split.draw(state)[0], state), state, length=ahead
        )
        draws = layout.materialize(lambda: jax.vmap(split.draw)(states)[1])
        # One step fewer is taken than is drawn for, so that the state after them is at hand.
        length = jnp.minimum(count - done, ahead - 1)

        def step(i: Array, x: Any) -> Any:
            return split.rest(_row(draws, i), x, model.inputs_at(time + done + i))

        return done + length, _row(states, length), lax.fori_loop(0 * length, length, step, x)

    return control.while_loop(lambda carry: carry[0] < count, block, (0 * count, *first))[1:]


def take_steps(model: Model, replica: Replica, time: Array, count: Any, ahead: int) -> Replica:
    """`count` steps from step `time` on. Draws may be made for `ahead` steps at once, unless 0."""
    first = replica.state, (replica.x, replica.failures)

    # The parameters stay out of the carry, so that XLA sees that they do not change.
    def step(state: State, x: Any, inputs: list[Array]) -> tuple[State, Any]:
        new = model.step(Replica(state, x[0], x[1], replica.case), inputs)
        return new.state, (new.x, new.failures)

    def one_step(carry: Any) -> Any:
        return step(carry[0][0], carry[0][1], model.inputs_at(carry[1])), carry[1] + 1

    if ahead and (split := split_draws(step, *first, model.inputs_at(time))):
        state, (x, failures) = _drawing_ahead(model, split, first, time, count, ahead)
    else:
        state, (x, failures) = control.repeat(count, one_step, (first, time))[0]
    return Replica(state, x, failures, replica.case)
