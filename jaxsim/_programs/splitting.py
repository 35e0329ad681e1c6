"""Splitting a step into its draws, which depend on the state alone, and the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

from .structure import bind


class Split(NamedTuple):
    """`draw(state)` gives the next state and the draws. `rest(draws, *others)` gives the result."""

    draw: Callable[[Any], tuple[Any, list[Any]]]
    rest: Callable[..., Any]


def _variables(atoms: Any) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _read(values: dict[Any, Any], atoms: Any) -> list[Any]:
    return [x.val if isinstance(x, Literal) else values[x] for x in atoms]


def _evaluate(equations: list[Any], values: dict[Any, Any]) -> dict[Any, Any]:
    for equation in equations:
        with equation.ctx.manager:
            results = bind(equation, _read(values, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return values


def split_draws(step: Callable[..., tuple[Any, Any]], state: Any, *others: Any) -> Split | None:
    """Split `step(state, *others) -> (state, result)`, unless a draw depends on the `others`."""
    closed, example = jax.make_jaxpr(lambda *x: step(*x), return_shape=True)(state, *others)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(state))
    inputs = jaxpr.invars[len(jaxpr.invars) - len(jax.tree.leaves((state, others))) :]
    drawn, late = set(inputs[:count]), set(inputs[count:])
    fixed, drawing, remaining = [], [], []
    for equation in jaxpr.eqns:
        if equation.effects or late.intersection(_variables(equation.invars)):
            remaining.append(equation)
            late.update(equation.outvars)
        elif drawn.intersection(_variables(equation.invars)):
            drawing.append(equation)
            drawn.update(equation.outvars)
        else:
            fixed.append(equation)
    if not drawing or late.intersection(_variables(jaxpr.outvars[:count])):
        return None
    read = [*(x for equation in remaining for x in equation.invars), *jaxpr.outvars[count:]]
    passed = [x for x in dict.fromkeys(_variables(read)) if x in drawn]
    known = _evaluate(fixed, dict(zip(jaxpr.constvars, closed.consts, strict=True)))

    def draw(state: Any) -> tuple[Any, list[Any]]:
        given = zip(inputs, jax.tree.leaves(state), strict=False)
        values = _evaluate(drawing, known | dict(given))
        after = jax.tree.unflatten(jax.tree.structure(state), _read(values, jaxpr.outvars[:count]))
        return after, _read(values, passed)

    def rest(draws: list[Any], *others: Any) -> Any:
        given = zip([*passed, *inputs[count:]], [*draws, *jax.tree.leaves(others)], strict=True)
        results = _read(_evaluate(remaining, known | dict(given)), jaxpr.outvars[count:])
        return jax.tree.unflatten(jax.tree.structure(example[1]), results)

    return Split(draw, rest)
