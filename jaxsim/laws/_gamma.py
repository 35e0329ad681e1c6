"""The gamma law, its logarithm and chi-square, with implicit reparameterisation gradients.

Draws are by the rejection method of Marsaglia and Tsang (2000), from one uniform each.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import (
    POSITIVE,
)
from .._execution import control, layout
from .._execution.retries import repair
from .._special import gamma as standard_gamma
from .._special import normal
from .._special.elementary import (
    hazard,
    log,
    log1p_remainder,
)
from ..generators import _rehash
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws, positive


def _attempt(candidate: Bits, test: Bits, d: Array) -> Array:
    """d (1 + x)**3 if it is accepted, else 0."""
    folded = positive(candidate, d.dtype)
    x = layout.staged_quotient(normal.quantile(folded), 3 * jnp.sqrt(d), nonzero=folded)
    # The published test with its large terms cancelled by hand, as float32 needs at large d.
    accept = (x > -1) & (test.uniform(d.dtype) < jnp.exp(3 * (d * log1p_remainder(x))))
    value = jnp.where(x > -0.25, d + d * (x * (3 + x * (3 + x))), d * (1 + x) ** 3)
    return jnp.where(accept, value, 0)


def _retry(inputs: tuple[Bits, Array], attempt: Array, active: Array) -> tuple[Array, Array]:
    bits, d = inputs
    candidate = bits.rehash(_rehash.RETRY_CANDIDATE, attempt)
    value = _attempt(candidate, bits.rehash(_rehash.RETRY_TEST, attempt), d)
    return value, value > 0


def gamma_parts(bits: Bits, concentration: Array) -> tuple[Array, Array]:
    """A standard gamma draw as factor * exp(-decay), since a small shape underflows.

    The factor carries the whole derivative in the concentration.
    """
    shape = bits.shape
    (low, high), (a,) = layout.elementwise(shape, bits.words, lax.stop_gradient(concentration))
    bits = Bits(high, low, resolution=bits.resolution)
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    first = _attempt(bits, bits.rehash(_rehash.TEST), d)
    factor = repair(first, first == 0, (bits, d), _retry)

    def boost() -> Array:
        decay = hazard(bits.rehash(_rehash.BOOST).folded(a.dtype)) / a
        return jnp.where(a < 1, jnp.minimum(decay, np.finfo(a.dtype).max), 0)

    decay = control.branch(a < 1, boost, lambda: jnp.zeros_like(factor)).reshape(shape)
    return standard_gamma.tie(concentration, factor.reshape(shape), decay), decay


def _gamma(bits: Bits, dtype: np.dtype, concentration: Array, rate: Any) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    return jnp.maximum(factor * jnp.exp(-decay) / rate, np.finfo(dtype).tiny)


def _loggamma(bits: Bits, dtype: np.dtype, concentration: Array, rate: Array) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    return log(factor) - decay - log(rate)


def _chi_square(bits: Bits, dtype: np.dtype, df: Array) -> Array:
    return _gamma(bits, dtype, df / 2, 0.5)


def quantile(folded: Array, concentration: Array, rate: Array) -> Array:
    return standard_gamma.quantile(folded, concentration) / rate


_RULES = {"concentration": POSITIVE, "rate": POSITIVE}
GAMMA = Law(
    kernel=_gamma,
    quantile=quantile,
    rules=_RULES,
    twin=lambda stats, concentration, rate: stats.gamma(concentration, 0, 1 / rate),
)
LOGGAMMA = Law(
    kernel=_loggamma,
    rules=_RULES,
    twin=lambda stats, concentration, rate: stats.loggamma(concentration, -np.log(rate)),
)
CHI_SQUARE = Law(kernel=_chi_square, rules={"df": POSITIVE}, twin=lambda stats, df: stats.chi2(df))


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
    return GAMMA.sample(state, shape, dtype, concentration=concentration, rate=rate)


def loggamma(
    state: State,
    concentration: ArrayLike,
    *,
    rate: ArrayLike = 1.0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The logarithm of the draw that `gamma` makes, without underflow."""
    return LOGGAMMA.sample(state, shape, dtype, concentration=concentration, rate=rate)


def chi_square(
    state: State, df: ArrayLike, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """Gamma with concentration df / 2 and rate 1/2."""
    return CHI_SQUARE.sample(state, shape, dtype, df=df)


def transform(u: ArrayLike, concentration: ArrayLike, *, rate: ArrayLike = 1.0) -> Array:
    """The x with F(x) = u, by Newton's method. Far slower than the sampler, but monotone."""
    return GAMMA.transform(u, concentration=concentration, rate=rate)
