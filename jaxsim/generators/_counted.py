"""Generators that hash a 64-bit counter, and so reach any output at once."""

import abc
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.tracing import tracing
from .._execution import plan
from ._bits import Bits, IndexedBits
from ._operations import advance_far
from ._state import State


class Counted(State):
    """A stream is a hash of the whole state, so the state one output later has all new streams."""

    @abc.abstractmethod
    def _take(self, offsets: Array) -> tuple[Self, Bits]:
        """The uniforms that lie `offsets` ahead, and the state after them all."""

    @abc.abstractmethod
    def _following(self) -> Self:
        """The state one output later, by arithmetic that NumPy can do too."""

    @property
    def divisible(self) -> bool:
        return True

    @property
    def is_counted(self) -> bool:
        return True

    def fractions(self, count: int) -> tuple[Self, Bits]:
        return self._take(jnp.arange(count, dtype=jnp.uint32))

    def _at(self, indices: Array, shift: Any) -> Bits:
        return (self if shift is None else self.jump((shift,), 1))._take(indices)[1].marked()

    def draw_in_bulk(self, shape: tuple[int, ...]) -> tuple[Self, Bits]:
        state, bits = self.draw(shape)
        in_bulk = math.prod(shape) > 1 and plan.on_cpu()
        return state, IndexedBits.of(Counted._at, self, shape) if in_bulk else bits

    def draw_each(self, shape: tuple[int, ...]) -> tuple[Self, Bits]:
        # The batch is put last directly, since XLA would not remove the transposition of a vmap.
        offsets = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(*shape, 1)
        return self._take(jnp.broadcast_to(offsets, (*shape, len(self.valid))))

    def cycle(self) -> tuple[int, int]:
        return 0, 2**64

    def stream_limit(self) -> int:
        return 2**64

    def after_streams(self, count: int) -> Self:
        if tracing() or any(getattr(x, "committed", False) for x in jax.tree.leaves(self)):
            return advance_far(self, 1)
        # To compile even this much would be a tenth of a small model's first run.
        with np.errstate(over="ignore"):
            old = jax.tree.map(np.asarray, self)
            new = old._following()
        return jax.tree.map(lambda x, a, b: x if a is b else jax.device_put(b), self, old, new)
