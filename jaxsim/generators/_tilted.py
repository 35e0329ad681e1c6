"""A state whose uniforms lie far out in the tails, for finding what a rare event would change."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.limbs import Limbs
from .._core.pytree import pytree
from ._bits import Bits
from ._mirrored import Mirrored
from ._operations import streams_at
from ._state import State

# Replica i takes entry i // 3, cyclically. In this order a few replicas cover the whole range.
_DEPTHS = np.array([40, 12, 24, 4, 48, 8, 32, 2, 16, 6], np.uint32)


@pytree
class Tilted(Mirrored):
    """Three in four of its uniforms are divided by a random power of two, up to 2**`depth`.

    They then move to the side that `mask` gives, or to either side if the state is `two_sided`.
    """

    depth: Array
    two_sided: Array

    @property
    def is_counted(self) -> bool:
        return False

    def describe(self) -> str:
        return f"tilted {self.source.describe()}"

    def fractions(self, count: int) -> tuple[Self, Bits]:
        source, bits = self.source.fractions(count)
        low, high = bits.words
        shift = jnp.where(low & 3 == 0, 0, (low >> 2 & 255) * (self.depth + 1) >> 8)
        mask = jnp.where(self.two_sided, -(low >> 10 & 1), self.mask)
        for half in (shift >> 1, shift - (shift >> 1)):
            low, high = low >> half | (high << 1) << (31 - half), high >> half
        return self.replace(source=source), Bits(high ^ mask, low ^ mask)

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        state, bits = self.fractions(count)
        return state, (bits.high,)


def tilted_streams(state: State, first: Limbs, offsets: Array) -> Tilted:
    """The streams `first + offsets` of a Threefry state, tilted down, up and both ways in turn."""
    source, number = streams_at(state, first, offsets), first[0] + offsets
    depth = jnp.asarray(_DEPTHS)[number // 3 % len(_DEPTHS)]
    return Tilted(source, -(number % 3 & 1), source.valid, depth, number % 3 == 2)
