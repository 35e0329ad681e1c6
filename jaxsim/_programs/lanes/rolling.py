"""The pass that puts like draws into one loop, so that their sampler is compiled once.

XLA compiles a function again at each call. Draws can share a loop if none needs the value of
another, since the state that each leaves is only a counter, which is worked out ahead of them.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var
from jax.interpreters import partial_eval

from ..._execution.deferring import deferred_p
from ..._execution.structure import (
    called,
    edited,
    equations,
    once_per_jaxpr,
    opened,
    size_of,
    variables,
)
from ..draws import is_draw, random_outputs

# So many draws are worth a loop. For a sampler with as much code as the binomial's, two are.
_FEWEST, _FEWEST_LONG = 8, 2
# A parameter that differs between the draws is copied at each step, so it must be small.
_SMALL = 64

# Its inputs are those of each of its `draws` in turn, and its results are their random ones.
rolled_p = Primitive("jaxsim_rolled")
rolled_p.multiple_results = True


def _sampler(draw: JaxprEqn) -> Jaxpr:
    return opened(called(draw))[0]


@once_per_jaxpr
def _is_long(sampler: Jaxpr) -> bool:
    return any(x.primitive is deferred_p for x in equations(sampler))


def _are_enough(draws: list[Any]) -> bool:
    return len(draws) >= (_FEWEST_LONG if _is_long(_sampler(draws[0])) else _FEWEST)


@once_per_jaxpr
def _only_the_state(sampler: Jaxpr) -> Jaxpr:
    return partial_eval.dce_jaxpr(sampler, [not x for x in random_outputs(sampler)], True)[0]


def _outputs(draw: JaxprEqn, are_random: bool) -> list[Any]:
    pairs = zip(draw.outvars, random_outputs(_sampler(draw)), strict=True)
    return [x for x, is_random in pairs if is_random == are_random]


def _joined(draws: list[JaxprEqn]) -> JaxprEqn:
    inputs = [x for draw in draws for x in draw.invars]
    outputs = [x for draw in draws for x in _outputs(draw, True)]
    return draws[0].replace(inputs, outputs, rolled_p, {"draws": draws})


@once_per_jaxpr
def with_draws_joined(jaxpr: Jaxpr) -> Jaxpr | None:
    """The equations go in order of level, which is the most draws in a chain that leads to one."""
    level_of: dict[Var, int] = {}
    others, draws = collections.defaultdict(list), collections.defaultdict(list)
    for equation in jaxpr.eqns:
        level = max((level_of.get(x, 0) for x in variables(equation.invars)), default=0)
        if is_draw(equation):
            draws[level, _sampler(equation)].append(equation)
            level_of |= dict.fromkeys(_outputs(equation, True), level + 1)
            params = equation.params | {"jaxpr": edited(called(equation), _only_the_state)}
            equation = equation.replace(outvars=_outputs(equation, False), params=params)
        level_of |= dict.fromkeys(equation.outvars, level)
        others[level].append(equation)
    if not any(map(_are_enough, draws.values())):
        return None
    for (level, _), own in draws.items():
        others[level].append(_joined(own))
    return jaxpr.replace(eqns=[x for level in sorted(others) for x in others[level]])


def _is_same(values: tuple[Any, ...]) -> bool:
    if all(isinstance(x, np.ndarray) for x in values):
        return len({x.tobytes() for x in values}) == 1
    return all(x is values[0] for x in values)


def run_rolled(
    apply: Callable[[JaxprEqn, list[Any]], list[Any]],
    spread: Callable[[Any, Any], Any],
    equation: JaxprEqn,
    inputs: list[Any],
) -> list[Any]:
    """`apply` runs a draw in lanes, and `spread` gives lanes to the value of a variable."""
    draws, given = equation.params["draws"], iter(inputs)
    first, operands = draws[0], [[next(given) for _ in draw.invars] for draw in draws]

    def drawn(own: list[Any]) -> list[Any]:
        pairs = zip(apply(first, own), random_outputs(_sampler(first)), strict=True)
        return [x for x, is_random in pairs if is_random]

    def may_share_a_loop(own: list[Any]) -> bool:
        """A long sampler makes a table for parameters that all lanes share, before the kernel."""
        pairs = zip(own, first.invars, strict=True)
        words = {x.dtype == np.uint32 for x, variable in pairs if x.ndim > variable.aval.ndim}
        return True in words and (False in words or not _is_long(_sampler(first)))

    chosen = [i for i, own in enumerate(operands) if may_share_a_loop(own)]
    columns = list(zip(*(operands[i] for i in chosen), strict=True))
    differing = {i: (x, first.invars[i]) for i, x in enumerate(columns) if not _is_same(x)}
    is_small = all(size_of(variable) <= _SMALL for _, variable in differing.values())
    found = {}
    if differing and is_small and _are_enough([first] * len(chosen)):
        stacked = {
            i: jnp.stack([spread(x, variable) for x in xs] if len({x.ndim for x in xs}) > 1 else xs)
            for i, (xs, variable) in differing.items()
        }
        results = lax.map(
            lambda own: drawn([own.get(i, x[0]) for i, x in enumerate(columns)]), stacked
        )
        found = {
            i: [lax.index_in_dim(x, k, 0, False) for x in results] for k, i in enumerate(chosen)
        }
    return [x for i, own in enumerate(operands) for x in found.get(i) or drawn(own)]
