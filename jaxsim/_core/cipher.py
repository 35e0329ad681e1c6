"""Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011).

Written as plain elementwise operations so that XLA fuses it with whatever consumes it.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def encrypt(key: tuple[Any, Any], block: tuple[Any, Any]) -> tuple[Array, Array]:
    """Encrypt a pair of uint32 words under a pair of key words, elementwise."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x, y = block[0] + key[0], block[1] + key[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x = x + schedule[group % 3]
        y = y + (schedule[(group + 1) % 3] + group)
    return x, y
