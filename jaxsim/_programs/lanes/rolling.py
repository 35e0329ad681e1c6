"""The pass that puts like draws into one loop, so that their sampler is compiled once.

XLA compiles a function again at each call. Draws can share a loop if none needs the value of
another, since the state that each leaves is only a counter, which is worked out ahead of them.
"""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var
from jax.extend.core.primitives import closed_call_p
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
from ..draws import inputs_of_words, is_draw, random_outputs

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
def _only_the_state(sampler: Jaxpr) -> tuple[Jaxpr, list[bool]]:
    """Without its random results, and which of its inputs it then needs."""
    return partial_eval.dce_jaxpr(sampler, [not x for x in random_outputs(sampler)])


def _outputs(draw: JaxprEqn, are_random: bool) -> list[Any]:
    pairs = zip(draw.outvars, random_outputs(_sampler(draw)), strict=True)
    return [x for x, is_random in pairs if is_random == are_random]


def _joined(draws: list[JaxprEqn]) -> JaxprEqn:
    inputs = [x for draw in draws for x in draw.invars]
    outputs = [x for draw in draws for x in _outputs(draw, True)]
    return draws[0].replace(inputs, outputs, rolled_p, {"draws": draws})


def _like_draws(jaxpr: Jaxpr) -> list[list[JaxprEqn]]:
    """Sets of draws of one sampler. Equally long chains of its draws lead to those of a set."""
    chains: dict[Var, collections.Counter[Jaxpr]] = {}
    found = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        chain, outputs = collections.Counter[Jaxpr](), equation.outvars
        for x in variables(equation.invars):
            chain |= chains.get(x, chain)
        if is_draw(equation):
            found[sampler := _sampler(equation), chain[sampler]].append(equation)
            chain[sampler] += 1
            outputs = _outputs(equation, True)
        chains |= dict.fromkeys(outputs, chain)
    return list(found.values())


def _moving_the_state(draw: JaxprEqn) -> JaxprEqn:
    jaxpr, are_needed = _only_the_state(_sampler(draw))
    inputs = list(itertools.compress(draw.invars, are_needed))
    params = {"call_jaxpr": edited(called(draw), lambda _: jaxpr)}
    return draw.replace(inputs, _outputs(draw, False), closed_call_p, params)


@once_per_jaxpr
def with_draws_joined(jaxpr: Jaxpr) -> Jaxpr | None:
    """The equations in an order that brings like draws together, or None if too few are alike."""
    # A newer JAX counts a jaxpr's constants among its inputs, so one that has any is left alone.
    like = (x for x in _like_draws(jaxpr) if not opened(called(x[0]))[1])
    if not (sets := list(filter(_are_enough, like))):
        return None
    joined = {id(draw) for own in sets for draw in own}
    waiting = [_moving_the_state(x) if id(x) in joined else x for x in jaxpr.eqns]
    known, ordered = {*jaxpr.constvars, *jaxpr.invars}, []

    def is_ready(equation: JaxprEqn) -> bool:
        return known.issuperset(variables(equation.invars))

    def has_taken(equation: JaxprEqn) -> bool:
        if ready := is_ready(equation):
            ordered.append(equation)
            known.update(equation.outvars)
        return ready

    while (waiting := [x for x in waiting if not has_taken(x)]) or sets:
        # If two sets wait for each other, the part of one that is ready goes first.
        own = next((x for x in sets if all(map(is_ready, x))), None)
        own = own or next(x for x in sets if any(map(is_ready, x)))
        ready, rest = ([x for x in own if is_ready(x) == side] for side in (True, False))
        has_taken(_joined(ready))
        sets = [x for x in sets if x is not own] + [rest] * bool(rest)
    return jaxpr.replace(eqns=ordered)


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

    state = inputs_of_words(_sampler(first))

    def drawn(own: list[Any]) -> list[Any]:
        pairs = zip(apply(first, own), random_outputs(_sampler(first)), strict=True)
        return [x for x, is_random in pairs if is_random]

    def may_share_a_loop(own: list[Any]) -> bool:
        """A long sampler makes a table for parameters that all lanes share, before the kernel."""
        varying = {i for i, x in enumerate(own) if x.ndim > first.invars[i].aval.ndim}
        # Without lanes in its words, a draw might gain them from another's parameters.
        return bool(varying & state and (varying - state or not _is_long(_sampler(first))))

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
