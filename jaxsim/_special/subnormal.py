"""Reading subnormal floats from their bits, because XLA's arithmetic takes them for zero."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _decode(x: Array) -> tuple[Array, Array]:
    """Where `x` is subnormal or zero, and there its value in units of the least subnormal."""
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, integer)
    size = bits & np.iinfo(integer).max
    return size < 1 << np.finfo(x.dtype).nmant, jnp.where(bits < 0, -size, size)


def scaled(x: Array, power: int) -> Array:
    """`x` times 2**`power`, which must make every subnormal a normal number."""
    info = np.finfo(x.dtype)
    is_subnormal, units = _decode(x)
    unit = 2.0 ** (power + info.minexp - info.nmant)
    return jnp.where(is_subnormal, units.astype(x.dtype) * unit, x * 2.0**power)


def widened(x: Array) -> Array:
    """Float32 `x` as float64. A negative subnormal becomes zero."""
    # Read as an integer, a subnormal counts its units. A larger float is more than its count.
    counted = lax.bitcast_convert_type(x, np.int32).astype(np.float64) * 2.0**-149
    return jnp.where(counted > x.astype(np.float64), counted, x.astype(np.float64))


def logarithm(x: Array, log: Callable[[Array], Array]) -> Array:
    """The logarithm of `x` by the function `log`, which need only handle positive normal floats."""
    is_subnormal, _ = _decode(x)
    x = jnp.where(is_subnormal, scaled(x, 64), x)
    logs = log(x) - jnp.where(is_subnormal, 64 * np.log(2).item(), 0).astype(x.dtype)
    return jnp.where(x > 0, logs, jnp.where(x == 0, -np.inf, np.nan).astype(x.dtype))


def in_normal_range(weights: Array) -> Array:
    """`weights`, with each row that is tiny throughout multiplied by a power of two."""
    tiny = weights.max(-1, keepdims=True) < 2.0**-30
    return jnp.where(tiny, scaled(weights, 64), weights)
