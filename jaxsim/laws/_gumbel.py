"""The Gumbel law, by inversion: F(x) = exp(-exp(-(x - loc) / scale))."""

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._special.elementary import hazard, log
from ..generators._state import State
from ._definition import LOCATION_SCALE, Law, moved_and_scaled
from ._drawing import Draws


def standard(folded: Array) -> Array:
    return -log(hazard(-folded))


GUMBEL = Law(
    standard=standard,
    quantile=moved_and_scaled,
    rules=LOCATION_SCALE,
    reference=lambda stats, loc, scale: stats.gumbel_r(loc, scale),
)


def gumbel(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the Gumbel distribution, which is that of maxima.

    The cdf is `exp(-exp(-z))`, where `z = (x - loc) / scale`.

    This is NumPy's `gumbel(loc, scale)` and SciPy's `gumbel_r(loc, scale)`. The method is
    inversion.

    Args:
        state: The generator's state.
        loc: The mode.
        scale: The scale, which is not negative.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.gumbel(js.seed(0), 0.0, 0.5, shape=10_000)
        >>> round(float(x.mean()), 1)
        0.3
    """
    return GUMBEL.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the Gumbel distribution.

    It is `loc - scale * log(-log(u))`. `jaxsim.gumbel` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        loc: The mode.
        scale: The scale, which is not negative.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.gumbel(0.5)), 4)
        0.3665
    """
    return GUMBEL.transform(u, loc=loc, scale=scale)
