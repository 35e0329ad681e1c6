"""The pass that visits each uniform of a program that has an address, to note or to replace it.

It may pass over some, such as those inside a user's `shard_map`. They keep their own values.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from .._core.limbs import Limbs
from .._core.marks import Mark, is_mark, mark_p
from .._execution import control
from .._execution.evaluator import Evaluator, Rule, into_call, into_cond, into_scan
from .._execution.structure import (
    bind,
    equations,
    once_per_jaxpr,
    while_inputs,
)
from .lanes.evaluation import CALLS
from .program import Program

# From what is carried, the addresses and the uniforms: the next to carry, and the uniforms to use.
Visit = Callable[[Any, Limbs, Limbs], tuple[Any, Limbs]]


@once_per_jaxpr
def _has_addresses(jaxpr: Any) -> bool:
    return any(is_mark(x, Mark.ADDRESS) for x in equations(jaxpr))


def _mark(self: "_Visiting", equation: Any, inputs: list[Any]) -> list[Any]:
    if not is_mark(equation, Mark.ADDRESS):
        return bind(equation, inputs)
    words = tuple(map(jnp.asarray, inputs))
    self.carried, new = self.visit(self.carried, words[:2], words[2:])
    return [*words[:2], *new]


def _while(self: "_Visiting", equation: Any, inputs: list[Any]) -> list[Any]:
    """Under the user's vmap the condition has a value for each member."""
    for_condition, for_body, carry = while_inputs(equation, inputs)

    def goes_on(loop: tuple[list[Any], Any]) -> Array:
        condition = equation.params["cond_jaxpr"]
        return jnp.asarray(self.carrying(condition, for_condition + loop[0], loop[1])[0][0])

    def body(old: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        new, carried = self.carrying(equation.params["body_jaxpr"], for_body + old[0], old[1])
        return control.where_rows(going, new, old[0]) if (
            going := goes_on(old)
        ).ndim else new, carried

    last, self.carried = lax.while_loop(lambda x: goes_on(x).any(), body, (carry, self.carried))
    return last


@dataclasses.dataclass
class _Visiting(Evaluator):
    visit: Visit

    rules: ClassVar[dict[str, Rule]] = {
        mark_p.name: _mark,
        **dict.fromkeys(("jit", *CALLS), into_call),
        "cond": into_cond,
        "scan": into_scan,
        "while": _while,
    }

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        inner = jaxprs_in_params(equation.params)
        if equation.primitive is mark_p or any(map(_has_addresses, inner)):
            return super().apply(equation, inputs)
        return bind(equation, inputs)


def visiting(program: Program, visit: Visit, carried: Any, *arguments: Any) -> tuple[Any, Any]:
    """`program(*arguments)` with the uniforms that `visit` gives, and what it last carried."""
    own = _Visiting(visit)
    own.carried = carried
    found = own.evaluate(program.jaxpr, [*program.constants, *jax.tree.leaves(arguments)])
    return program.code.structure.unflatten(found), own.carried
