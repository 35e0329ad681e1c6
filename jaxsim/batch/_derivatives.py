"""Warning of, or refusing, derivatives that automatic differentiation would get wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._core.tracing import traced
from .._core.warning import warn
from .._programs.dataflow import discrete_draws_reached
from .._programs.program import Program
from ..generators._state import State


def may_be_differentiated(value: Any) -> bool:
    is_array = traced(value) and not isinstance(value, jax.Ref)
    return is_array and jnp.issubdtype(value.dtype, jnp.inexact)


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


def warning_of_discrete_draws(state: State, replica: Program) -> State:
    """`state`, which warns if a derivative reaches a discrete draw of the program `replica`."""
    pairs = zip(replica.constants, discrete_draws_reached(replica), strict=True)
    reaching = [(x, samplers) for x, samplers in pairs if samplers and may_be_differentiated(x)]
    samplers = [names for _, names in reaching]

    def react(places: list[int]) -> None:
        names = ", ".join(sorted(set().union(*(samplers[i] for i in places))))
        warn(
            f"what is differentiated reaches a discrete draw ({names}). The derivative misses how "
            "that draw's distribution moves, so it is wrong. Take differences of runs from one "
            "state, or pass the parameter through jax.lax.stop_gradient if that is intended"
        )

    return _watching(state, [x for x, _ in reaching], react)


def refusing_derivatives(state: State, *programs: Program) -> State:
    """`state`, which raises if anything that `programs` close over is differentiated."""

    def react(places: list[int]) -> None:
        raise ValueError(
            "simulate with until has no derivative in what start, step or until depend on: it "
            "would miss how the stopping time moves. Take differences of runs from one state"
        )

    constants = [x for program in programs for x in program.arrays if may_be_differentiated(x)]
    return _watching(state, constants, react)
