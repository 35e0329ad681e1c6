"""Finding the values of a user's program that XLA would compute several times.

On a CPU, XLA gives each result a kernel of its own, and fuses into it whatever looks cheap, even a
long polynomial. It also fuses a value into each shifted read of a stencil. Such values are better
written to memory.
"""

import collections
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from .._core.reporting import check_p, is_internal
from .structure import called, is_ref, once_per_jaxpr, opened, size_of, variables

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


def _around_stencils(jaxpr: Any) -> set[Any]:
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


def _is_float_draw(equation: Any, result: Any) -> bool:
    return is_internal(equation) and jnp.issubdtype(result.aval.dtype, jnp.floating)


def _checked_draws(jaxpr: Any) -> set[Any]:
    """The draws from which a later sampler's parameter is computed, and so its check."""
    checked: set[Any] = set()
    draws: set[Any] = set()
    for equation in reversed(jaxpr.eqns):
        reaching = checked.intersection(equation.outvars)
        if is_internal(equation):
            draws |= {x for x in reaching if _is_float_draw(equation, x)}
        elif reaching or equation.primitive is check_p:
            checked.update(variables(equation.invars))
    return draws


def _forks_after_draws(jaxpr: Any) -> set[Any]:
    """The values after a single draw at which the paths to several results part."""
    # For each value, the results that each of its uses reaches.
    uses: dict[Any, list[frozenset[Any]]] = collections.defaultdict(list)
    for x in variables(jaxpr.outvars):
        uses[x].append(frozenset([x]))
    for equation in reversed(jaxpr.eqns):
        reached = frozenset().union(*(use for x in equation.outvars for use in uses[x]))
        for x in variables(equation.invars):
            uses[x].append(reached)
    costly: set[Any] = set()
    forks: set[Any] = set()
    for equation in jaxpr.eqns:
        follows = not is_internal(equation) and costly.intersection(variables(equation.invars))
        for x in equation.outvars:
            # A sampler stores an array of draws itself.
            if size_of(x) == 1 and (follows or _is_float_draw(equation, x)):
                is_fork = uses[x] and frozenset().union(*uses[x]) not in uses[x]
                (forks if is_fork else costly).add(x)
    return forks


@once_per_jaxpr
def worth_storing(jaxpr: Any) -> frozenset[Any]:
    """The variables of `jaxpr` to write to memory."""
    found = _around_stencils(jaxpr) | _checked_draws(jaxpr) | _forks_after_draws(jaxpr)
    return frozenset(x for x in found if not is_ref(x))


def stores_inside(equation: Any) -> bool:
    """Whether any value is worth storing inside a call, branch or loop of the user's."""
    is_plain = equation.primitive.name in ("jit", "cond", "scan", "while")
    inner = jaxprs_in_params(equation.params)
    return is_plain and not is_internal(equation) and any(map(stores_anything, inner))


@once_per_jaxpr
def stores_anything(jaxpr: Any) -> bool:
    return bool(worth_storing(jaxpr)) or any(map(stores_inside, jaxpr.eqns))
