"""The Weibull law, by inversion: 1 - F(x) = exp(-(x / scale)**concentration)."""

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE, POSITIVE_OR_INFINITE
from .._special.elementary import capped_exp, hazard, log
from ..generators._state import State
from ._definition import Law, above_zero
from ._drawing import Draws


def quantile(exponential: Array, concentration: Array, scale: Array) -> Array:
    return scale * capped_exp(log(exponential) / concentration)


WEIBULL = Law(
    standard=hazard,
    quantile=quantile,
    rules={"concentration": POSITIVE_OR_INFINITE, "scale": NON_NEGATIVE},
    support=above_zero,
    reference=lambda stats, concentration, scale: stats.weibull_min(concentration, 0, scale),
)


def weibull(
    state: State,
    concentration: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the Weibull distribution.

    `P(X > x) = exp(-(x / scale)**concentration)` for `x >= 0`.

    This is NumPy's `scale * weibull(concentration)` and SciPy's `weibull_min(concentration, 0,
    scale)`. The method is inversion.

    Args:
        state: The generator's state.
        concentration: The shape parameter.
        scale: The scale, which is not negative.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.weibull(js.seed(0), 2.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        0.9
    """
    return WEIBULL.sample(state, shape, dtype, concentration=concentration, scale=scale)


def transform(u: ArrayLike, concentration: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the Weibull distribution.

    It is `scale * (-log(1 - u))**(1 / concentration)`. `jaxsim.weibull` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        concentration: The shape parameter.
        scale: The scale, which is not negative.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.weibull(0.5, 2.0)), 4)
        0.8326
    """
    return WEIBULL.transform(u, concentration=concentration, scale=scale)
