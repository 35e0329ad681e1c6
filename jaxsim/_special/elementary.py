"""Logarithms and series that keep their relative accuracy where a tail needs it.

A *folded* uniform is u below one half and -(1 - u) from there on. Every quantile takes one.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import coefficients

_LONG = 16


def polynomial(terms: Sequence[Any], x: Any) -> Any:
    """By Horner's rule, lowest power first."""
    if len(terms) >= _LONG:
        # Each step waits for the last, so a long one is cut into four that can run side by side.
        fourth = (x * x) * (x * x)
        return polynomial([polynomial(terms[i::4], fourth) for i in range(4)], x)
    total = terms[-1]
    for term in terms[-2::-1]:
        total = total * x + term
    return total


def rational(table: dict[int, Any], x: Array) -> Array:
    numerator, denominator = table[x.dtype.itemsize]
    return polynomial(numerator, x) / polynomial(denominator, x)


@jax.custom_jvp
def log_pair(value: Array, offset: Array) -> Array:
    """log(value) for a positive normal float, given also offset = value - 1.

    One polynomial serves as both log and log1p, and XLA vectorises it in float64 too.
    """
    integer = np.dtype(f"int{8 * value.dtype.itemsize}")
    mantissa = np.finfo(value.dtype).nmant
    bits = lax.bitcast_convert_type(value, integer)
    exponent = (bits - np.array(math.sqrt(0.5), value.dtype).view(integer)) >> mantissa
    reduced = lax.bitcast_convert_type(bits - (exponent << mantissa), value.dtype)
    f = jnp.where(exponent == 0, offset, reduced - 1)
    near = f + f * f * polynomial(coefficients.LOG[value.dtype.itemsize], f)
    return exponent.astype(jnp.int32).astype(value.dtype) * math.log(2) + near


@log_pair.defjvp
def _log_pair_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return log_pair(*primals), tangents[0] / primals[0]


def log(x: Array) -> Array:
    return log_pair(x, x - 1)


def log1p(x: Array) -> Array:
    return log_pair(1 + x, x)


def log1p_remainder(x: Array) -> Array:
    """log(1 + x) less the first three terms of its series, for x > -1."""
    series = [(-1) ** (k + 1) / k for k in range(4, 11 if x.dtype == np.float32 else 20)]
    direct = log1p(x) - x * polynomial([1, -1 / 2, 1 / 3], x)
    return jnp.where(abs(x) < 0.1, x**4 * polynomial(series, x), direct)


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    series = [1 / math.factorial(k) for k in range(2, 10 if x.dtype == np.float32 else 16)]
    return jnp.where(abs(x) < 0.5, x * x * polynomial(series, x), jnp.exp(x) - 1 - x)


def unfold(folded: Array) -> tuple[Array, Array]:
    """u and 1 - u."""
    upper = folded < 0
    return jnp.where(upper, 1 + folded, folded), jnp.where(upper, -folded, 1 - folded)


def hazard(folded: Array) -> Array:
    """-log(1 - u), the standard exponential quantile."""
    u, complement = unfold(folded)
    return -log_pair(complement, -u)


def signed(folded: Array, size: Array) -> Array:
    """The quantile of a symmetric law, from its distance to the median."""
    return jnp.where(folded < 0, size, -size)


def capped_exp(x: Array) -> Array:
    """exp(x) within the positive normal floats, so that its derivative is finite too."""
    info = np.finfo(x.dtype)
    return jnp.exp(jnp.clip(x, math.log(info.tiny) + 1e-3, math.log(info.max) - 1e-3))
