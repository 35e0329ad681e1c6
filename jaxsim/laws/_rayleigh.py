"""The length of a normal vector: Rayleigh's law in the plane and Maxwell's in space."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE
from .._special import normal
from .._special.elementary import hazard
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law, above_zero
from ._drawing import Draws, positive


def quantile(exponential: Array, scale: Array) -> Array:
    return scale * jnp.sqrt(2 * exponential)


def _maxwell(bits: Bits, dtype: np.dtype, scale: Array) -> Array:
    bits, other = bits.pair()
    z = normal.quantile(positive(other, dtype))
    return scale * jnp.sqrt(2 * hazard(positive(bits, dtype)) + z * z)


RAYLEIGH = Law(
    standard=hazard,
    quantile=quantile,
    rules={"scale": NON_NEGATIVE},
    support=above_zero,
    reference=lambda stats, scale: stats.rayleigh(0, scale),
)
MAXWELL = Law(
    from_bits=_maxwell,
    rules={"scale": NON_NEGATIVE},
    support=above_zero,
    reference=lambda stats, scale: stats.maxwell(0, scale),
)


def rayleigh(
    state: State,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """P(X > x) = exp(-(x / scale)**2 / 2)."""
    return RAYLEIGH.sample(state, shape, dtype, scale=scale)


def maxwell(
    state: State,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density proportional to x**2 exp(-(x / scale)**2 / 2)."""
    return MAXWELL.sample(state, shape, dtype, scale=scale)


def transform(u: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """scale sqrt(-2 log(1 - u))."""
    return RAYLEIGH.transform(u, scale=scale)
