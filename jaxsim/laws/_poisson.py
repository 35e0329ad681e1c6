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
    """Draw counts from the Poisson distribution.

    `P(k) = exp(-rate) * rate**k / k!`, for k from 0.

    This is NumPy's `poisson(rate)` and SciPy's `poisson(rate)`. The method is inversion: by summing
    terms below a mean of 20, and by an asymptotic series above it.

    Args:
        state: The generator's state.
        rate: The mean, from 0 up to where the counts would not fit the dtype.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.poisson(js.seed(0), 2.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        2.0
    """
    return POISSON.sample(state, shape, dtype, rate=rate)


def transform(u: ArrayLike, rate: ArrayLike, *, dtype: DTypeLike | None = None) -> Array:
    """Apply the quantile function of the Poisson distribution.

    It gives the smallest count whose cdf is above u. `jaxsim.poisson` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        rate: The mean, from 0 up to where the counts would not fit the dtype.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.transforms.poisson([0.1, 0.5, 0.9], 5.0).tolist()
        [2, 5, 8]
    """
    return POISSON.transform(u, dtype, rate=rate)
