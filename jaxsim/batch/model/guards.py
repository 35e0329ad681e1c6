"""Checking requests for derivatives, and guarding against those that would come out wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..._core import checks
from ..._core.warning import warn
from ..._programs.dataflow import outputs_depending_on
from ..._programs.differentiability import discrete_draws_reached
from ..._programs.program import Program
from ...generators._state import State
from ..arguments.derivatives import may_be_differentiated

_ADVICE = "Put the parameter in params and name it in derivatives=[...] to get the right one"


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
