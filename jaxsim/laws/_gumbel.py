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
    """The law of maxima: F(x) = exp(-exp(-(x - loc) / scale))."""
    return GUMBEL.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc - scale log(-log(u))."""
    return GUMBEL.transform(u, loc=loc, scale=scale)
