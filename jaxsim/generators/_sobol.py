"""Sobol points under nested scrambling (Owen), done by a hash.

Words are kept reversed, where sums and products change each bit by a function of the lower ones.
Read the right way round, that is a nested scramble.
"""

import functools
import math
import warnings
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.cipher import encrypt
from ._bits import Bits

MAX_DIM = 21_201  # as far as SciPy has direction numbers
SCRAMBLES = 32


def reverse(word: Any) -> Any:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        word = (word >> width & mask) | (word & mask) << width
    return word


def _degrees(dim: int) -> np.ndarray:
    """Of each dimension's polynomial. After the first, all primitive ones come in order."""
    degrees = [0]
    while len(degrees) < dim:
        degree = degrees[-1] + 1
        generators = sum(math.gcd(k, 2**degree - 1) == 1 for k in range(1, 2**degree))
        degrees += [degree] * (generators // degree)
    return np.array(degrees[:dim])


def _first_directions(dim: int, digits: int) -> np.ndarray:
    """From SciPy, which gives points in Gray's order and must step through them all."""
    from scipy.stats import qmc

    sequence, rows = qmc.Sobol(dim, scramble=False, bits=32), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # single points are not a balanced sample
        for digit in range(digits):
            if skip := 2**digit - sequence.num_generated:
                sequence.fast_forward(skip)
            rows.append(sequence.random(1)[0] * 2.0**32)
    return np.bitwise_xor.accumulate(np.array(rows).astype(np.uint32))


def _continue(directions: np.ndarray, degree: int) -> np.ndarray:
    """Later rows by Sobol's recurrence, whose coefficients are read off row `degree`."""
    rows, taps = list(directions[: degree + 1]), {}
    rest = rows[degree] ^ rows[0] ^ rows[0] >> degree
    for lag in range(1, degree):  # the lowest bit of row j is bit 31 - j
        taps[lag] = rest >> 31 - degree + lag & 1
        rest = rest ^ taps[lag] * rows[degree - lag]
    while len(rows) < len(directions):
        row = rows[-degree] ^ rows[-degree] >> degree
        for lag, tap in taps.items():
            row = row ^ tap * rows[-lag]
        rows.append(row)
    return np.array(rows)


@functools.lru_cache(maxsize=16)
def basis(dim: int, digits: int) -> np.ndarray:
    """Points 1, 2, 4, ... as words [digits, dim]. Any point is the XOR of those its bits name."""
    degrees = _degrees(dim)
    known = min(digits, degrees[-1] + 1)
    directions = np.zeros((digits, dim), np.uint32)
    directions[:known] = _first_directions(dim, known)
    if known < digits:
        directions[:, 0] = 2**31 >> np.arange(digits, dtype=np.int64)
        for degree in range(1, known):
            directions[:, degrees == degree] = _continue(directions[:, degrees == degree], degree)
    return reverse(directions ^ np.pad(directions[:-1], ((1, 0), (0, 0))))


def scramble(word: Array, keys: Iterable[tuple[Array, Array]], low: Array) -> Bits:
    """A coordinate under three pairs of keys. Its last 32 bits are shifted by `low`."""
    for shift, factor in keys:
        word = word + shift
        word ^= word * (factor << 1)
        word = word * (factor >> 15 | 1)
    # The digits past the 32nd are random too, or float64 would have a bias.
    return Bits(reverse(word), (word ^ word >> 15) * np.uint32(0x9E3779B9) + low)


def points(basis: Array, index: Array, seeds: Bits) -> Bits:
    """Points [index, scramble, dim] for `seeds` [scramble, dim]."""
    word = jnp.zeros((len(index), 1, basis.shape[1]), jnp.uint32)
    for digit, row in enumerate(basis):
        word ^= (index >> digit & 1)[:, None, None] * row[None, None]
    keys = (encrypt(seeds.words, (np.uint32(i), np.uint32(0))) for i in range(3))
    return scramble(word, ((a[None], b[None]) for a, b in keys), seeds.low[None])
