"""Checking requests for derivatives, and guarding against those that would come out wrong."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._core import checks
from .._core.tracing import traced
from .._core.warning import warn
from .._programs.dataflow import outputs_depending_on
from .._programs.differentiability import discrete_draws_reached
from .._programs.program import Program
from ..generators._state import State
from ._arguments import as_array

PATHWISE = "pathwise"
_STEP = 0.01
_ADVICE = "Put the parameter in params and name it in derivatives=[...] to get the right one"


def may_be_differentiated(value: Any) -> bool:
    is_array = traced(value) and not isinstance(value, jax.Ref)
    return is_array and jnp.issubdtype(value.dtype, jnp.inexact)


def without_gradient(x: Any) -> Any:
    return lax.stop_gradient(x) if may_be_differentiated(x) else x


def _watching(state: State, values: list[Array], react: Callable[[list[int]], None]) -> State:
    """`state`, which has `react` called with the places of the `values` that are differentiated.

    That may happen long after this call, when an enclosing jit is differentiated.
    """
    if not values:
        return state

    @jax.custom_jvp
    def watch(values: list[Array]) -> Array:
        return jnp.asarray(True)

    def watch_jvp(primals: Any, tangents: Any) -> Any:
        if places := [i for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)]:
            react(places)
        result = watch(*primals)
        return result, zero_from_primal(result, symbolic_zeros=True)

    watch.defjvp(watch_jvp, symbolic_zeros=True)
    return state.replace(valid=state.valid & watch(values))


def warning_of_discrete_draws(state: State, replica: Program, inputs: list[Any]) -> State:
    """`state`, which warns if a derivative reaches a discrete draw of the program `replica`.

    `inputs` are the program's inputs after the state.
    """
    reached = discrete_draws_reached(replica)
    reached = reached[: len(replica.constants)] + reached[len(reached) - len(inputs) :]
    pairs = zip([*replica.constants, *inputs], reached, strict=True)
    reaching = [(x, samplers) for x, samplers in pairs if samplers and may_be_differentiated(x)]
    samplers = [names for _, names in reaching]

    def react(places: list[int]) -> None:
        names = ", ".join(sorted(set().union(*(samplers[i] for i in places))))
        warn(
            f"what is differentiated reaches a discrete draw ({names}). The derivative misses how "
            f"that draw's distribution moves, so it is wrong. {_ADVICE}, or pass it through "
            "jax.lax.stop_gradient if that is intended"
        )

    return _watching(state, [x for x, _ in reaching], react)


def refusing_derivatives(state: State, values: list[Any], message: str) -> State:
    """`state`, which raises with this `message` if any of the `values` is differentiated."""

    def react(places: list[int]) -> None:
        raise ValueError(message)

    return _watching(state, list(filter(may_be_differentiated, values)), react)


def refusing_through_stops(state: State, values: list[Any], rule: str) -> State:
    """For the `values` that decide when `until` or `clock`, which is the `rule`, ends a replica."""
    message = (
        f"simulate with {rule} has no derivative in what start, step or {rule} depend on: it "
        f"would miss how the stopping time moves. {_ADVICE}"
    )
    return refusing_derivatives(state, values, message)


def requested_steps(derivatives: Any) -> dict[Any, Any]:
    """For each name in the user's `derivatives`: its step, None for the default, or PATHWISE."""
    if derivatives is None:
        return {}
    if isinstance(derivatives, str | list | tuple):
        return dict.fromkeys([derivatives] if isinstance(derivatives, str) else derivatives)
    if not isinstance(derivatives, Mapping):
        raise TypeError(f"derivatives must be a list of names or a dict, got {derivatives!r}")
    steps: dict[Any, Any] = {}
    for name, step in derivatives.items():
        if isinstance(step, str | bool):
            if step != PATHWISE:
                raise ValueError(
                    f'derivatives[{name!r}] must be a step or "pathwise", got {step!r}'
                )
            steps[name] = PATHWISE
        else:
            steps[name] = None if step is None else as_array(f"derivatives[{name!r}]", step)
    return steps


def difference_ends(name: Any, values: Any, step: Any) -> tuple[Any, Any]:
    """`values` plus and minus their `step`. The first axis of `values` is the sweep's."""
    xp: Any = jnp if traced((values, step)) else np
    label = checks.verbatim(repr(name))
    if step is None:
        step = abs(values) * values.dtype.type(_STEP)
        message = f"the default step for {label} is 1% of its value, which is {{value}}; give a "
        message += f"step of its own, as in derivatives={{{{{label}: 0.01}}}}"
    else:
        try:
            step = xp.broadcast_to(step, values.shape).astype(values.dtype)
        except ValueError:
            shapes = f"{step.shape}, which does not broadcast to {values.shape[1:]}"
            raise ValueError(f"the step for {name!r} has the shape {shapes}") from None
        message = (
            f"the step for {label} must be positive and finite, and change its value {{value}}"
        )
    with np.errstate(all="ignore"):
        upper, lower = values + step, values - step
        fine = (upper > values) & (lower < values) & (abs(step) < np.inf)
    checks.require(fine, message, value=values)
    # A width of zero makes the derivative NaN, where a traced step is bad.
    return xp.where(fine, upper, values), xp.where(fine, lower, values)


def check_pathwise(replica: Program, inputs: int, name: Any, stops: bool) -> None:
    """Refuse a pathwise derivative in the input of `replica` that is so many from the last."""
    advice = f"Use differences, as in derivatives=[{name!r}]"
    if stops:
        raise ValueError(
            f"a pathwise derivative would miss how until or clock moves the stopping time. {advice}"
        )
    if samplers := discrete_draws_reached(replica)[-inputs]:
        raise ValueError(
            f"{name!r} reaches a discrete draw ({', '.join(sorted(samplers))}), so it has no "
            f"pathwise derivative. {advice}"
        )
    reached = outputs_depending_on(replica, slice(-inputs, 1 - inputs or None))
    for (at, leaf), depends in zip(
        jax.tree.leaves_with_path(replica.example), reached, strict=True
    ):
        if depends and not checks.is_float(leaf.dtype):
            raise ValueError(
                f"the result{jax.tree_util.keystr(at)} is discrete ({leaf.dtype}), so it has no "
                f"pathwise derivative in {name!r}. {advice}"
            )
