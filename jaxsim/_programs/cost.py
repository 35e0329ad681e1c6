"""How large a traced program's arrays are, and about how much work it does."""

from typing import Any, NamedTuple

from jax.extend.core import jaxprs_in_params

from .._execution.deferring import deferred_p
from .program import Program
from .structure import once_per_jaxpr, size_of

_WHILE_ITERATIONS = 16  # a guess


class Cost(NamedTuple):
    """The number of elements in the largest array, and of elements computed."""

    width: int
    operations: int


@once_per_jaxpr
def _cost_inside(jaxpr: Any) -> Cost:
    sizes = [size_of(x) for equation in jaxpr.eqns for x in equation.outvars]
    width, operations = max(sizes, default=1), sum(sizes)
    for equation in jaxpr.eqns:
        if equation.primitive is deferred_p:
            operations += equation.params["call"].operations * size_of(equation.outvars[0])
        iterations = {"scan": equation.params.get("length"), "while": _WHILE_ITERATIONS}
        for inner in map(_cost_inside, jaxprs_in_params(equation.params)):
            width = max(width, inner.width)
            operations += inner.operations * (iterations.get(equation.primitive.name) or 1)
    return Cost(width, operations)


def cost_of(*programs: Program | None, inputs: int = 1) -> Cost:
    """The cost of running each program once, on up to `inputs` elements that differ each time."""
    jaxprs = [program.jaxpr for program in programs if program is not None]
    ends = [inputs, *(size_of(x) for jaxpr in jaxprs for x in jaxpr.outvars)]
    widths, operations = zip(*map(_cost_inside, jaxprs), strict=True)
    return Cost(max(*widths, *ends), sum(operations) + sum(ends))
