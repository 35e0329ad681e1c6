"""Making the draws of a block of steps at once, before the steps.

A few replicas do not fill a CPU's vectors, and on a GPU every step costs several launches. The
generator is a hash of a counter, so if each step takes the same number of uniforms, the state of
any later step is known at once. The loop over the steps is then left with the user's arithmetic.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core import limbs
from ..._core.limbs import Limbs
from ..._execution import control, layout
from ..._programs.splitting import Split, split_draws
from ...generators._operations import repositions_a_state
from ...generators._state import State
from .model import Model, Replica


class Block(NamedTuple):
    """For how many steps to draw at once, and whether even if a draw's parameters depend on x."""

    steps: int
    opens_samplers: bool


class Ahead(NamedTuple):
    """A replica's step in two parts, and the number of the generator's outputs that it takes."""

    split: Split
    stride: Limbs
    # The most steps to draw for at once.
    block: int

    @classmethod
    def of(cls, model: Model, replica: Replica, block: Block | None) -> "Ahead | None":
        """None without a `block`, or if the state after a step cannot be known before it."""
        if not (block and replica.state.is_counted) or repositions_a_state(
            model.programs.step.jaxpr
        ):
            return None
        step = functools.partial(model.step_carry, replica.case)
        x, inputs = (replica.x, replica.failures), model.inputs_at(jnp.int32(0))
        with layout.keep_fused(True):  # the draws will be in memory anyway
            split = split_draws(step, replica.state, x, inputs, opens_samplers=block.opens_samplers)
        if split is None:
            return None
        stride = replica.state.outputs_taken_by(lambda state: split.draw(state)[0])
        return cls(split, stride, block.steps)

    def after(self, state: State, steps: Array) -> State:
        return state.jump(limbs.multiply(self.stride, (steps.astype(jnp.uint32),), 2), 1)

    def draws(self, state: State, steps: int) -> list[Array]:
        """What the next `steps` draw, on a first axis."""

        def of_step(number: Array) -> list[Array]:
            return self.split.draw(self.after(state, number))[1]

        return layout.materialize(lambda: jax.vmap(of_step)(jnp.arange(steps, dtype=jnp.uint32)))

    def scan(
        self,
        body: Callable[[Any, list[Array], Any], tuple[Any, Any]],
        first: tuple[State, Any],
        xs: Any,
        shape: tuple[int, ...],
        unroll: int,
    ) -> tuple[Any, Any]:
        """Scan `body(carry, draws, row)` over steps of this `shape`, which `xs` has too.

        `first` and the carry that is returned are pairs of the state and the body's carry.
        """
        length, steps_in_row = shape[0], shape[-1] if len(shape) > 1 else 1
        most = max(self.block // steps_in_row, 1)
        # A shorter last block needs a branch, so a number that divides the length is preferred.
        rows = next((x for x in range(most, most // 2, -1) if not length % x), min(most, length))
        blocks = -(-length // rows)
        last_rows = length - (blocks - 1) * rows

        def padded(x: Array, size: int) -> Array:
            return jnp.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1))

        def in_blocks(x: Array) -> Array:
            return padded(x, blocks * rows).reshape(blocks, rows, *x.shape[1:])

        def first_rows(count: int, carry: Any, given: Any) -> tuple[Any, Any]:
            given = jax.tree.map(lambda x: x[:count], given)
            carry, ys = control.scan(lambda c, x: body(c, *x), carry, given, count, unroll)
            return carry, jax.tree.map(lambda y: padded(y, rows), ys)

        def one_block(old: tuple[State, Any], given: tuple[Array, Any]) -> tuple[Any, Any]:
            (state, carry), (is_last, xs) = old, given
            draws = self.draws(state, rows * steps_in_row)
            draws = [x.reshape(rows, *shape[1:], *x.shape[1:]) for x in draws]
            if last_rows == rows:
                carry, ys = first_rows(rows, carry, (draws, xs))
            else:
                carry, ys = control.branch(
                    is_last,
                    lambda: first_rows(last_rows, carry, (draws, xs)),
                    lambda: first_rows(rows, carry, (draws, xs)),
                )
            taken = jnp.where(is_last, last_rows, rows) * steps_in_row
            return (self.after(state, taken), carry), ys

        given = jnp.arange(blocks) == blocks - 1, jax.tree.map(in_blocks, xs)
        last, ys = control.scan(one_block, first, given, blocks)
        return last, jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:length], ys)
