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
    """The successes in `n` trials of probability `p`, or of these log odds, by inversion.

    >>> import jaxsim as js
    >>> js.binomial(js.seed(0), 10**9 + 1, [0.0, 1.0])[1].tolist()
    [0, 1000000001]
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
    """Counts of `n` trials by category. The last axis of `p` sums to 1 and is added to `shape`."""
    return MULTINOMIAL.sample(state, shape, dtype, n=n, p=p)


def transform(
    u: ArrayLike,
    n: ArrayLike,
    p: ArrayLike | None = None,
    *,
    logits: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """The smallest count x with F(x) > u."""
    return BINOMIAL.transform(u, dtype, n=n, p=p, logits=logits)
