"""The Mersenne Twister's recurrence (Matsumoto and Nishimura, 1998) and its jumps.

A state is the window of the last 624 untempered words, so no index needs keeping.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution import control

WORDS = 624
DEGREE = 19937
_LAG = 227  # word k + 624 depends on word k + 397, so this many can be made at once
_TWIST = np.uint32(0x9908B0DF)


def _twist(first: Array, second: Array, far: Array) -> Array:
    joined = (first >> 31 << 31) | (second & 0x7FFFFFFF)
    return far ^ (joined >> 1) ^ ((joined & 1) * _TWIST)


def _slide(window: Array, count: int) -> Array:
    """The next `count` words, at most a window of them."""
    words = window
    for start in range(0, count, _LAG):
        size = min(_LAG, count - start)
        new = _twist(*(words[start + offset : start + offset + size] for offset in (0, 1, 397)))
        words = jnp.concatenate([words, new])
    return words[WORDS:]


def extend(window: Array, count: int) -> Array:
    """The window followed by the next `count` words."""
    if count <= WORDS:
        return jnp.concatenate([window, _slide(window, count)])
    blocks = -(-count // WORDS) + 1
    _, words = control.scan(lambda old, _: (_slide(old, WORDS), old), window, length=blocks)
    return words.ravel()[: WORDS + count]


def temper(y: Array) -> Array:
    y ^= y >> 11
    y ^= (y << 7) & np.uint32(0x9D2C5680)
    y ^= (y << 15) & np.uint32(0xEFC60000)
    return y ^ (y >> 18)


@functools.cache
def _feedback() -> tuple[int, ...]:
    """The exponents below 19937 in the characteristic polynomial, by Berlekamp-Massey."""
    words = [0x80000000] + [0] * (WORDS - 1)
    for k in range(2 * DEGREE):
        joined = (words[k] & 0x80000000) | (words[k + 1] & 0x7FFFFFFF)
        words.append(words[k + 397] ^ (joined >> 1) ^ ((joined & 1) * int(_TWIST)))
    connection, previous, length, gap, history = 1, 1, 0, 1, 0
    for k, word in enumerate(words[: 2 * DEGREE]):
        history = history << 1 | word >> 31
        if (connection & history).bit_count() % 2:
            corrected = connection ^ previous << gap
            if 2 * length <= k:
                previous, length, gap = connection, k + 1 - length, 0
            connection = corrected
        gap += 1
    return tuple(DEGREE - i for i in range(1, DEGREE + 1) if connection >> i & 1)


def _reduce(polynomial: int) -> int:
    while high := polynomial >> DEGREE:
        polynomial ^= high << DEGREE
        for exponent in _feedback():
            polynomial ^= high << exponent
    return polynomial


def _square(polynomial: int) -> int:
    return _reduce(int(f"{polynomial:b}", 4))  # over GF(2) squaring spreads the bits


@functools.lru_cache(maxsize=16)
def jump_polynomials(stride: int, count: int) -> np.ndarray:
    """x**(stride * 2**i) modulo the characteristic polynomial for i < count, as words."""
    polynomial = 1
    for digit in f"{stride:b}":
        polynomial = _reduce(_square(polynomial) << int(digit))
    rows = []
    for _ in range(count):
        rows.append(np.frombuffer(polynomial.to_bytes(4 * WORDS, "little"), "<u4"))
        polynomial = _square(polynomial)
    return np.array(rows, np.uint32)


def jump(window: Array, polynomial: Array | np.ndarray) -> Array:
    """The sum over GF(2) of the windows that the polynomial's terms select."""
    words = extend(window, 32 * WORDS)

    def add_terms(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        start, coefficients = item
        span = lax.dynamic_slice_in_dim(words, start, WORDS + 31)
        for bit in range(32):
            total ^= span[bit : bit + WORDS] * (coefficients >> bit & 1)
        return total, None

    starts = 32 * jnp.arange(WORDS, dtype=jnp.int32)
    return control.scan(add_terms, jnp.zeros_like(window), (starts, jnp.asarray(polynomial)))[0]
