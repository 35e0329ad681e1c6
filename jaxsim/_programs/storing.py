"""The pass that writes to memory the values which XLA would compute several times.

On a CPU, XLA gives each result a loop of its own, and fuses into it whatever looks cheap, even a
cipher or a long polynomial.
"""

import collections
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from .._core.reporting import is_internal
from .._execution import layout
from .._execution.structure import (
    called,
    edited,
    equations,
    identity_beside,
    is_ref,
    once_per_jaxpr,
    opened,
    size_of,
    variables,
    with_inner_edited,
)
from .draws import is_draw, random_outputs
from .overlaps import read_first_p
from .stencils import around_stencils

T = TypeVar("T")
# So many operations cost more than a store and a load.
_COSTLY = 12
# The inputs and the results of these are in memory anyway.
_IN_MEMORY = {"cond", "scan", "while", layout.stored_p.name, read_first_p.name}
_OPENED = {"jit", "cond", "scan", "while"}
_FREE = {"broadcast_in_dim", "iota", "reshape", "slice", "squeeze", "transpose"}
# These read other elements of their inputs than the one that they give.
_MOVING = {"pad", "rev", "slice", "transpose"}
# These lose their vectors, or compute their inputs several times, if those are fused into them.
_UNFUSED = {"concatenate", "dynamic_slice", "dynamic_update_slice", "gather", "stack"}
# XLA ends a fusion at one of these if it has two uses.
_SLOW = {"div", "exp", "expm1", "log", "log1p", "pow", "rem", "rsqrt", "sqrt", "tanh"}


def _shared(jaxpr: Jaxpr) -> set[Any]:
    """The values that several loops would compute, if all the later ones of them were stored."""
    loops: dict[Any, set[Any]] = collections.defaultdict(set)
    uses = collections.Counter(x for equation in jaxpr.eqns for x in variables(equation.invars))
    for x in variables(jaxpr.outvars):
        loops[x].add(x)
    shared = set()
    for equation in reversed(jaxpr.eqns):
        name, readers = equation.primitive.name, set[Any]()
        for x in filter(loops.get, equation.outvars):
            if len(loops[x]) > 1 or (name in _SLOW and uses[x] > 1):
                shared.add(x)
            readers |= {x} if x in shared else loops[x]
        for x in variables(equation.invars) if readers else ():
            if name in _IN_MEMORY:
                loops[x].add(x)
            elif name in _UNFUSED or (
                x.aval.ndim > 0 and size_of(x) < size_of(equation.outvars[0])
            ):
                loops[x] |= {x, None}
            else:
                loops[x] |= {equation.outvars[0]} if name in _MOVING else readers
    return shared


@once_per_jaxpr
def _length(jaxpr: Jaxpr) -> int:
    return sum(x.primitive.name not in _FREE for x in equations(jaxpr))


def _costs(equation: JaxprEqn, before: int) -> list[int]:
    """Each result's operations since the last store, given so many `before` the equation."""
    name, inner = equation.primitive.name, called(equation)
    # A sampler stores its own array of draws, and its next state is only a cheap counter.
    if is_draw(equation):
        pairs = zip(equation.outvars, random_outputs(opened(inner)[0]), strict=True)
        return [_COSTLY * (is_random and size_of(x) == 1) for x, is_random in pairs]
    own = int(name not in _FREE) if inner is None else _length(opened(inner)[0])
    return [0 if name in _IN_MEMORY else before + own] * len(equation.outvars)


@once_per_jaxpr
def worth_storing(jaxpr: Jaxpr) -> frozenset[Any]:
    """The variables of `jaxpr` to write to memory."""
    shared, chosen, costs = _shared(jaxpr), around_stencils(jaxpr), dict[Any, int]()
    for equation in jaxpr.eqns:
        before = min(sum(costs.get(x, 0) for x in set(variables(equation.invars))), _COSTLY)
        for x, cost in zip(equation.outvars, _costs(equation, before), strict=True):
            if x in shared and cost >= _COSTLY:
                chosen.add(x)
            costs[x] = 0 if x in chosen else cost
    return frozenset(x for x in chosen if not is_ref(x))


@once_per_jaxpr
def _with_stores(jaxpr: Jaxpr) -> Jaxpr | None:
    chosen, found = worth_storing(jaxpr), []
    for equation in jaxpr.eqns:
        if equation.primitive.name in _OPENED and not is_internal(equation):
            equation = with_inner_edited(equation, _with_stores)
        new = {x: Var(x.aval) for x in equation.outvars if x in chosen}
        outputs = [new.get(x, x) for x in equation.outvars]
        found.append(equation.replace(outvars=outputs) if new else equation)
        found += [identity_beside(equation, layout.stored_p, y, x) for x, y in new.items()]
    return None if found == jaxpr.eqns else jaxpr.replace(eqns=found)


def storing(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, with its shared values stored if that helps on this device."""

    def call(*arguments: Any) -> T:
        closed, example = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr, constants = opened(edited(closed, _with_stores))
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(example), results)

    return call if layout.ends_fusions() else function
