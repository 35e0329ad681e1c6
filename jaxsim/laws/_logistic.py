"""The logistic law, by inversion: x = loc + scale log(u / (1 - u))."""

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._special.elementary import log1p, signed
from ..generators._state import State
from ._definition import LOCATION_SCALE, Law
from ._drawing import Draws


def quantile(folded: Array, loc: Array, scale: Array) -> Array:
    tail = abs(folded)
    return loc + scale * signed(folded, log1p((1 - 2 * tail) / tail))


LOGISTIC = Law(
    quantile=quantile,
    rules=LOCATION_SCALE,
    reference=lambda stats, loc, scale: stats.logistic(loc, scale),
)


def logistic(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the logistic distribution.

    The cdf is `1 / (1 + exp(-z))`, where `z = (x - loc) / scale`.

    This is NumPy's `logistic(loc, scale)` and SciPy's `logistic(loc, scale)`. The method is
    inversion.

    Args:
        state: The generator's state.
        loc: The mean.
        scale: The scale, which is not negative.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.logistic(js.seed(0), 3.0, 0.5, shape=10_000)
        >>> round(float(x.mean()), 1)
        3.0
    """
    return LOGISTIC.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the logistic distribution.

    It is `loc + scale * log(u / (1 - u))`. `jaxsim.logistic` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        loc: The mean.
        scale: The scale, which is not negative.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.logistic(0.75)), 4)
        1.0986
    """
    return LOGISTIC.transform(u, loc=loc, scale=scale)
