"""A user's values to draw from, which a narrower dtype must not turn into others."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import checks
from .tracing import traced


def _survive(given: np.ndarray, dtype: np.dtype, axis: int) -> np.ndarray:
    """Whether rounding is harmless: a measure may lose its last digits, but a label may not."""
    exact, rounded = given.astype(np.float64), given.astype(dtype)
    finite = np.isfinite(exact)
    exact = np.where(finite, exact, np.nan)
    error = np.where(finite, abs(rounded.astype(np.float64) - exact), 0)
    span = np.fmax.reduce(exact, axis, keepdims=True) - np.fmin.reduce(exact, axis, keepdims=True)
    blur = max(1e-3, 8 * float(jnp.finfo(dtype).eps))
    ok = (error < np.inf) & ~((error > blur * span) & (span > 1e-12 * abs(exact)))
    # A column holds labels if all of its numbers that are too large to count by ones are whole.
    large = (abs(exact) > 2 ** (jnp.finfo(dtype).nmant + 1)) & (abs(exact) < 2**53)
    is_label = ~(large & (exact != np.floor(exact))).any(axis, keepdims=True)
    changed = is_label & large & (error > 0)
    # A round number such as 1e11 is still known by its digits.
    distinct = np.unique(exact[changed])[:1000]
    ok[changed] &= np.array_equal([float(str(x)) for x in distinct.astype(dtype)], distinct)
    return ok


def check_rounding(given: Any, dtype: np.dtype, axis: int) -> Any:
    """Insist that floats of `dtype` can stand for the values, whose categories are on `axis`."""
    if given.dtype == dtype:
        return True
    message = (
        f"values must fit {dtype.name}, which would change {{value}}; give whole values as "
        "integers, draw indices and look the values up, or use float64 in x64 mode"
    )
    if not traced(given):
        with np.errstate(all="ignore"):
            given = np.asarray(given)
            return checks.require(_survive(given, dtype, axis), message, value=given)
    back = lax.optimization_barrier(given.astype(dtype)).astype(given.dtype)
    kept = jnp.isinf(back) == jnp.isinf(given) if checks.is_float(given.dtype) else back == given
    return jnp.all(checks.require(kept, message, value=given))


def check_integers_kept(name: str, listed: Any, array: Any) -> None:
    """Insist that `array` holds the integers of a list that mixes them with floats."""
    if isinstance(listed, list | tuple) and not traced(array) and array.dtype == float:
        long = abs(array) >= 2**53
        for x in np.array(listed, object)[long] if long.any() else ():
            if isinstance(x, numbers.Integral) and int(float(x)) != int(x):
                raise ValueError(
                    f"{name} mixes floats with the integer {x}, which a float would change; "
                    "draw indices and look the values up"
                )


def as_device_values(given: Any, axis: int) -> Any:
    """`given` in a dtype that JAX holds."""
    dtype = jax.dtypes.canonicalize_dtype(np.int64 if given.dtype == object else given.dtype)
    if traced(given) or dtype == given.dtype:
        return given
    if checks.is_float(dtype):
        check_rounding(given, dtype, axis)
    else:
        fits = (given >= np.iinfo(dtype).min) & (given <= np.iinfo(dtype).max)
        checks.require(fits, f"values must fit {dtype.name}, got {{value}}", value=given)
    return given.astype(dtype)
