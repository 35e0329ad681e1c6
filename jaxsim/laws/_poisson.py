"""The Poisson law, by inversion: P(k) = exp(-rate) rate**k / k!."""

import math
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape, largest_count
from .._core.parameters import Parameters, Rule
from .._special import count_quantiles
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws


def _prepare(parameters: Parameters, dtype: np.dtype, rate: Any) -> None:
    # Ten deviations and a little more cover the farthest draw that 64 bits can give.
    limit = float((math.isqrt(largest_count(dtype)) - 5) ** 2 - 10)
    allowed = f"from 0 to {limit:.6g}, so that the counts fit {dtype.name}"
    parameters.real("rate", rate, Rule(allowed, lambda x: (x >= 0) & (x <= limit)))


POISSON = Law(
    quantile=count_quantiles.poisson,
    prepare=_prepare,
    dtypes=checks.int_dtype,
    takes_zero=True,
    overflow_advice=None,
    reference=lambda stats, rate: stats.poisson(rate),
)


def poisson(
    state: State, rate: ArrayLike, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """P(k) = exp(-rate) rate**k / k!, by inversion at any rate whose counts fit the dtype."""
    return POISSON.sample(state, shape, dtype, rate=rate)


def transform(u: ArrayLike, rate: ArrayLike, *, dtype: DTypeLike | None = None) -> Array:
    """The smallest count x with F(x) > u."""
    return POISSON.transform(u, dtype, rate=rate)
