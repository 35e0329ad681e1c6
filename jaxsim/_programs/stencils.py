"""Finding the large arrays that a program reads at several shifts.

On a CPU, XLA would compute such an array again for each read, and without vectors.
"""

import collections
from typing import Any

from jax.extend.core import Literal

from .._execution.structure import called, opened, size_of, variables

_SHIFTS = {"slice", "dynamic_slice", "concatenate", "pad", "rev"}
_SMALLEST = 256


def _only_moves(equation: Any) -> bool:
    """Whether it computes nothing and only moves elements, as a slice or `jnp.roll` does."""
    if equation.primitive.name == "jit":
        inside = opened(called(equation))[0].eqns
        large = [x for x in inside if any(size_of(y) >= _SMALLEST for y in x.outvars)]
        return bool(large) and all(map(_only_moves, large))
    return equation.primitive.name in _SHIFTS


def _shifted_array(equation: Any) -> Any:
    """The large array of which the equation gives most, at other indices, or None."""
    if not equation.invars or len(equation.outvars) != 1:
        return None
    array = equation.invars[0]
    is_large = not isinstance(array, Literal) and size_of(array) >= _SMALLEST
    keeps_most = 2 * size_of(equation.outvars[0]) > size_of(array)
    return array if is_large and keeps_most and _only_moves(equation) else None


def around_stencils(jaxpr: Any) -> set[Any]:
    """Each array that is read at several shifts, and the value that joins those reads."""
    reads: dict[Any, list[Any]] = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        if (array := _shifted_array(equation)) is not None:
            reads[array] += equation.outvars
    arrays = {array for array, results in reads.items() if len(results) > 1}
    shifted = {x for array in arrays for x in reads[array]}
    joined: set[Any] = set()
    for equation in jaxpr.eqns:
        inputs = set(variables(equation.invars))
        if inputs & shifted and _shifted_array(equation) is None:
            joined = joined - inputs | (set(equation.outvars) if len(inputs) > 1 else set())
    # If a loop updates such an array in place, LLVM stores only the changes, which is slower.
    carried = {x.aval.shape for x in arrays.intersection(jaxpr.invars)}
    updated = {x for x in variables(jaxpr.outvars) if size_of(x) > 1 and x.aval.shape in carried}
    return (arrays | joined | updated) - {*jaxpr.constvars, *jaxpr.invars}
