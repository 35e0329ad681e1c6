"""The Laplace law, by inversion: each tail is exp(-|x - loc| / scale) / 2."""

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._special.elementary import log, signed
from ..generators._state import State
from ._definition import LOCATION_SCALE, Law, moved_and_scaled
from ._drawing import Draws


def standard(folded: Array) -> Array:
    return signed(folded, -log(2 * abs(folded)))


LAPLACE = Law(
    standard=standard,
    quantile=moved_and_scaled,
    rules=LOCATION_SCALE,
    reference=lambda stats, loc, scale: stats.laplace(loc, scale),
)


def laplace(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the Laplace, or double exponential, distribution.

    The density is proportional to `exp(-abs(z))`, where `z = (x - loc) / scale`.

    This is NumPy's `laplace(loc, scale)` and SciPy's `laplace(loc, scale)`. The method is
    inversion.

    Args:
        state: The generator's state.
        loc: The mean.
        scale: The mean distance from `loc`.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.laplace(js.seed(0), 3.0, 0.5, shape=10_000)
        >>> round(float(x.mean()), 1)
        3.0
    """
    return LAPLACE.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the Laplace distribution.

    It is `loc + scale * log(2 * u)` below the median, and the mirror image of that above.
    `jaxsim.laplace` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        loc: The mean.
        scale: The mean distance from `loc`.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.laplace(0.25)), 4)
        -0.6931
    """
    return LAPLACE.transform(u, loc=loc, scale=scale)
