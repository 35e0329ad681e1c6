"""The one path from a state and checked parameters to draws."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.checks import largest_count
from .._core.parameters import Parameters
from .._execution.compiling import compiled
from ..generators._bits import Bits
from ..generators._state import State, check_state

Draws = tuple[State, Array]


def saturate(values: Array) -> Array:
    """A float past the format's range becomes its largest value."""
    limit = np.finfo(values.dtype).max
    return jnp.clip(values, -limit, limit)


def finish(values: Array, dtype: np.dtype, ok: Any) -> tuple[Array, Array | None]:
    """Draws in `dtype`, marked where not `ok`; for counts, also where they fit."""
    if checks.is_float(dtype):
        return checks.mark(saturate(values), ok), None
    fits = values <= np.array(largest_count(dtype), values.dtype)
    return checks.mark(checks.mark(values.astype(dtype), fits), ok), fits


def check_fit(draws: Array, fits: Array | None) -> Array:
    if fits is None:
        return draws
    message = f"a count passed {largest_count(draws.dtype)}, the most that {draws.dtype} holds here"
    ok = checks.require(fits, message + "; use dtype=int64 in x64 mode")
    return draws if ok is True else checks.mark(draws, ok)


def sample(
    state: State,
    kernel: Callable[..., Array],
    parameters: Parameters,
    shape: checks.Shape | None,
    dtype: np.dtype,
    *,
    bounded: bool = False,
) -> Draws:
    """Call `kernel(bits, dtype, **parameters)`, compiled, and mark the draws that are invalid.

    Each draw gets one uniform, or one for each of its components. A `bounded` kernel gives
    results in `dtype` that cannot overflow.
    """
    check_state(state)
    shape = checks.shape(shape, parameters.shape, math.prod(parameters.event))
    values, ok = parameters.aligned(len(shape))
    uniforms = shape + parameters.event
    state, draws, fits = _sample(state, values, ok, kernel, uniforms, dtype, bounded)
    return state, check_fit(draws, fits)


@compiled("kernel", "uniforms", "dtype", "bounded")
def _sample(
    state: State,
    values: dict[str, Any],
    ok: Array,
    kernel: Callable[..., Array],
    uniforms: tuple[int, ...],
    dtype: np.dtype,
    bounded: bool,
) -> tuple[State, Array, Array | None]:
    state, bits = state.draw(uniforms)
    draws, ok = kernel(bits, dtype, **values), ok & state.valid
    if bounded:
        return state, checks.mark(draws, ok), None
    return state, *finish(draws, dtype, ok)


def positive(bits: Bits, dtype: np.dtype) -> Array:
    """Folded uniforms with 0 moved up by half of the generator's step."""
    folded = bits.folded(dtype)
    return jnp.where(folded == 0, 0.5 / bits.resolution, folded)
