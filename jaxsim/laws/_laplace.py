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
    """Density proportional to exp(-|x - loc| / scale)."""
    return LAPLACE.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc + scale log(2u) below the median, and its mirror image above."""
    return LAPLACE.transform(u, loc=loc, scale=scale)
