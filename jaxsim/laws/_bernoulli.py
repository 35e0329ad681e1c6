"""Coins and signs, each from one uniform."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import PROBABILITY, Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._given_uniforms import uniform_dtype, with_uniforms


def is_below(bits: Bits, p: Array) -> Array:
    """u < p, as exact near 1 as near 0."""
    folded = bits.folded(p.dtype)
    return jnp.where(folded < 0, p - 1 > folded, folded < p) | (p == 1)


def _bernoulli(bits: Bits, dtype: np.dtype, p: Array) -> Array:
    return is_below(bits, lax.stop_gradient(p)).astype(dtype)


def _rademacher(bits: Bits, dtype: np.dtype) -> Array:
    return 2 * (bits.high >> 31).astype(dtype) - 1


def _any_dtype(dtype: DTypeLike | None) -> np.dtype:
    real = dtype is not None and jnp.issubdtype(dtype, jnp.floating)
    return checks.float_dtype(dtype) if real else checks.int_dtype(dtype)


def _coin_dtype(dtype: DTypeLike | None) -> np.dtype:
    boolean = dtype is None or jnp.issubdtype(dtype, jnp.bool_)
    return np.dtype(bool) if boolean else _any_dtype(dtype)


def _sign_dtype(given: DTypeLike | None) -> np.dtype:
    dtype = _any_dtype(given)
    if dtype.kind == "u":
        raise TypeError(f"dtype must be signed to hold -1, got {dtype.name}")
    return dtype


BERNOULLI = Law(
    kernel=_bernoulli,
    rules={"p": PROBABILITY},
    dtypes=_coin_dtype,
    bounded=True,
    twin=lambda stats, p: stats.bernoulli(p),
)
RADEMACHER = Law(
    kernel=_rademacher,
    dtypes=_sign_dtype,
    bounded=True,
    twin=lambda stats: stats.rv_discrete(values=([-1, 1], [0.5, 0.5])),
)


def bernoulli(
    state: State, p: ArrayLike = 0.5, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """u < p: True with probability `p`. The dtype is bool unless given."""
    return BERNOULLI.sample(state, shape, dtype, p=p)


def rademacher(
    state: State, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """-1 for u below one half and +1 otherwise, as signed integers or floats."""
    return RADEMACHER.sample(state, shape, dtype)


def bernoulli_transform(u: ArrayLike, p: ArrayLike = 0.5) -> Array:
    """u < p. Unlike the other transforms it falls as u rises."""
    parameters = Parameters(uniform_dtype(u))
    parameters.real("p", p, PROBABILITY)
    values, ok = with_uniforms(u, parameters)
    return checks.mark((values["u"] < values["p"]) | (values["p"] == 1), ok)


def rademacher_transform(u: ArrayLike) -> Array:
    """-1 for u below one half and +1 otherwise."""
    values, ok = with_uniforms(u, Parameters(uniform_dtype(u)))
    return checks.mark(jnp.where(values["u"] < 0.5, -1, 1).astype(checks.int_dtype()), ok)
