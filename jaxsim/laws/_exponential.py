"""The exponential law, by inversion: 1 - F(x) = exp(-rate x)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE_OR_INFINITE
from .._special.elementary import hazard
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws, saturate


def quantile(x: Array, rate: Array) -> Array:
    return jnp.where(rate == 0, np.inf, saturate(x / jnp.where(rate == 0, 1, rate)))


EXPONENTIAL = Law(
    standard=hazard,
    quantile=quantile,
    rules={"rate": NON_NEGATIVE_OR_INFINITE},
    bounded=True,
    takes_zero=True,
    reference=lambda stats, rate: stats.expon(0, 1 / rate),
)


def exponential(
    state: State,
    *,
    rate: ArrayLike = 1.0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density rate exp(-rate x); the mean is 1 / rate. A rate of 0 gives infinity."""
    return EXPONENTIAL.sample(state, shape, dtype, rate=rate)


def transform(u: ArrayLike, *, rate: ArrayLike = 1.0) -> Array:
    """-log(1 - u) / rate."""
    return EXPONENTIAL.transform(u, rate=rate)
