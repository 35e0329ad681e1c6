"""Half-open ranges of reals and of integers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import limbs
from .._core.control import traced
from .._core.limbs import Limbs
from .._core.parameters import FINITE, Parameters, numeric, whole


def interval(dtype: np.dtype, low: Any, high: Any, name: str = "the range") -> Parameters:
    parameters = Parameters(dtype)
    parameters.real("low", low, FINITE)
    parameters.real("high", high, FINITE)
    message = f"{name} needs low < high in {dtype.name}, got low={{low}} and high={{high}}"
    parameters.require(lambda a, b: a < b, message, low=0.0, high=1.0)
    return parameters


def stretch(u: Array, low: Array, high: Array) -> Array:
    """low + (high - low) u, kept below `high` when it rounds up to it."""
    info = np.finfo(u.dtype)
    # Work at half size where the width itself would overflow.
    size = jnp.where(high / 2 - low / 2 > info.max / 4, 2, 1).astype(u.dtype)
    x = (low / size + (high / size - low / size) * u) * size
    fixed = lax.stop_gradient(high)
    top = jnp.minimum(jnp.nextafter(fixed, -np.inf), fixed - info.tiny)
    return jnp.where(x > top, top + (high - fixed), x)


def integer_interval(dtype: np.dtype, low: Any, high: Any) -> Parameters:
    """`low` and `last` = high - 1, since `high` itself may be one more than the dtype holds."""
    parameters, info = Parameters(dtype), np.iinfo(dtype)
    parameters.whole("low", low, info.min, info.max, dtype)
    given = numeric("high", high)
    if given.dtype.kind in "fO":
        # Only a float or a Python integer can hold the end of the widest range.
        xp = jnp if traced(given) else np
        end = given == (info.max + 1 if given.dtype == object else float(info.max + 1))
        value, ok = whole("high", xp.where(end, 1, given), info.min + 1, info.max + 1, dtype)
        last = xp.where(end, np.array(info.max, dtype), value - np.array(1, dtype))
    else:
        value, ok = whole("high", given, info.min + 1, info.max + 1, dtype)
        with np.errstate(over="ignore"):
            last = value - np.array(1, dtype)  # a `high` that wrapped to the minimum wraps back
    parameters.add("last", last, ok)
    message = "low must be below high, got low={low} and high={last} + 1"
    parameters.require(lambda a, b: a <= b, message, low=0, last=0)
    return parameters


def span(low: Array, last: Array) -> Array:
    """last - low, unsigned and at least 32 bits wide."""
    wide = np.dtype(np.uint64 if low.dtype.itemsize == 8 else np.uint32)
    return last.astype(wide) - low.astype(wide)


def scale(fraction: Limbs, span: Array) -> Array:
    """floor((span + 1) fraction), exactly."""
    digits = limbs.from_array(span)[: span.dtype.itemsize // 4]
    product = limbs.multiply(fraction, digits, len(fraction) + len(digits))
    return limbs.to_array(limbs.add(product, fraction)[len(fraction) :])


def shift(offset: Array, low: Array) -> Array:
    return (offset + low.astype(offset.dtype)).astype(low.dtype)
