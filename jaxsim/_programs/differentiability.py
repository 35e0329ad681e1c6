"""Where automatic differentiation of a traced program misses part of the derivative."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from .._core.discreteness import discrete_p
from .._core.reporting import check_p, is_internal
from .._execution.structure import bind, equations, inner_equations
from .dataflow import COMPUTED, NO_LABELS, Labels, is_nested, labels_of_outputs, propagate
from .program import Program

_MOVING, _HELD = "moving", "held"


def _has_derivative(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _marks(found: Any) -> list[Any]:
    return [equation.params for equation in found if equation.primitive is discrete_p]


def _reached_by_its_rule(call: Any, place: int) -> set[str]:
    """The discrete samplers that a call's own rule differentiates, in its input at this `place`.

    A rule may account for its draws, as a score function does. Or it may only differentiate the
    function in another way, as a checkpointed loop does. Tracing it tells the two apart.
    """
    if not (before := _marks(inner_equations(call))):
        return set()

    def derivative(inputs: list[Any]) -> Any:
        def results(x: Any) -> list[Any]:
            found = bind(call, [*inputs[:place], x, *inputs[place + 1 :]])
            return [y for y, own in zip(found, call.outvars, strict=True) if _has_derivative(own)]

        if call.primitive.name == "custom_jvp_call":
            return jax.jvp(results, [inputs[place]], [inputs[place]])
        found, pull_back = jax.vjp(results, inputs[place])
        return pull_back(found)

    # A rule may refuse this derivative. If the user asks for it, JAX will say so.
    with contextlib.suppress(Exception):
        after = _marks(equations(jax.make_jaxpr(derivative)([x.aval for x in call.invars]).jaxpr))
        least = min(mark["derivatives"] for mark in before)
        return {mark["sampler"] for mark in after if mark["derivatives"] > least}
    return set()


def discrete_draws_reached(program: Program) -> list[set[str]]:
    """For each constant and then each input, the discrete samplers that its derivative reaches."""
    jaxpr = program.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars]
    reached: list[set[str]] = [set() for _ in variables]

    def rule(equation: Any, inputs: list[Labels]) -> list[Labels] | None:
        name, sources = equation.primitive.name, NO_LABELS.union(*inputs) - COMPUTED
        if equation.primitive is discrete_p:
            for source in sources:
                reached[source].add(equation.params["sampler"])
        if name in ("custom_jvp_call", "custom_vjp_call"):
            for place, labels in enumerate(x - COMPUTED for x in inputs):
                samplers = _reached_by_its_rule(equation, place) if labels else set()
                for source in labels:
                    reached[source] |= samplers
        elif sources and is_nested(equation):
            return None
        return [
            sources if name != "stop_gradient" and _has_derivative(x) else NO_LABELS
            for x in equation.outvars
        ]

    sources = [frozenset([i] if _has_derivative(x) else []) for i, x in enumerate(variables)]
    propagate(jaxpr, sources, rule)
    return reached


def is_held_on_purpose(program: Program, place: int) -> bool:
    """Whether the input at this `place` reaches an output through the user's `stop_gradient`."""

    def rule(equation: Any, inputs: list[Labels]) -> list[Labels] | None:
        labels = NO_LABELS.union(*inputs)
        if equation.primitive is check_p:  # its other inputs are only for the message
            return inputs[:1]
        if equation.primitive.name == "stop_gradient" and _MOVING in labels:
            labels |= {_HELD}
        elif is_nested(equation) and not is_internal(equation):
            return None
        return [labels] * len(equation.outvars)

    inputs = [NO_LABELS] * len(program.jaxpr.invars)
    inputs[place] = frozenset([_MOVING])
    return any(_HELD in labels for labels in labels_of_outputs(program.jaxpr, inputs, rule))
