"""Finding the stencils in a traced program: arrays that are read at several shifts.

On a CPU, XLA fuses whatever computes such an array into each of those reads, and then fuses the
reads into what follows. The work multiplies, and the loop is too tangled to vectorise.
"""

import collections
import math
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

from .._core.reporting import is_internal
from .structure import called, once_per_jaxpr, opened

_SHIFTS = {"slice", "dynamic_slice", "concatenate", "pad", "rev"}
_SMALLEST = 256


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _only_moves(equation: Any) -> bool:
    """Whether it computes nothing and only moves elements, as a slice or `jnp.roll` does."""
    if equation.primitive.name == "jit":
        inside = opened(called(equation))[0].eqns
        large = [x for x in inside if any(_size(y) >= _SMALLEST for y in x.outvars)]
        return bool(large) and all(map(_only_moves, large))
    return equation.primitive.name in _SHIFTS


def _shifted_array(equation: Any) -> Any:
    """The large array of which the equation gives most, at other indices, or None."""
    if not equation.invars or len(equation.outvars) != 1:
        return None
    array = equation.invars[0]
    is_large = not isinstance(array, Literal) and _size(array) >= _SMALLEST
    keeps_most = 2 * _size(equation.outvars[0]) > _size(array)
    return array if is_large and keeps_most and _only_moves(equation) else None


@once_per_jaxpr
def stencil_ends(jaxpr: Any) -> frozenset[Any]:
    """The values to write to memory: each stencil's input, and the one that joins its reads."""
    reads = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        if (array := _shifted_array(equation)) is not None:
            reads[array] += equation.outvars
    arrays = {array for array, results in reads.items() if len(results) > 1}
    shifted = {x for array in arrays for x in reads[array]}
    joined: set[Any] = set()
    for equation in jaxpr.eqns:
        inputs = {x for x in equation.invars if not isinstance(x, Literal)}
        if inputs & shifted and _shifted_array(equation) is None:
            joined = joined - inputs | (set(equation.outvars) if len(inputs) > 1 else set())
    return frozenset((arrays | joined) - {*jaxpr.constvars, *jaxpr.invars})


def holds_stencil(equation: Any) -> bool:
    """Whether there is one inside a call, branch or loop of the user's."""
    is_plain = equation.primitive.name in ("jit", "cond", "scan", "while")
    inner = jaxprs_in_params(equation.params)
    return is_plain and not is_internal(equation) and any(map(has_stencil, inner))


@once_per_jaxpr
def has_stencil(jaxpr: Any) -> bool:
    return bool(stencil_ends(jaxpr)) or any(map(holds_stencil, jaxpr.eqns))
