"""The pass that makes a program read what an update needs before the update writes anything.

In JAX 0.10.2, XLA may update an array in place while the same loop still reads it through a
reshape. Then `x.at[1:].set(x[:-1])` reads elements that it has just overwritten.

This pass edits the jaxpr and does not run it, so that it reaches inside every kind of call.
"""

from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from .._core.reporting import is_internal
from .._execution import layout
from .._execution.structure import (
    edited,
    identity_beside,
    inner_equations,
    once_per_jaxpr,
    size_of,
    variables,
    with_inner_edited,
)

# Unlike the marks that only save time, this one must stay in a kernel's lanes.
read_first_p = layout.storing_primitive("jaxsim_read_first")


def _is_update(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("dynamic_update_slice", "scatter"))


def _at_risk(equation: JaxprEqn, largest: dict[Any, int]) -> list[Any]:
    """The new elements and the indices of an update, if they may be read from its own array.

    XLA merges equal computations and inlines calls, so any array that is large enough may turn out
    to be the same one. A single element is always read before it is written.
    """
    if _is_update(equation):
        target, *others = equation.invars
        found = [x for x in variables(others) if largest.get(x, 0) >= size_of(target)]
    elif not is_internal(equation) and any(map(_is_update, inner_equations(equation))):
        found = [x for x in variables(equation.invars) if largest.get(x, 0) > size_of(x)]
    else:
        found = []
    return [x for x in dict.fromkeys(found) if size_of(x) > 1]


@once_per_jaxpr
def _edited(jaxpr: Jaxpr) -> Jaxpr | None:
    # For each computed variable, the size of the largest array that its loop would read.
    largest: dict[Any, int] = {}
    equations = []
    for equation in jaxpr.eqns:
        if not is_internal(equation):
            equation = with_inner_edited(equation, _edited)
        for old in _at_risk(equation, largest):
            new, inputs = Var(old.aval), equation.invars
            equations.append(identity_beside(equation, read_first_p, old, new))
            equation = equation.replace(invars=[new if x is old else x for x in inputs])
        if equation.primitive is not read_first_p:
            sizes = (max(size_of(x), largest.get(x, 0)) for x in variables(equation.invars))
            largest |= dict.fromkeys(equation.outvars, max(sizes, default=0))
        equations.append(equation)
    return None if equations == jaxpr.eqns else jaxpr.replace(eqns=equations)


def reading_first(closed: Any) -> Any:
    return edited(closed, _edited)
