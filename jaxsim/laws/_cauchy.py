"""The Cauchy law, by inversion: x = loc + scale tan(pi (u - 1/2))."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._special.elementary import signed
from ..generators._state import State
from ._definition import LOCATION_SCALE, Law
from ._drawing import Draws


def quantile(folded: Array, loc: Array, scale: Array) -> Array:
    # The tangent's argument stays below pi / 4, away from the pole.
    tail = abs(folded)
    tangent = jnp.tan(math.pi * jnp.where(tail < 0.25, tail, 0.5 - tail))
    size = jnp.where(tail < 0.25, 1 / jnp.where(tail < 0.25, tangent, 1), tangent)
    return loc + scale * signed(folded, size)


CAUCHY = Law(
    quantile=quantile,
    rules=LOCATION_SCALE,
    reference=lambda stats, loc, scale: stats.cauchy(loc, scale),
)


def cauchy(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density proportional to 1 / (1 + z**2), for z = (x - loc) / scale."""
    return CAUCHY.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc + scale tan(pi (u - 1/2))."""
    return CAUCHY.transform(u, loc=loc, scale=scale)
