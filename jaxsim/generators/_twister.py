"""The Mersenne Twister's recurrence (Matsumoto and Nishimura, 1998) and its jumps.

A state is the window of the last 624 untempered words, so no index needs keeping.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution import control, plan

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


def _sequentially(window: Array, count: int) -> Array:
    if count <= WORDS:
        return jnp.concatenate([window, _slide(window, count)])
    blocks = -(-count // WORDS) + 1
    _, words = control.scan(
        lambda old, _: (_slide(old, WORDS), old),
        window,
        length=blocks,
        unroll=plan.current().unroll,
    )
    return words.ravel()[: WORDS + count]


def extend(window: Array, count: int) -> Array:
    """The window followed by the next `count` words."""
    # Each jump starts by making 32 windows, so shorter stretches would gain nothing.
    stretches = min(plan.current().twister_stretches, count // (32 * WORDS))
    if stretches < 4:
        return _sequentially(window, count)
    length = WORDS * -(-count // (stretches * WORDS))
    words = jax.vmap(lambda start: _sequentially(start, length))(spaced(window, length, stretches))
    return jnp.concatenate([window, words[:, WORDS:].ravel()[:count]])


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


@functools.lru_cache(maxsize=16)
def _multiples(stride: int, count: int) -> np.ndarray:
    """The jump polynomials of 0, `stride`, 2 `stride`, ... steps, as words."""
    size = 64 * WORDS

    def spectrum(words: np.ndarray) -> np.ndarray:
        return np.fft.rfft(
            np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little"), size
        )

    rows = [jump_polynomials(0, 1)[0]]
    leap = spectrum(jump_polynomials(stride, 1)[0])
    for _ in range(count - 1):
        terms = np.rint(np.fft.irfft(leap * spectrum(rows[-1]), size)).astype(int) % 2
        product = int.from_bytes(np.packbits(terms, bitorder="little").tobytes(), "little")
        rows.append(np.frombuffer(_reduce(product).to_bytes(4 * WORDS, "little"), "<u4"))
    return np.array(rows, np.uint32)


def _jump_at_once(words: Array, polynomial: Array) -> Array:
    at = 32 * jnp.arange(WORDS, dtype=jnp.int32)[:, None] + jnp.arange(WORDS, dtype=jnp.int32)[None]
    terms = jnp.zeros(at.shape, jnp.uint32)
    for bit in range(32):
        chosen = words.at[at + bit].get(mode="promise_in_bounds", wrap_negative_indices=False)
        terms ^= chosen * (polynomial[:, None] >> bit & 1)
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (0,))


def spaced(window: Array, stride: int, count: int) -> Array:
    """`count` windows, `stride` words apart. Each level of jumps gives 32 times as many."""
    if count == 1:
        return window[None]
    width = min(count, 32)
    starts = spaced(window, stride * width, -(-count // width))
    polynomials = jnp.asarray(_multiples(stride, width))
    windows = jax.vmap(jax.vmap(jump, (None, 0)), (0, None))(starts, polynomials)
    return windows.reshape(-1, WORDS)[:count]


def jump(window: Array, polynomial: Array | np.ndarray) -> Array:
    """The sum over GF(2) of the windows that the polynomial's terms select."""
    words = _sequentially(window, 32 * WORDS)
    if not plan.on_cpu():
        return _jump_at_once(words, jnp.asarray(polynomial))

    def add_terms(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        start, coefficients = item
        span = lax.dynamic_slice_in_dim(words, start, WORDS + 31)
        for bit in range(32):
            total ^= span[bit : bit + WORDS] * (coefficients >> bit & 1)
        return total, None

    starts = 32 * jnp.arange(WORDS, dtype=jnp.int32)
    return control.scan(add_terms, jnp.zeros_like(window), (starts, jnp.asarray(polynomial)))[0]
