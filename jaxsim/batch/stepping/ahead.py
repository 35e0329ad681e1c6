"""A replica's step, rewritten if that pays so that its draws are made for many steps at once.

A few replicas do not fill a CPU's vectors, and on a GPU every step costs several launches. The
generator is a hash of a counter, so if each step takes the same number of uniforms, the state of
any later step is known at once. The loop over the steps is then left with the user's arithmetic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core import limbs
from ..._execution import layout
from ..._programs.draws import repositions_a_state
from ..._programs.splitting import Policy, Split, split_draws
from ...generators._state import State
from ..arguments.sweep import Case
from ..model.model import Model, Replica


class Stepper(NamedTuple):
    """Takes the steps of one replica. It closes over the `case`, so that no loop carries that."""

    model: Model
    case: Case
    split: Split | None = None
    # The most steps to draw for at once.
    block: int | None = None

    @classmethod
    def of(cls, model: Model, replica: Replica, block: int | None, in_lanes: bool) -> "Stepper":
        """It draws ahead for a `block`, if the state after a step can be known before it."""
        plain, state = cls(model, replica.case), replica.state
        if not (block and state.is_counted) or repositions_a_state(model.programs.step.jaxpr):
            return plain

        def step(state: State, rest: Replica, inputs: list[Array]) -> tuple[State, Replica]:
            new = plain.step(rest._replace(state=state), inputs, [])
            return new.state, _without_state(new)

        others = _without_state(replica), model.inputs_at(jnp.int32(0))
        split = split_draws(step, state, *others, policy=Policy.LANES if in_lanes else Policy.VMAP)
        return plain if split is None else plain._replace(split=split, block=block)

    def after(self, state: State, steps: Array) -> State:
        """The state after so many steps, if the steps themselves have left it where it was."""
        if (split := self.split) is None:
            return state
        stride = state.outputs_taken_by(lambda state: split.draw(state)[0])
        return state.jump(limbs.multiply(stride, (steps.astype(jnp.uint32),), 2), 1)

    def draws(self, state: State, steps: int | None) -> list[Array]:
        """What the next `steps` draw ahead, on a first axis."""
        if (split := self.split) is None:
            return []
        of_steps = jax.vmap(lambda number: split.draw(self.after(state, number))[1])
        return layout.materialize(lambda: of_steps(jnp.arange(steps, dtype=jnp.uint32)))

    def step(self, replica: Replica, inputs: list[Array], draws: list[Array]) -> Replica:
        """`draws` are this step's row of `self.draws`. The replica is returned without its case."""
        if self.split is None:
            return self.model.step(replica._replace(case=self.case), inputs)._replace(case={})
        return self.split.rest(draws, _without_state(replica), inputs)._replace(state=replica.state)


def _without_state(replica: Replica) -> Replica:
    return replica._replace(state=None, case={})  # type: ignore[arg-type]
