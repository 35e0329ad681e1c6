"""The normal law, by inversion with a rational fit of its quantile."""

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._special import normal as standard_normal
from ..generators._state import State
from ._definition import LOCATION_SCALE, Law, moved_and_scaled
from ._drawing import Draws

NORMAL = Law(
    standard=standard_normal.quantile,
    quantile=moved_and_scaled,
    rules=LOCATION_SCALE,
    reference=lambda stats, loc, scale: stats.norm(loc, scale),
)


def normal(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the normal distribution.

    The density is proportional to `exp(-z**2 / 2)`, where `z = (x - loc) / scale`. Draws reach 9
    standard deviations, in float32 too.

    Every sampler treats its arguments as this one does. Parameters are numbers or arrays that
    broadcast together, and they may be traced.

    This is NumPy's `normal(loc, scale)` and SciPy's `norm(loc, scale)`. The method is inversion,
    with a rational fit of the quantile function.

    Args:
        state: The generator's state. The same state gives the same draws, so keep the one that is
            returned.
        loc: The mean.
        scale: The standard deviation, which is not negative.
        shape: The shape of the draws, as an integer or a tuple. The parameters must broadcast to
            it. By default it is their broadcast shape.
        dtype: The dtype of the draws. By default it is float32, or float64 in x64 mode. bfloat16
            and float16 draws are float32 ones, rounded.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range, or the shapes do not fit. A traced
            parameter that is outside its range gives NaN in just its own draws, or the least
            integer or False, and an error under `checkify`.
        TypeError: If an argument is of the wrong kind, such as a JAX key for `state`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.normal(js.seed(0), 100.0, 10.0, shape=10_000)
        >>> round(float(x.mean()))
        100
    """
    return NORMAL.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the normal distribution.

    Both tails keep their relative accuracy. `jaxsim.normal` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        loc: The mean.
        scale: The standard deviation, which is not negative.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.normal(1e-15)), 4)
        -7.9413
    """
    return NORMAL.transform(u, loc=loc, scale=scale)
