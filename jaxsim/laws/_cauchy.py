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
    """Draw from the Cauchy distribution.

    The density is proportional to `1 / (1 + z**2)`, where `z = (x - loc) / scale`.

    This is NumPy's `loc + scale * standard_cauchy()` and SciPy's `cauchy(loc, scale)`. The method
    is inversion.

    Args:
        state: The generator's state.
        loc: The median.
        scale: Half the distance between the quartiles.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.cauchy(js.seed(0), shape=10_000)
        >>> round(float((abs(x) < 1).mean()), 1)
        0.5
    """
    return CAUCHY.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the Cauchy distribution.

    It is `loc + scale * tan(pi * (u - 1/2))`. `jaxsim.cauchy` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        loc: The median.
        scale: Half the distance between the quartiles.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.cauchy(0.75)), 4)
        1.0
    """
    return CAUCHY.transform(u, loc=loc, scale=scale)
