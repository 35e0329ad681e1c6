"""Laws of counts."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, control
from .._core.checks import Shape
from .._core.parameters import POSITIVE, POSITIVE_PROBABILITY, PROBABILITY, Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ..transforms import _counts, _laws
from ..transforms._law import count_dtype, largest_count
from ._draw import Draws, invert, sample
from ._marsaglia_tsang import gamma_parts


def poisson(
    state: State, rate: ArrayLike, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """P(k) = exp(-rate) rate**k / k!, by inversion at any rate whose counts fit the dtype."""
    return invert(state, _laws.poisson(dtype, rate), shape)


def binomial(
    state: State,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The successes in `n` trials of probability `p`, by inversion.

    >>> import jaxsim as js
    >>> js.binomial(js.seed(0), 10**9 + 1, [0.0, 1.0])[1].tolist()
    [0, 1000000001]
    """
    return invert(state, _laws.binomial(dtype, n, p), shape)


def _geometric(bits: Bits, dtype: np.dtype, p: Array, first: Array) -> Array:
    p = lax.stop_gradient(p)
    failures = _laws.failures(bits.folded(p.dtype), p)
    # A float cannot resolve the low bits of a large count. Within a block this short the law is
    # flat to the float's accuracy, so they are drawn afresh.
    _, exponent = jnp.frexp(_laws.decay_rate(p))
    places = jnp.clip(-exponent - (16 if p.dtype == np.float32 else 40), 0, 30)
    mask = (1 << places).astype(failures.dtype) - 1
    return ((failures & ~mask) | (bits.rehash(0).high.astype(mask.dtype) & mask)) + first


def geometric(
    state: State,
    p: ArrayLike,
    *,
    count: str = "trials",
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The trials up to the first success, from 1; with `count="failures"`, one less."""
    law = _laws.geometric(dtype, p, count)
    return sample(state, _geometric, law.parameters, shape, law.dtype)


def _negative_binomial(bits: Bits, dtype: np.dtype, k: Array, p: Array, first: Array) -> Array:
    bits, other = bits.pair()
    factor, decay = gamma_parts(other, k.astype(p.dtype))
    rate = factor * jnp.exp(-decay) * (1 - p) / p
    failures = _counts.poisson(bits.folded(p.dtype), rate)
    return jnp.maximum(failures + first, failures)  # a sum that wraps stays too large


def negative_binomial(
    state: State,
    k: ArrayLike,
    p: ArrayLike,
    *,
    count: str = "failures",
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The failures before success number `k`, as a Poisson of gamma rate.

    `k` is any positive number; with `count="trials"` it is whole and is added to the draws.
    """
    parameters, dtype = Parameters(checks.float_dtype()), checks.int_dtype(dtype)
    if _laws.counts_trials(count):
        parameters.add("first", parameters.whole("k", k, 1, largest_count(dtype), count_dtype()))
    else:
        parameters.real("k", k, POSITIVE)
        parameters.add("first", np.zeros((), count_dtype()))
    parameters.real("p", p, POSITIVE_PROBABILITY)
    limit = float(largest_count(dtype))
    parameters.require(
        lambda k, p: k.astype(p.dtype) * (1 - p) <= limit * p,
        f"the mean k (1 - p) / p must fit {dtype.name}, got k={{k}} and p={{p}}",
        k=1,
        p=0.5,
    )
    return sample(state, _negative_binomial, parameters, shape, dtype)


def _multinomial(bits: Bits, dtype: np.dtype, n: Array, p: Array) -> Array:
    p = jnp.moveaxis(lax.stop_gradient(p), -1, 0)
    later = lax.associative_scan(jnp.add, jnp.concatenate([p[1:], 0 * p[:1]]), reverse=True)

    def category(left: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        folded, own, later = item
        total = jnp.maximum(own + later, np.finfo(p.dtype).tiny)
        count = _counts.binomial_of_odds(folded, left, own / total, later / total)
        return left - count, count

    items = (jnp.moveaxis(bits.folded(p.dtype), -1, 0), p, later)
    _, counts = control.scan(category, jnp.broadcast_to(n, bits.shape[:-1]), items)
    return jnp.moveaxis(counts, 0, -1).astype(dtype)


def multinomial(
    state: State,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Counts of `n` trials by category. The last axis of `p` sums to 1 and is added to `shape`."""
    parameters, dtype = Parameters(checks.float_dtype()), checks.int_dtype(dtype)
    parameters.whole("n", n, 0, largest_count(dtype), count_dtype())
    shares = parameters.real("p", p, PROBABILITY, axes=1)
    total = shares.sum(-1, keepdims=True)
    ok = checks.require(abs(total - 1) < 1e-4, "p must sum to 1, got {total}", total=total)
    parameters.add("p", shares, ok, axes=1)
    return sample(
        state, _multinomial, parameters, shape, dtype, width=shares.shape[-1], bounded=True
    )
