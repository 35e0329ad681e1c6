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
    """Mean `loc` and standard deviation `scale`. Draws reach 9 deviations, in float32 too.

    >>> import jaxsim as js
    >>> state, x = js.normal(js.seed(0), 100.0, 10.0, shape=(10_000,))
    >>> round(float(x.mean())), round(float(x.std()))
    (100, 10)
    """
    return NORMAL.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The normal quantile.

    >>> import jaxsim as js
    >>> round(float(js.transforms.normal(1e-15)), 4)
    -7.9413
    """
    return NORMAL.transform(u, loc=loc, scale=scale)
