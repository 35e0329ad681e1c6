"""A *leg* of a walk is some consecutive steps, summed up in one integer.

Its upper half holds the net move, and its lower half the highest point on the way.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._execution import control, plan

# The most steps that a leg can hold.
MAX_STEPS = 2**14


def pack(move: Array, peak: Array) -> Array:
    return (move << 16) + peak


def unpack(leg: Array) -> tuple[Array, Array]:
    return leg >> 16, leg & 0xFFFF


def follow(first: Array, second: Array) -> Array:
    (move, peak), (next_move, next_peak) = unpack(first), unpack(second)
    return pack(move + next_move, jnp.maximum(peak, move + next_peak))


def chain(legs: Array) -> Array:
    """The leg made of those along the first axis, whose length is a power of two."""
    unroll = plan.current().unroll ** 2
    while len(legs) > 1:
        group = min(len(legs), 32)
        parts = jnp.moveaxis(legs.reshape(-1, group, *legs.shape[1:]), 1, 0)
        legs, _ = control.scan(
            lambda a, b: (follow(a, b), None), jnp.zeros_like(parts[0]), parts, unroll=unroll
        )
    return legs[0]


def of_steps(steps: list[Array]) -> Array:
    move = peak = jnp.zeros_like(steps[0])
    for step in steps:
        move = move + step
        peak = jnp.maximum(peak, move)
    return pack(move, peak)


def _fields(value: int, width: int) -> np.uint32:
    """`value` in each `width`-bit field of a word."""
    return np.uint32(value * (2**32 - 1) // (2**width - 1))


def of_word(word: Array, count: Array) -> Array:
    """The first `count` of 32 steps, from the top bit down, where a set bit goes up.

    Like a population count, it joins neighbouring fields of the word, all of them at once.
    """
    word &= ~(np.uint32(2**32 - 1) >> count.astype(jnp.uint32))
    first, second = word >> 1 & _fields(1, 2), word & _fields(1, 2)
    ups, peak = first + second, first + (first & second)
    for half in (2, 4, 8):
        mask, guard = _fields(2**half - 1, 2 * half), _fields(2 ** (2 * half - 1), 2 * half)
        first, level = ups >> half & mask, _fields(half, 2 * half)
        # Both peaks are raised by `half`, which keeps the later one from going negative.
        later = 2 * first + (peak & mask)
        lead = (peak >> half & mask) + (level + guard) - later
        ahead = lead & guard
        peak = later + (lead & (ahead - (ahead >> (2 * half - 1)))) - level
        ups = first + (ups & mask)
    ups, peak = ups.astype(jnp.int32), peak.astype(jnp.int32)
    peak = jnp.maximum(peak >> 16, 2 * (ups >> 16) - 16 + (peak & 0xFFFF))
    return pack(2 * ((ups >> 16) + (ups & 0xFFFF)) - count, peak)
