"""Gamma and the laws built from it. All have implicit reparameterisation gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import FINITE, NON_NEGATIVE, POSITIVE, Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ..transforms import _normal
from ..transforms._elementary import log
from ._draw import Draws, positive, sample
from ._marsaglia_tsang import gamma_parts


def _positive(dtype: DTypeLike | None, **given: Any) -> Parameters:
    parameters = Parameters(checks.float_dtype(dtype))
    for name, value in given.items():
        parameters.real(name, value, POSITIVE)
    return parameters


def _gamma(bits: Bits, dtype: np.dtype, concentration: Array, rate: Any) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    return jnp.maximum(factor * jnp.exp(-decay) / rate, np.finfo(dtype).tiny)


def gamma(
    state: State,
    concentration: ArrayLike,
    *,
    rate: ArrayLike = 1.0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density proportional to x**(concentration - 1) exp(-rate x).

    A draw too small for the dtype becomes its least normal value; `loggamma` keeps those apart.
    """
    parameters = _positive(dtype, concentration=concentration, rate=rate)
    return sample(state, _gamma, parameters, shape, parameters.dtype)


def _loggamma(bits: Bits, dtype: np.dtype, concentration: Array, rate: Array) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    return log(factor) - decay - log(rate)


def loggamma(
    state: State,
    concentration: ArrayLike,
    *,
    rate: ArrayLike = 1.0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The logarithm of the draw that `gamma` makes, without underflow."""
    parameters = _positive(dtype, concentration=concentration, rate=rate)
    return sample(state, _loggamma, parameters, shape, parameters.dtype)


def _chi_square(bits: Bits, dtype: np.dtype, df: Array) -> Array:
    return _gamma(bits, dtype, df / 2, 0.5)


def chi_square(
    state: State, df: ArrayLike, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """Gamma with concentration df / 2 and rate 1/2."""
    parameters = _positive(dtype, df=df)
    return sample(state, _chi_square, parameters, shape, parameters.dtype)


def _student_t(bits: Bits, dtype: np.dtype, df: Array, loc: Array, scale: Array) -> Array:
    bits, other = bits.pair()
    factor, decay = gamma_parts(other, df / 2)
    z = _normal.standard(positive(bits, dtype))
    limit = np.finfo(dtype).max
    t = z * jnp.sqrt(df / 2 / factor) * jnp.minimum(jnp.exp(decay / 2), limit)
    return loc + scale * jnp.clip(t, -limit, limit)


def student_t(
    state: State,
    df: ArrayLike,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """loc + scale Z / sqrt(chi_square(df) / df)."""
    parameters = _positive(dtype, df=df)
    parameters.real("loc", loc, FINITE)
    parameters.real("scale", scale, NON_NEGATIVE)
    return sample(state, _student_t, parameters, shape, parameters.dtype)


def _inside(share: Array) -> Array:
    info = np.finfo(share.dtype)
    return jnp.clip(share, info.tiny, 1 - info.epsneg)


def _beta(bits: Bits, dtype: np.dtype, a: Array, b: Array) -> Array:
    (x, x_decay), (y, y_decay) = map(gamma_parts, bits.pair(), (a, b))
    least = jnp.minimum(x_decay, y_decay)
    x, y = x * jnp.exp(least - x_decay) / 2, y * jnp.exp(least - y_decay) / 2
    return _inside(jnp.where(x < y, x / (x + y), 1 - y / (x + y)))


def beta(
    state: State,
    a: ArrayLike,
    b: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density proportional to x**(a - 1) (1 - x)**(b - 1), strictly between 0 and 1."""
    parameters = _positive(dtype, a=a, b=b)
    return sample(state, _beta, parameters, shape, parameters.dtype)


def _dirichlet(bits: Bits, dtype: np.dtype, concentration: Array) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    weights = factor * jnp.exp(decay.min(-1, keepdims=True) - decay) / bits.shape[-1]
    return jnp.maximum(weights / weights.sum(-1, keepdims=True), np.finfo(dtype).tiny)


def dirichlet(
    state: State,
    concentration: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Positive shares that sum to 1. The last axis of `concentration` is added to `shape`."""
    parameters = Parameters(checks.float_dtype(dtype))
    width = parameters.real("concentration", concentration, POSITIVE, axes=1).shape[-1]
    return sample(state, _dirichlet, parameters, shape, parameters.dtype, width=width)
