"""The binomial law by inversion, and the multinomial as a binomial for each category."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape, count_dtype, largest_count
from .._core.parameters import PROBABILITY, Parameters
from .._execution import control
from .._special import count_quantiles
from ..generators._bits import Bits
from ..generators._state import State
from ._bernoulli import reference_chance
from ._definition import Law
from ._drawing import Draws


def _prepare_binomial(parameters: Parameters, dtype: np.dtype, n: Any, p: Any, logits: Any) -> None:
    parameters.chance(p, logits)
    parameters.whole("n", n, 0, largest_count(dtype), count_dtype())


def _multinomial(bits: Bits, dtype: np.dtype, n: Array, p: Array) -> Array:
    p = jnp.moveaxis(lax.stop_gradient(p), -1, 0)
    later = lax.associative_scan(jnp.add, jnp.concatenate([p[1:], 0 * p[:1]]), reverse=True)

    def category(left: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        folded, own, later = item
        total = jnp.maximum(own + later, np.finfo(p.dtype).tiny)
        count = count_quantiles.binomial(folded, left, own / total, later / total)
        return left - count, count

    items = (jnp.moveaxis(bits.folded(p.dtype), -1, 0), p, later)
    _, counts = control.scan(category, jnp.broadcast_to(n, bits.shape[:-1]), items)
    return jnp.moveaxis(counts, 0, -1).astype(dtype)


def _prepare_multinomial(parameters: Parameters, dtype: np.dtype, n: Any, p: Any) -> None:
    parameters.whole("n", n, 0, largest_count(dtype), count_dtype())
    shares = parameters.real("p", p, PROBABILITY, axes=1)
    total = shares.sum(-1, keepdims=True)
    given = parameters.given["p"].dtype
    rounding = jnp.finfo(given if checks.is_float(given) else float)
    slack = max(
        2 * float(rounding.eps) + shares.shape[-1] * float(rounding.smallest_subnormal), 1e-4
    )
    ok = checks.require(abs(total - 1) < slack, "p must sum to 1, got {total}", total=total)
    parameters.add("p", shares, ok, axes=1)


BINOMIAL = Law(
    quantile=count_quantiles.binomial,
    instead={"logits": "p"},
    prepare=_prepare_binomial,
    dtypes=checks.int_dtype,
    takes_zero=True,
    overflow_advice=None,
    reference=lambda stats, n, p, logits: stats.binom(n, reference_chance(stats, p, logits)),
)
MULTINOMIAL = Law(
    from_bits=_multinomial,
    axes={"p": 1},
    prepare=_prepare_multinomial,
    dtypes=checks.int_dtype,
    bounded=True,
    reference=lambda stats, n, p: [stats.binom(n, one) for one in p],
)


def binomial(
    state: State,
    n: ArrayLike,
    p: ArrayLike | None = None,
    *,
    logits: ArrayLike | None = None,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw the number of successes in `n` trials, from the binomial distribution.

    `P(k) = C(n, k) * p**k * (1 - p)**(n - k)`, for k from 0 to n.

    This is NumPy's `binomial(n, p)` and SciPy's `binom(n, p)`. The method is inversion: by summing
    terms below a mean of 20, and by an asymptotic series above it.

    Args:
        state: The generator's state.
        n: The number of trials.
        p: The probability of success in each.
        logits: The log odds, in place of `p`. They keep a chance that is very near 1.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.binomial(js.seed(0), 10, 0.3, shape=10_000)
        >>> round(float(x.mean()), 1)
        3.0
    """
    return BINOMIAL.sample(state, shape, dtype, n=n, p=p, logits=logits)


def multinomial(
    state: State,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw how many of `n` trials fall in each category, from the multinomial distribution.

    `P(x) = n! * prod(p**x / x!)`, for counts x that sum to n.

    This is NumPy's `multinomial(n, p)` and SciPy's `multinomial(n, p)`. Each category takes a
    binomial share of the trials that are left.

    Args:
        state: The generator's state.
        n: The number of trials.
        p: The categories' probabilities, on a last axis that sums to 1.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws, which have the components on a last axis after `shape`.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.multinomial(js.seed(0), 10, [0.2, 0.8], shape=10_000)
        >>> round(float(x[:, 0].mean()), 1)
        2.0
    """
    return MULTINOMIAL.sample(state, shape, dtype, n=n, p=p)


def transform(
    u: ArrayLike,
    n: ArrayLike,
    p: ArrayLike | None = None,
    *,
    logits: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Apply the quantile function of the binomial distribution.

    It gives the smallest count whose cdf is above u. `jaxsim.binomial` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        n: The number of trials.
        p: The probability of success in each.
        logits: The log odds, in place of `p`. They keep a chance that is very near 1.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.transforms.binomial([0.1, 0.5, 0.9], 1000, 0.3).tolist()
        [281, 300, 319]
    """
    return BINOMIAL.transform(u, dtype, n=n, p=p, logits=logits)
