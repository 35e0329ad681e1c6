"""The lognormal law, by inversion: log x is normal."""

import math
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE, Parameters, Rule
from .._special import normal
from .._special.elementary import capped_exp
from ..generators._state import State
from ._definition import Law, above_zero
from ._drawing import Draws


def quantile(z: Array, loc: Array, scale: Array) -> Array:
    return capped_exp(loc + scale * z)


def _prepare(parameters: Parameters, dtype: np.dtype, loc: Any, scale: Any) -> None:
    limit = math.floor(-math.log(np.finfo(parameters.dtype).tiny))
    fits = Rule(f"from -{limit} to {limit}, or exp(loc) overflows", lambda x: abs(x) <= limit)
    parameters.real("loc", loc, fits)
    parameters.real("scale", scale, NON_NEGATIVE)


LOGNORMAL = Law(
    standard=normal.quantile,
    quantile=quantile,
    prepare=_prepare,
    support=above_zero,
    reference=lambda stats, loc, scale: stats.lognorm(scale, 0, np.exp(loc)),
)


def lognormal(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The exponential of a normal with mean `loc` and standard deviation `scale`."""
    return LOGNORMAL.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """exp(normal(u, loc, scale))."""
    return LOGNORMAL.transform(u, loc=loc, scale=scale)
