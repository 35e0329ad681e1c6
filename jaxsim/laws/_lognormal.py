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
    """Draw from the lognormal distribution.

    A draw is the exponential of a normal one.

    This is NumPy's `lognormal(loc, scale)` and SciPy's `lognorm(scale, 0, exp(loc))`. The method is
    inversion.

    Args:
        state: The generator's state.
        loc: The mean of the draws' logarithm.
        scale: The standard deviation of the draws' logarithm.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.lognormal(js.seed(0), 0.0, 0.5, shape=10_000)
        >>> round(float(x.mean()), 1)
        1.1
    """
    return LOGNORMAL.sample(state, shape, dtype, loc=loc, scale=scale)


def transform(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the lognormal distribution.

    It is `exp(normal(u, loc, scale))`. `jaxsim.lognormal` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        loc: The mean of the draws' logarithm.
        scale: The standard deviation of the draws' logarithm.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.lognormal(0.5, 1.0)), 4)
        2.7183
    """
    return LOGNORMAL.transform(u, loc=loc, scale=scale)
