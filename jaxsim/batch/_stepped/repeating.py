"""A traced number of steps of a replica that cannot stop early, for a run in slices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._execution import control
from ...generators._state import State
from .ahead import Ahead, Block
from .model import Carry, Model, Replica


def _row(tree: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), tree
    )


def take_steps(
    model: Model, replica: Replica, time: Array, count: Any, block: Block | None
) -> Replica:
    """`count` steps from step `time` on. It may draw for a `block` of steps at once."""
    ahead = Ahead.of(model, replica, block)

    def some_steps(carry: tuple[Array, State, Carry]) -> tuple[Array, State, Carry]:
        done, state, x = carry
        if ahead is None:
            inputs = model.inputs_at(time + done)
            return done + 1, *model.step_carry(replica.case, state, x, inputs)
        draws, length = ahead.draws(state, ahead.block), jnp.minimum(count - done, ahead.block)

        def step(i: Array, x: Carry) -> Carry:
            return ahead.split.rest(_row(draws, i), x, model.inputs_at(time + done + i))

        return done + length, ahead.after(state, length), lax.fori_loop(0 * length, length, step, x)

    first = 0 * count, replica.state, (replica.x, replica.failures)
    _, state, x = control.while_loop(lambda carry: carry[0] < count, some_steps, first)
    return Replica(state, *x, replica.case)
