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
    """Draw from the Rayleigh distribution.

    `P(X > x) = exp(-(x / scale)**2 / 2)`. It is the length of a normal vector in the plane.

    This is NumPy's `rayleigh(scale)` and SciPy's `rayleigh(0, scale)`. The method is inversion.

    Args:
        state: The generator's state.
        scale: The standard deviation of each component, which is also the mode.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.rayleigh(js.seed(0), 2.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        2.5
    """
    return RAYLEIGH.sample(state, shape, dtype, scale=scale)


def maxwell(
    state: State,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the Maxwell distribution.

    The density is proportional to `x**2 * exp(-(x / scale)**2 / 2)`. It is the length of a normal
    vector in three dimensions.

    This is SciPy's `maxwell(0, scale)`. A draw joins a Rayleigh draw and a normal one.

    Args:
        state: The generator's state.
        scale: The standard deviation of each component.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.maxwell(js.seed(0), shape=10_000)
        >>> round(float(x.mean()), 1)
        1.6
    """
    return MAXWELL.sample(state, shape, dtype, scale=scale)


def transform(u: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the Rayleigh distribution.

    It is `scale * sqrt(-2 * log(1 - u))`. `jaxsim.rayleigh` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        scale: The standard deviation of each component, which is also the mode.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.rayleigh(0.5)), 4)
        1.1774
    """
    return RAYLEIGH.transform(u, scale=scale)
