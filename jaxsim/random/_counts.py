"""Integers and counts, with JAX's dtypes and its results for bad parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._execution import control
from .._special import count_quantiles, normal
from .._special.elementary import hazard
from ..generators._bits import Bits
from ..laws import _geometric
from ..laws._drawing import positive
from ..laws._integers import draw_integers
from ._call import Call
from ._standing_in import stands_in


def _saturated(counts: Array, dtype: np.dtype) -> Array:
    limit = min(jnp.iinfo(dtype).max, np.iinfo(counts.dtype).max)
    return jnp.minimum(counts, np.array(limit, counts.dtype)).astype(dtype)


def _clipped(bound: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The nearest value of `dtype`, and whether the bound was above them all."""
    if not jnp.issubdtype(bound.dtype, jnp.integer):
        bound = bound.astype(checks.int_dtype())
    own, wanted = np.iinfo(bound.dtype), np.iinfo(dtype)
    low, high = np.array([max(own.min, wanted.min), min(own.max, wanted.max)], bound.dtype)
    return jnp.clip(bound, low, high).astype(dtype), bound > high


@stands_in("minval", "maxval", discrete=["minval", "maxval"])
def randint(call: Call, minval: Any, maxval: Any) -> Array | None:
    if call.dtype.kind not in "iu":
        return None
    bounds = (jnp.asarray(x)[(None,) * (len(call.shape) - jnp.ndim(x))] for x in (minval, maxval))
    (low, _), (high, beyond) = (_clipped(x, call.dtype) for x in bounds)
    last = jnp.where(beyond, high, jnp.where(high > low, high - 1, low))
    return draw_integers(call.bits(), call.dtype, low, last)


@stands_in("lam", discrete=["lam"])
def poisson(call: Call, lam: Any) -> Array:
    (lam,) = call.floats(lam)
    ok = (lam >= 0) & (lam < np.inf)
    counts = count_quantiles.poisson(call.bits().folded(call.real), jnp.where(ok, lam, 0))
    return jnp.where(ok, _saturated(counts, call.dtype), np.array(-1).astype(call.dtype))


@stands_in("p", discrete=["p"])
def geometric(call: Call, p: Any) -> Array:
    dtype, call = call.dtype, call._replace(dtype=jnp.result_type(p))
    (p,) = lax.stop_gradient(call.floats(p))
    ok = (p > 0) & (p <= 1)

    def mirrored() -> Bits:
        return jax.tree.map(jnp.invert, call.bits().as_pytree())

    def common() -> Array:
        return _saturated(_geometric.quantile(mirrored().folded(p.dtype), p, 1 - p, 1), dtype)

    def for_any_p() -> Array:
        safe = jnp.where(ok, p, 1)
        counts = _geometric.draw_geometric(mirrored(), dtype, safe, 1 - safe, 1)
        formula = jnp.floor(-hazard(positive(mirrored(), p.dtype)) / jnp.log1p(-p)) + 1
        return jnp.where(ok, _saturated(counts, dtype), formula.astype(dtype))

    # Only a small p needs more bits for its counts.
    return control.branch(~ok | (p < 2.0**-15), for_any_p, common)


def _successes(folded: Array, n: Array, p: Array, q: Array) -> Array:
    """A binomial count as a float, for any whole and finite `n`."""
    n, p, q = jnp.broadcast_arrays(*lax.stop_gradient((n, p, q)))
    flip, rare = p > q, jnp.minimum(p, q)
    folded, room = jnp.where(flip, -folded, folded), 8 * checks.count_dtype().itemsize - 2
    integer, places = np.dtype(f"int{8 * n.dtype.itemsize}"), np.finfo(n.dtype).nmant
    power = lax.bitcast_convert_type(n * 2.0 ** (1 - room), integer) >> places << places
    scale = jnp.maximum(lax.bitcast_convert_type(power, n.dtype), 1)
    # Past such a mean, the skew of the law is less than the spacing of floats.
    vast = n * rare >= 2.0 ** (room - 1)
    trials = jnp.where(vast, 0, n / scale).astype(checks.count_dtype())
    counts = count_quantiles.binomial(folded, trials, jnp.where(vast, 0, rare), 1 - rare, scale)

    def by_normal() -> Array:
        x = n * rare + jnp.sqrt(n * rare * (1 - rare)) * normal.quantile(folded)
        return jnp.where(vast, x, counts.astype(n.dtype))

    counted = control.branch(vast, by_normal, lambda: counts.astype(n.dtype))
    return jnp.where(flip, n - counted, counted)


def _binomial(folded: Array, n: Array, p: Array, q: Array) -> Array:
    ok = (n >= 0) & (p >= 0) & (q >= 0)
    finite = ok & (n < np.inf)
    counts = _successes(folded, *(jnp.where(finite, x, 0) for x in (jnp.floor(n), p, q)))
    return jnp.where(finite, counts, jnp.where(ok, np.inf, np.nan).astype(counts.dtype))


@stands_in("n", "p", discrete=["n", "p"])
def binomial(call: Call, n: Any, p: Any) -> Array:
    call = call._replace(dtype=checks.float_dtype())
    n, p = call.floats(n, p)
    return _binomial(positive(call.bits(), call.real), n, p, 1 - p)


@stands_in("n", "p", discrete=["n", "p"])
def multinomial(call: Call, n: Any, p: Any, unroll: Any = 1) -> Array | None:
    call = call._replace(dtype=checks.float_dtype())
    if not call.shape[-1] or jnp.shape(p)[-1:] != call.shape[-1:]:
        return None
    shares = jnp.moveaxis(call.floats(p)[0], -1, 0)
    later = lax.cumsum(jnp.concatenate([shares[1:], jnp.zeros_like(shares[:1])]), 0, reverse=True)

    def category(left: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        folded, own, later = item
        later = jnp.where(own + later == 0, 1, later)
        count = _binomial(folded, left, *(jnp.clip(x / (own + later), 0, 1) for x in (own, later)))
        return left - count, count

    folded = positive(call.bits((call.shape[-1], *call.shape[:-1])), call.real)
    start = jnp.broadcast_to(jnp.asarray(n).astype(call.real), call.shape[:-1])
    return jnp.moveaxis(control.scan(category, start, (folded, shares, later))[1], 0, -1)
