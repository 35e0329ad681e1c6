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
    """Draw from the exponential distribution.

    The density is `rate * exp(-rate * x)` for `x >= 0`, so the mean is `1 / rate`.

    This is NumPy's `exponential(1 / rate)` and SciPy's `expon(0, 1 / rate)`. The method is
    inversion.

    Args:
        state: The generator's state.
        rate: The rate, which is 1 over the scale. A rate of 0 gives infinity.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.exponential(js.seed(0), rate=2.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        0.5
    """
    return EXPONENTIAL.sample(state, shape, dtype, rate=rate)


def transform(u: ArrayLike, *, rate: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the exponential distribution.

    It is `-log(1 - u) / rate`. `jaxsim.exponential` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        rate: The rate, which is 1 over the scale. A rate of 0 gives infinity.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.exponential(0.5)), 4)
        0.6931
    """
    return EXPONENTIAL.transform(u, rate=rate)
