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
    """P(X > x) = exp(-(x / scale)**concentration)."""
    return WEIBULL.sample(state, shape, dtype, concentration=concentration, scale=scale)


def transform(u: ArrayLike, concentration: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """scale (-log(1 - u))**(1 / concentration)."""
    return WEIBULL.transform(u, concentration=concentration, scale=scale)
