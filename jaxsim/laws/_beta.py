"""The beta and Dirichlet laws: independent gammas as shares of their sum."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import POSITIVE
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._gamma import gamma_parts


def _inside(share: Array) -> Array:
    info = np.finfo(share.dtype)
    return jnp.clip(share, info.tiny, 1 - info.epsneg)


def _beta(bits: Bits, dtype: np.dtype, a: Array, b: Array) -> Array:
    (x, x_decay), (y, y_decay) = map(gamma_parts, bits.pair(), (a, b))
    least = jnp.minimum(x_decay, y_decay)
    x, y = x * jnp.exp(least - x_decay) / 2, y * jnp.exp(least - y_decay) / 2
    return _inside(jnp.where(x < y, x / (x + y), 1 - y / (x + y)))


def _dirichlet(bits: Bits, dtype: np.dtype, concentration: Array) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    weights = factor * jnp.exp(decay.min(-1, keepdims=True) - decay) / bits.shape[-1]
    return jnp.maximum(weights / weights.sum(-1, keepdims=True), np.finfo(dtype).tiny)


BETA = Law(
    kernel=_beta, rules={"a": POSITIVE, "b": POSITIVE}, twin=lambda stats, a, b: stats.beta(a, b)
)
DIRICHLET = Law(
    kernel=_dirichlet,
    rules={"concentration": POSITIVE},
    axes={"concentration": 1},
    twin=lambda stats, concentration: [
        stats.beta(a, sum(concentration) - a) for a in concentration
    ],
)


def beta(
    state: State,
    a: ArrayLike,
    b: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density proportional to x**(a - 1) (1 - x)**(b - 1), strictly between 0 and 1."""
    return BETA.sample(state, shape, dtype, a=a, b=b)


def dirichlet(
    state: State,
    concentration: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Positive shares that sum to 1. The last axis of `concentration` is added to `shape`."""
    return DIRICHLET.sample(state, shape, dtype, concentration=concentration)
