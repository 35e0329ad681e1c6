"""The beta and Dirichlet laws: independent gammas as shares of their sum."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE, Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law, above_zero, between_zero_and_one
from ._drawing import Draws
from ._gamma import gamma_parts


def _inside(share: Array) -> Array:
    info = np.finfo(share.dtype)
    return jnp.clip(share, info.tiny, 1 - info.epsneg)


def _beta(bits: Bits, dtype: np.dtype, a: Array, b: Array) -> Array:
    (x, x_decay), (y, y_decay) = map(gamma_parts, bits.pair(), (a, b))
    least = jnp.minimum(x_decay, y_decay)
    x, y = x * jnp.exp(least - x_decay) / 2, y * jnp.exp(least - y_decay) / 2
    share = _inside(jnp.where(x < y, x / (x + y), 1 - y / (x + y)))
    return jnp.where(a == 0, 0, jnp.where(b == 0, 1, share))


def _prepare_beta(parameters: Parameters, dtype: np.dtype) -> None:
    parameters.require(lambda a, b: (a > 0) | (b > 0), "a and b must not both be 0", a=1.0, b=1.0)


def _dirichlet(bits: Bits, dtype: np.dtype, concentration: Array) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    weights = factor * jnp.exp(decay.min(-1, keepdims=True) - decay) / bits.shape[-1]
    shares = jnp.maximum(weights / weights.sum(-1, keepdims=True), np.finfo(dtype).tiny)
    return jnp.where(concentration == 0, 0, shares)


def _prepare_dirichlet(parameters: Parameters, dtype: np.dtype) -> None:
    some = parameters.values["concentration"].max(-1) > 0
    parameters.insist(checks.require(some, "concentration must not be all 0"))


BETA = Law(
    from_bits=_beta,
    rules={"a": NON_NEGATIVE, "b": NON_NEGATIVE},
    prepare=_prepare_beta,
    support=between_zero_and_one,
    reference=lambda stats, a, b: stats.beta(a, b),
)
DIRICHLET = Law(
    from_bits=_dirichlet,
    rules={"concentration": NON_NEGATIVE},
    prepare=_prepare_dirichlet,
    support=above_zero,
    axes={"concentration": 1},
    reference=lambda stats, concentration: [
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
    """Density proportional to x**(a - 1) (1 - x)**(b - 1), strictly between 0 and 1.

    `a` = 0 gives 0, and `b` = 0 gives 1.
    """
    return BETA.sample(state, shape, dtype, a=a, b=b)


def dirichlet(
    state: State,
    concentration: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Shares that sum to 1, and are 0 where `concentration` is. Its last axis joins `shape`."""
    return DIRICHLET.sample(state, shape, dtype, concentration=concentration)
