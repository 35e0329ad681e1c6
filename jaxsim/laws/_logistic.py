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
    """F(x) = 1 / (1 + exp(-(x - loc) / scale))."""
    return LOGISTIC.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc + scale log(u / (1 - u))."""
    return LOGISTIC.transform(u, loc=loc, scale=scale)
