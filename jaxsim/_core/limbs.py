"""Wide unsigned integers as tuples of uint32 arrays, least significant limb first.

JAX has no 64-bit integers unless x64 is on, and words must be the same in both modes.
The left operand of every operation is a JAX value; the right one may be a `constant`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

Limbs = tuple[Any, ...]


def size(value: int) -> int:
    """The number of limbs that hold `value`."""
    return max(1, -(-value.bit_length() // 32))


def constant(value: int, count: int = 2) -> Limbs:
    """`value` modulo 2**(32 count)."""
    return tuple(np.uint32((value >> (32 * i)) & 0xFFFFFFFF) for i in range(count))


def filled_like(x: Limbs, value: int) -> Limbs:
    """`value` in arrays of the same types as the limbs of `x`."""
    return tuple(map(jnp.full_like, x, constant(value, len(x))))


def to_int(x: Limbs) -> int:
    """A concrete scalar as a Python integer."""
    return sum(int(limb) << (32 * i) for i, limb in enumerate(x))


def resize(x: Limbs, count: int) -> Limbs:
    """Drop high limbs or add zero ones."""
    return x[:count] + tuple(jnp.zeros_like(x[0]) for _ in range(count - len(x)))


def from_array(x: Array) -> Limbs:
    """Two limbs from non-negative integers of any dtype."""
    if x.dtype.itemsize == 8:
        return x.astype(jnp.uint32), (x >> 32).astype(jnp.uint32)
    return resize((x.astype(jnp.uint32),), 2)


def from_fraction(x: Array, count: int) -> Limbs:
    """floor(x * 2**(32 count)) for floats in [0, 1), exactly."""
    digits = []
    for _ in range(count):
        digit = jnp.floor(x * 2.0**32)
        x = x * 2.0**32 - digit
        digits.append(digit.astype(jnp.uint32))
    return tuple(digits[::-1])


def to_array(x: Limbs) -> Array:
    """One limb as uint32, or two as uint64."""
    if len(x) == 1:
        return x[0]
    return x[0].astype(jnp.uint64) | (x[1].astype(jnp.uint64) << 32)


def to_float(x: Limbs, dtype: DTypeLike) -> Array:
    """The value, rounded."""
    total = x[0].astype(dtype)
    for i, limb in enumerate(x[1:], 1):
        total += limb.astype(dtype) * 2.0 ** (32 * i)
    return total


def where(condition: Array, x: Limbs, y: Limbs) -> Limbs:
    return tuple(jnp.where(condition, a, b) for a, b in zip(x, y, strict=True))


def less(x: Limbs, y: Limbs) -> Array:
    result = x[0] < y[0]
    for a, b in zip(x[1:], y[1:], strict=True):
        result = (a < b) | ((a == b) & result)
    return result


def is_zero(x: Limbs) -> Array:
    merged = x[0]
    for limb in x[1:]:
        merged |= limb
    return merged == 0


def add(x: Limbs, y: Limbs) -> Limbs:
    """x + y, wrapped to the width of x; y may be narrower."""
    result, carry = [], None
    for i, limb in enumerate(x):
        total, overflow = limb, None
        for term in (y[i] if i < len(y) else None, carry):
            if term is not None:
                total = total + term
                overflow = total < term if overflow is None else overflow | (total < term)
        carry = None if overflow is None else overflow.astype(jnp.uint32)
        result.append(total)
    return tuple(result)


def subtract(x: Limbs, y: Limbs) -> Limbs:
    """x - y, wrapped to the width of x."""
    return tuple(~limb for limb in add(tuple(~limb for limb in x), y))


@jax.jit
def high_product(a: Any, b: Any) -> Array:
    """The upper word of a * b. JAX 0.10 cannot compile `lax.mulhi` for several devices."""
    with jax.enable_x64():
        return ((a.astype(jnp.uint64) * b.astype(jnp.uint64)) >> 32).astype(jnp.uint32)


def multiply(x: Limbs, y: Limbs, count: int) -> Limbs:
    """The lowest `count` limbs of x * y."""
    total: Limbs = ()
    for i, b in enumerate(y[:count]):
        width = min(len(x) + 1, count - i)
        low = resize(tuple(a * b for a in x[:width]), width)
        high = tuple(high_product(a, b) for a in x[: width - 1])
        row = low[:1] + add(low[1:], high)
        total = total[:i] + add(row, total[i:])
    return resize(total, count)


def halve(x: Limbs) -> Limbs:
    above = (*x[1:], np.uint32(0))
    return tuple((a >> 1) | (b << 31) for a, b in zip(x, above, strict=True))


def running_sum(x: Limbs) -> Limbs:
    """Cumulative sums along a vector, wrapped to the width of x."""
    result, carry = [], jnp.zeros_like(x[0])
    for limb in x:
        term = limb + carry
        total = jnp.cumsum(term, dtype=jnp.uint32)
        carry = ((term < limb) | (total < term)).astype(jnp.uint32)
        result.append(total)
    return tuple(result)


def take(x: Limbs, index: Any) -> Limbs:
    return tuple(limb[index] for limb in x)
