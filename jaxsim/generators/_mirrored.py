"""A state that hands out a stream's uniforms u, or their mirror images 1 - u."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from .._core import limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree
from .._execution import layout
from ._bits import Bits
from ._operations import streams_at
from ._state import State


@pytree
class Mirrored(State):
    """`mask` is a word of ones for the mirror image, and of zeros for the stream itself."""

    source: State
    mask: Array
    valid: Array

    @property
    def outputs_per_uniform(self) -> int:
        return self.source.outputs_per_uniform

    @property
    def divisible(self) -> bool:
        return self.source.divisible

    @property
    def is_counted(self) -> bool:
        return self.source.is_counted

    def outputs_taken_by(self, move: Callable[[Self], Self]) -> Limbs:
        return self.source.outputs_taken_by(lambda source: move(self.replace(source=source)).source)

    def describe(self) -> str:
        return f"antithetic {self.source.describe()}"

    def details(self) -> str:
        return self.source.details() + (", mirrored" if self.mask else "")

    def fractions(self, count: int) -> tuple[Self, Bits]:
        source, bits = self.source.fractions(count)
        # Without the filling, a coarse generator's mirrored values would not have its distribution.
        low, high = bits.filled()
        return self.replace(source=source), Bits(
            high ^ self.mask, low ^ self.mask, cheap=bits.cheap
        )

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        source, words = self.source.outputs(count)
        if self.divisible:  # another generator's outputs need not fill their words
            words = tuple(word ^ self.mask for word in words)
        return self.replace(source=source), words

    def jump(self, count: Limbs, stride: int) -> Self:
        return self.replace(source=self.source.jump(count, stride))

    def cycle(self) -> tuple[int, int]:
        return self.source.cycle()

    def capacity(self, wanted: int) -> int:
        return self.source.capacity(wanted)

    def stream_limit(self) -> int:
        return self.source.stream_limit()

    def stream(self, index: Limbs) -> Self:
        return self.replace(source=self.source.stream(index))

    def after_streams(self, count: int) -> Self:
        return self.replace(source=self.source.after_streams(count))


def mirrored_pairs(state: State, first: Limbs, offsets: Array) -> Mirrored:
    """The numbers `first + offsets`, which must come in pairs 2i and 2i + 1.

    The first of a pair has stream i, and the second its image.
    """
    # Fused with the stride or the repeat, the cipher would lose its vectors.
    pairs = layout.materialize(lambda: offsets[::2] >> 1)
    sources = layout.materialize(lambda: streams_at(state, limbs.halve(first), pairs))
    source = jax.tree.map(lambda x: jnp.repeat(x, 2, 0), sources)
    return Mirrored(source, -(offsets & 1), source.valid)
