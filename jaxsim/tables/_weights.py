"""Weights of categories: their checks, their cdf in exact integers, and its inverse."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core import checks, limbs
from .._core.discreteness import mark_discrete
from .._core.labels import as_device_values, check_integers_kept
from .._core.limbs import Limbs
from .._core.parameters import NON_NEGATIVE, Parameters, numeric
from .._core.tracing import traced
from .._execution import control
from .._execution.compiling import compiled
from .._special import subnormal
from ..laws._given_uniforms import uniform_dtype, with_complements

MAX_CATEGORIES = 2**28


def check_weights(weights: Any) -> tuple[Any, Any]:
    """The weights as floats, and which vectors along the last axis are valid."""
    given = numeric("weights", weights)
    if given.ndim and given.shape[-1] > MAX_CATEGORIES:
        raise ValueError(f"weights may have at most 2**28 categories, got {given.shape[-1]}")
    if not traced(given) and given.ndim and given.size:
        given = given.astype(np.float64)
        message = f"weights must be {NON_NEGATIVE.allowed}, got {{value}}"
        checks.require(NON_NEGATIVE.test(given), message, value=given)
        # A power of two changes no ratio, and brings any weights within float32's range.
        given = np.ldexp(given, -np.frexp(given.max(-1, keepdims=True))[1])
    elif given.ndim and given.size and checks.is_float(given.dtype):
        given = subnormal.in_normal_range(given.astype(checks.working_dtype(given.dtype)))
    parameters = Parameters(checks.float_dtype())
    array = parameters.real("weights", given, NON_NEGATIVE, axes=1)
    some = checks.require(array.max(-1) > 0, "weights must not be all zero")
    return array, parameters.ok & some


def check_values(values: Any, shape: tuple[int, ...]) -> Array:
    """The values of the categories, with the weights' `shape` as their leading axes."""
    given = numeric("values", values)
    check_integers_kept("values", values, given)
    batched = given.shape[: len(shape)] == shape
    if not batched and given.shape[:1] != shape[-1:]:
        raise ValueError(
            f"values must have one entry for each of {shape[-1]} weights, got shape {given.shape}"
        )
    array = jnp.asarray(as_device_values(given, len(shape) - 1 if batched else 0))
    return array if batched else jnp.broadcast_to(array, shape[:-1] + array.shape)


def _reciprocal(total: Limbs) -> Limbs:
    """A little more than 2**191 / total for 2**63 <= total < 2**95, by long division."""

    def digit(carry: tuple[Limbs, Limbs]) -> tuple[Limbs, Limbs]:
        quotient, remainder = (limbs.add(x, x) for x in carry)
        fits = ~limbs.less(remainder, total)
        remainder = limbs.where(fits, limbs.subtract(remainder, total), remainder)
        return limbs.add(quotient, (fits.astype(jnp.uint32),)), remainder

    quotient, _ = control.repeat(191, digit, (limbs.constant(0, 5), limbs.constant(1, 3)))
    return limbs.add(quotient, limbs.constant(1))


def cumulative(weights: Array) -> Limbs:
    """The cdf of one vector of weights, in units of 2**-63.

    Integer sums do not depend on their order or drop small terms, so a zero weight gets exactly
    nothing and the last entry is exactly 2**63.
    """
    mantissa, exponent = jnp.frexp(lax.stop_gradient(weights))
    shift = exponent - jnp.where(weights > 0, exponent, -2000).max()
    power = lax.bitcast_convert_type(jnp.clip(shift + 127, 0, 127) << 23, jnp.float32)
    scaled = limbs.from_fraction(mantissa * power.astype(weights.dtype), 2)
    sums = limbs.running_sum(limbs.resize(scaled, 3))
    return limbs.multiply(sums, _reciprocal(limbs.take(sums, -1)), 6)[4:]


def pick(table: Array, batch: tuple[int, ...], index: Array) -> Array:
    """table[b..., index], where the `batch` axes b line up with the last axes of `index`."""
    leading = (
        axis[(None,) * (index.ndim - len(batch))] for axis in np.indices(batch, np.int32, True)
    )
    where = (*leading, index.astype(jnp.int32))
    return table.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


@compiled()
def _invert(u: Array, v: Array, weights: Array) -> Array:
    """Near 1, it goes by v = 1 - u and the mass above each category."""

    def search(u: Array, v: Array, cdf: Array, above: Array, last: Array) -> Array:
        from_below = jnp.searchsorted(cdf, u, side="right")
        from_above = jnp.searchsorted(-above, -v, side="right")
        return jnp.minimum(jnp.where(v < 2.0**-14, from_above, from_below), last)

    def share(mass: Limbs) -> Array:
        low, high = mass
        rest = limbs.to_float((low, high & 255), u.dtype)
        return ((high >> 8).astype(u.dtype) * 2.0**40 + rest) * 2.0**-63

    def steps(weights: Array) -> tuple[Array, Array, Array]:
        cdf = cumulative(weights)
        above = limbs.subtract(tuple(jnp.full_like(x, x[-1]) for x in cdf), cdf)
        return share(cdf), share(above), jnp.searchsorted(cdf[1], np.uint32(2**31))

    table = jnp.vectorize(steps, signature="(k)->(k),(k),()")(weights)
    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(search, signature="(),(),(k),(k),()->()")(u, v, *table)


def transform(u: ArrayLike, weights: ArrayLike, values: ArrayLike | None = None) -> Array:
    """Apply the quantile function of a distribution that is given by weights.

    It gives the first category whose cdf is above u, so a zero weight is never chosen.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        weights: A weight for each category, on the last axis. They need not sum to 1.
        values: A value for each category. Without them, the result is an index.

    Returns:
        The category or value for each u.

    Raises:
        ValueError: If `u` or the weights are concrete and invalid.

    Examples:
        >>> import jaxsim as js
        >>> js.transforms.discrete([0.2, 0.4, 0.95], [35, 15, 50], [1, 2, 3]).tolist()
        [1, 2, 3]
    """
    array, valid = check_weights(weights)
    mark_discrete(u, array)
    parameters = Parameters(uniform_dtype(u))
    parameters.add("weights", array, valid if valid is True else valid[..., None], axes=1)
    given, ok = with_complements(u, parameters)
    index = _invert(**given).astype(checks.int_dtype())
    if values is None:
        return checks.mark(index, ok)
    table = check_values(values, array.shape)
    return checks.mark(pick(table, array.shape[:-1], index), ok)
