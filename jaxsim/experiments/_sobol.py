"""Sobol points under nested scrambling (Owen), done by a hash."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.cipher import encrypt
from ..generators._bits import Bits

MAX_DIM = 21_201  # as far as SciPy has direction numbers


def _reverse(word: Array) -> Array:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        word = (word >> width & mask) | (word & mask) << width
    return word


@functools.lru_cache(maxsize=16)
def basis(dim: int, digits: int) -> np.ndarray:
    """Points 1, 2, 4, ... as words [digits, dim]. Any point is the XOR of those its bits name."""
    from scipy.stats import qmc

    sequence, rows = qmc.Sobol(dim, scramble=False, bits=32), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # single points are not a balanced sample
        for digit in range(digits):
            if skip := 2**digit - sequence.num_generated:
                sequence.fast_forward(skip)
            rows.append(sequence.random(1)[0] * 2.0**32)
    return _reverse(np.array(rows).astype(np.uint32))  # type: ignore[arg-type,return-value]


def points(basis: Array, index: Array, seeds: Bits) -> Bits:
    """Points [index, scramble, dim] for `seeds` [scramble, dim].

    The words are kept reversed, where sums and products change each bit by a function of the
    lower ones. Read the right way round, that is a nested scramble.
    """
    word = jnp.zeros((len(index), 1, basis.shape[1]), jnp.uint32)
    for digit, row in enumerate(basis):
        word ^= (index >> digit & 1)[:, None, None] * row[None, None]
    for turn in range(3):
        shift, factor = (key[None] for key in encrypt(seeds.words, (np.uint32(turn), np.uint32(0))))
        word = word + shift
        word ^= word * (factor << 1)
        word = word * (factor >> 15 | 1)
    # The digits past the 32nd are random too, or float64 would have a bias.
    return Bits(_reverse(word), (word ^ word >> 15) * np.uint32(0x9E3779B9) + seeds.low[None])
