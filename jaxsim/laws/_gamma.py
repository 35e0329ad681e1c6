"""The gamma law, its logarithm and chi-square, with implicit reparameterisation gradients.

Draws are by the rejection method of Marsaglia and Tsang (2000), from one uniform each.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE, NON_NEGATIVE_OR_INFINITE
from .._execution import control
from .._special import gamma as standard_gamma
from .._special import normal
from .._special.elementary import hazard, log, log1p_remainder
from ..generators import _rehash
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law, above_zero
from ._drawing import Draws, positive, saturate
from ._rejecting import first_accepted, is_worth_squeezing, laid_out, squeezed

# More than rounding can move the chance of acceptance in float32.
_ROUNDING = 1e-4


def _cube(x: Array, d: Array) -> Array:
    return jnp.where(x > -0.25, d + d * (x * (3 + x * (3 + x))), d * (1 + x) ** 3)


def _candidate(bits: Bits, d: Array) -> Array:
    return normal.quantile(positive(bits, d.dtype)) / (3 * jnp.sqrt(d))


def _attempt(candidate: Bits, test: Bits, d: Array) -> Array:
    """d (1 + x)**3 if it is accepted, else 0."""
    x = _candidate(candidate, d)
    # The published test with its large terms cancelled by hand, as float32 needs at large d.
    accept = (x > -1) & (test.uniform(d.dtype) < jnp.exp(3 * (d * log1p_remainder(x))))
    return jnp.where(accept, _cube(x, d), 0)


def _squeeze(candidate: Bits, test: Bits, d: Array) -> Array:
    """`_attempt` without its logarithm and exponential, or -1 where bounds cannot tell.

    It accepts with chance exp(-w E[1 / (1 + x T)]), for w = 3 d x**4 / 4 and T of law beta(4, 1).
    The mean lies between the value at E[T] = 0.8 and the chord, and 1 - y < exp(-y) < 1 / (1 + y).
    """
    x = _candidate(candidate, d)
    w, v = 0.75 * d * x**4, 1 - (test.high >> 8).astype(jnp.int32).astype(d.dtype) * 2.0**-24
    accept = (x > -1) & ((v - _ROUNDING) * (1 + x) > w * (1 + 0.2 * x))
    reject = (x <= -1) | ((v + _ROUNDING) * (1 + 0.8 * x + w) < w)
    return jnp.where(accept, _cube(x, d), jnp.where(reject, 0, -1))


def _or_one(x: Array) -> Array:
    """1 in place of a limit, 0 or infinity, where derivatives would be NaN."""
    return jnp.where((x > 0) & (x < np.inf), x, 1)


def _parts(bits: Bits, concentration: Array) -> tuple[Array, Array, Array]:
    """`gamma_parts`, and exp(-decay)."""
    shape = bits.shape
    bits, a = laid_out(bits, lax.stop_gradient(concentration))
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    if is_worth_squeezing(bits):
        factor = squeezed(bits, d, _attempt, _squeeze)
    else:
        factor = first_accepted(bits, d, _attempt, lambda x: x == 0)

    def boost() -> tuple[Array, Array]:
        decay = hazard(bits.rehash(_rehash.BOOST).folded(a.dtype)) / a
        decay = jnp.where(a < 1, jnp.fmin(decay, np.finfo(a.dtype).max), 0)
        return decay, jnp.exp(-decay)

    boosts = control.shortcut(a < 1, boost, lambda: (jnp.zeros_like(factor), jnp.ones_like(factor)))
    factor, decay, shrinkage = (x.reshape(shape) for x in (factor, *boosts))
    return standard_gamma.tie(_or_one(concentration), factor, decay), decay, shrinkage


def gamma_parts(bits: Bits, concentration: Array) -> tuple[Array, Array]:
    """A standard gamma draw as factor * exp(-decay), since a small shape underflows.

    The factor carries the whole derivative in the concentration, which may be 0.
    """
    return _parts(bits, concentration)[:2]


def _at_limits(x: Array, concentration: Array, rate: Array, least: float = 0) -> Array:
    """`x`, except where the law has all of its mass at `least` or at infinity."""
    vanishes = (concentration == 0) | (rate == np.inf)
    return jnp.where(vanishes, least, jnp.where(rate == 0, np.inf, x))


def _gamma(bits: Bits, dtype: np.dtype, concentration: Array, rate: Array) -> Array:
    factor, _, shrinkage = _parts(bits, concentration)
    x = jnp.maximum(factor * shrinkage / _or_one(rate), np.finfo(dtype).tiny)
    return _at_limits(saturate(x), concentration, rate)


def _loggamma(bits: Bits, dtype: np.dtype, concentration: Array, rate: Array) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    return _at_limits(log(factor) - decay - log(_or_one(rate)), concentration, rate, -np.inf)


def _chi_square(bits: Bits, dtype: np.dtype, df: Array) -> Array:
    return _gamma(bits, dtype, df / 2, jnp.asarray(0.5, dtype))


def quantile(folded: Array, concentration: Array, rate: Array) -> Array:
    x = standard_gamma.quantile(folded, _or_one(concentration)) / _or_one(rate)
    return _at_limits(saturate(x), concentration, rate)


_RULES = {"concentration": NON_NEGATIVE, "rate": NON_NEGATIVE_OR_INFINITE}
GAMMA = Law(
    from_bits=_gamma,
    quantile=quantile,
    bounded=True,
    support=above_zero,
    rules=_RULES,
    reference=lambda stats, concentration, rate: stats.gamma(concentration, 0, 1 / rate),
)
LOGGAMMA = Law(
    from_bits=_loggamma,
    bounded=True,
    rules=_RULES,
    reference=lambda stats, concentration, rate: stats.loggamma(concentration, -np.log(rate)),
)
CHI_SQUARE = Law(
    from_bits=_chi_square,
    rules={"df": NON_NEGATIVE},
    support=above_zero,
    reference=lambda stats, df: stats.chi2(df),
)


def gamma(
    state: State,
    concentration: ArrayLike,
    *,
    rate: ArrayLike = 1.0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the gamma distribution.

    The density is proportional to `x**(concentration - 1) * exp(-rate * x)`. A draw that is too
    small for the dtype becomes its least normal value, and `loggamma` keeps such draws apart. A
    concentration of 0 or an infinite rate gives 0.

    This is NumPy's `gamma(concentration, 1 / rate)` and SciPy's `gamma(concentration, 0, 1 /
    rate)`. The method is the rejection method of Marsaglia and Tsang (2000), with implicit
    reparameterisation gradients.

    Args:
        state: The generator's state.
        concentration: The shape parameter, which is not negative.
        rate: The rate, which is 1 over the scale. A rate of 0 gives infinity.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.gamma(js.seed(0), 3.0, rate=2.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        1.5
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
    """Draw the logarithm of a gamma variable, without underflow.

    It is the logarithm of the draw that `gamma` makes from the same state.

    This is SciPy's `loggamma(concentration, -log(rate))`. Gamma draws are by the rejection method
    of Marsaglia and Tsang (2000).

    Args:
        state: The generator's state.
        concentration: The shape parameter, which is not negative.
        rate: The rate, which is 1 over the scale. A rate of 0 gives infinity.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.loggamma(js.seed(0), 0.001, shape=10_000)
        >>> round(float(x.mean()), -2)
        -1000.0
    """
    return LOGGAMMA.sample(state, shape, dtype, concentration=concentration, rate=rate)


def chi_square(
    state: State, df: ArrayLike, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """Draw from the chi-square distribution.

    It is the gamma distribution with the concentration `df / 2` and the rate 1/2.

    This is NumPy's `chisquare(df)` and SciPy's `chi2(df)`. Gamma draws are by the rejection method
    of Marsaglia and Tsang (2000).

    Args:
        state: The generator's state.
        df: The degrees of freedom, which need not be whole.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.chi_square(js.seed(0), 4.0, shape=10_000)
        >>> round(float(x.mean()))
        4
    """
    return CHI_SQUARE.sample(state, shape, dtype, df=df)


def transform(u: ArrayLike, concentration: ArrayLike, *, rate: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the gamma distribution.

    It solves `F(x) = u` by Newton's method. That is far slower than the sampler, but the result
    rises with u. `jaxsim.gamma` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        concentration: The shape parameter, which is not negative.
        rate: The rate, which is 1 over the scale. A rate of 0 gives infinity.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.gamma(0.5, 2.0)), 4)
        1.6783
    """
    return GAMMA.transform(u, concentration=concentration, rate=rate)
