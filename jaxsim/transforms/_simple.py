"""Ranges, coins and finite laws on a user's own uniforms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, limbs
from .._core.control import compiled
from .._core.parameters import PROBABILITY, Parameters
from . import _ranges, _weights
from ._law import uniform_dtype


def with_uniforms(u: ArrayLike, parameters: Parameters) -> tuple[dict[str, Array], Any]:
    """The parameters and `u` as JAX arrays of one rank, and where they are valid."""
    parameters.real("u", u, PROBABILITY)
    values, ok = parameters.aligned(len(parameters.shape))
    return jax.tree.map(jnp.asarray, values), ok


def uniform(u: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> Array:
    """low + (high - low) u, below `high`."""
    values, ok = with_uniforms(u, _ranges.interval(uniform_dtype(u), low, high))
    return checks.mark(_ranges.stretch(**values), ok)


def integers(
    u: ArrayLike, low: ArrayLike, high: ArrayLike, *, dtype: DTypeLike | None = None
) -> Array:
    """low + floor((high - low) u), below `high`. A range too fine for `u` has holes."""
    parameters = _ranges.integer_interval(checks.int_dtype(dtype), low, high)
    parameters.dtype = uniform_dtype(u)
    values, ok = with_uniforms(u, parameters)
    # Half a spacing up, so that the float nearest to 0.7 counts as seven tenths.
    fraction = limbs.from_fraction(jnp.where(values["u"] < 1, values["u"], 0), 2)
    spacing = jnp.nextafter(values["u"], 2) - values["u"]
    fraction = limbs.add(fraction, limbs.from_fraction(spacing / 2, 2))
    span = _ranges.span(values["low"], values["last"])
    offset = jnp.where(values["u"] < 1, _ranges.scale(fraction, span), span)
    return checks.mark(_ranges.shift(offset, values["low"]), ok)


def bernoulli(u: ArrayLike, p: ArrayLike = 0.5) -> Array:
    """u < p. Unlike the other transforms it falls as u rises."""
    parameters = Parameters(uniform_dtype(u))
    parameters.real("p", p, PROBABILITY)
    values, ok = with_uniforms(u, parameters)
    return checks.mark((values["u"] < values["p"]) | (values["p"] == 1), ok)


def rademacher(u: ArrayLike) -> Array:
    """-1 for u below one half and +1 otherwise."""
    values, ok = with_uniforms(u, Parameters(uniform_dtype(u)))
    return checks.mark(jnp.where(values["u"] < 0.5, -1, 1).astype(checks.int_dtype()), ok)


@compiled()
def _discrete(u: Array, weights: Array) -> Array:
    def search(u: Array, cdf: Array, last: Array) -> Array:
        return jnp.minimum(jnp.searchsorted(cdf, u, side="right"), last)

    def steps(weights: Array) -> tuple[Array, Array]:
        low, high = _weights.cumulative(weights)
        rest = limbs.to_float((low, high & 255), u.dtype)
        cdf = ((high >> 8).astype(u.dtype) * 2.0**40 + rest) * 2.0**-63
        return cdf, jnp.searchsorted(high, np.uint32(2**31))

    cdf, last = jnp.vectorize(steps, signature="(k)->(k),()")(weights)
    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(search, signature="(),(k),()->()")(u, cdf, last)


def discrete(u: ArrayLike, weights: ArrayLike, values: ArrayLike | None = None) -> Array:
    """The first category with F > u, or its entry of `values`. A zero weight is never chosen.

    >>> import jaxsim as js
    >>> js.transforms.discrete([0.2, 0.35, 0.6, 0.95], [35, 15, 40, 10], [1, 2, 3, 4]).tolist()
    [1, 2, 3, 4]
    """
    array, valid = _weights.check_weights(weights)
    parameters = Parameters(uniform_dtype(u))
    parameters.add("weights", array, valid if valid is True else valid[..., None], axes=1)
    given, ok = with_uniforms(u, parameters)
    index = _discrete(**given).astype(checks.int_dtype())
    if values is None:
        return checks.mark(index, ok)
    table = _weights.check_values(values, array.shape)
    return checks.mark(_weights.pick(table, array.shape[:-1], index), ok)
