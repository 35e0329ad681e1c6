"""Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011).

Written as plain elementwise operations so that XLA fuses it with whatever consumes it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)
_WIDTH = np.uint32(32)
_PARITY = np.uint32(0x1BD11BDA)


# While this is set, what all the streams of a parent share is derived by `encrypt_in_loop`.
# It is part of the key of jit's cache.
in_loop = jax.make_user_context(False)
Pair = tuple[Any, Any]


def _group(x: Array, y: Array, rotations: Any, keys: Pair, number: Any) -> tuple[Array, Array]:
    """Four rounds and a key injection. The operators of `jax.numpy` take twice as long to trace."""
    for by in rotations:
        x = lax.add(x, y)
        rotated = lax.bitwise_or(lax.shift_left(y, by), lax.shift_right_logical(y, _WIDTH - by))
        y = lax.bitwise_xor(rotated, x)
    return lax.add(x, keys[0]), lax.add(y, lax.add(keys[1], number))


@jax.jit
def encrypt(key: Pair, block: Pair) -> tuple[Array, Array]:
    """Encrypt a pair of uint32 words under a pair of key words, elementwise."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x, y = jnp.broadcast_arrays(block[0] + key[0], block[1] + key[1])
    for group in range(1, 6):
        keys = schedule[group % 3], schedule[(group + 1) % 3]
        x, y = _group(x, y, _ROTATIONS[(group - 1) % 2], keys, np.uint32(group))
    return x, y


@jax.jit
def encrypt_in_loop(key: Pair, block: Pair) -> tuple[Array, Array]:
    """`encrypt` of scalars, which is slower but compiles in a fraction of the time."""

    def group(carry: Any, number: Any) -> Any:
        x, y, (a, b, c) = carry
        rotations = (lax.select(number & 1 == 1, *both) for both in _ROTATIONS.T)
        return (*_group(x, y, rotations, (b, c), number), (b, c, a)), None

    first = block[0] + key[0], block[1] + key[1], (*key, key[0] ^ key[1] ^ _PARITY)
    return lax.scan(group, first, np.arange(1, 6, dtype=np.uint32))[0][:2]
