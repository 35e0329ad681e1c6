"""Generators that hash a 64-bit counter, and so reach any output at once."""

import abc
import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from .._execution import lockstep
from ._bits import Bits
from ._operations import advance_far
from ._state import State


class Counted(State):
    """Streams are hashed from the whole state, so one output later they are all new."""

    @abc.abstractmethod
    def _take(self, offsets: Array) -> tuple[Self, Bits]:
        """The uniforms that lie `offsets` ahead, and the state after them all."""

    @property
    def divisible(self) -> bool:
        return True

    def fractions(self, count: int) -> tuple[Self, Bits]:
        return self._take(jnp.arange(count, dtype=jnp.uint32))

    def many(self, shape: tuple[int, ...]) -> Bits:
        """The next uniforms, which `Bits.through` makes in lockstep."""
        return Bits.made_by(lambda at, shift: self.jump((shift,), 1)._take(at)[1], shape)

    def draw(self, shape: tuple[int, ...]) -> tuple[Self, Bits]:
        state, bits = super().draw(shape)
        return state, self.many(shape) if lockstep.suits(shape) else bits

    def draw_each(self, shape: tuple[int, ...]) -> tuple[Self, Bits]:
        # XLA would keep the transposition that vmap leaves.
        offsets = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(*shape, 1)
        return self._take(jnp.broadcast_to(offsets, (*shape, len(self.valid))))

    def cycle(self) -> tuple[int, int]:
        return 0, 2**64

    def stream_limit(self) -> int:
        return 2**64

    def after_streams(self, count: int) -> Self:
        return advance_far(self, 1)
