"""The one path from a state and checked parameters to draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.control import compiled
from .._core.parameters import Parameters
from ..generators._bits import Bits
from ..generators._state import State, check_state
from ..transforms._law import Law, check_fit, finish

Draws = tuple[State, Array]


def sample(
    state: State,
    kernel: Callable[..., Array],
    parameters: Parameters,
    shape: checks.Shape | None,
    dtype: np.dtype,
    *,
    width: int | None = None,
    bounded: bool = False,
) -> Draws:
    """Call `kernel(bits, dtype, **parameters)`, compiled, and mark the draws that are invalid.

    Each draw gets one uniform, or `width` of them on a last axis. A `bounded` kernel gives
    results in `dtype` that cannot overflow.
    """
    check_state(state)
    shape = checks.shape(shape, parameters.shape, width or 1)
    values, ok = parameters.aligned(len(shape))
    uniforms = shape if width is None else (*shape, width)
    state, draws, fits = _sample(state, values, ok, kernel, uniforms, dtype, bounded)
    check_fit(fits, dtype)
    return state, draws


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


@dataclasses.dataclass(frozen=True)
class _Inversion:
    quantile: Callable[..., Array]
    precision: np.dtype
    open_below: bool

    def __call__(self, bits: Bits, dtype: np.dtype, **values: Array) -> Array:
        fold = positive if self.open_below else Bits.folded
        return self.quantile(fold(bits, self.precision), **values)


def invert(state: State, law: Law, shape: checks.Shape | None) -> Draws:
    kernel = _Inversion(law.quantile, law.parameters.dtype, law.open_below)
    return sample(state, kernel, law.parameters, shape, law.dtype)
