"""Uniforms as 64-bit fractions: the one form in which generators reach samplers."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import limbs
from .._core.cipher import encrypt
from .._core.limbs import Limbs
from .._core.mixer import GOLDEN, mixed
from .._core.pytree import pytree, static
from .._execution import layout, lockstep
from . import _rehash

_REHASH_KEY = np.uint32(0x243F6A88)  # the fraction of pi; any constant would do


@pytree
class Bits:
    """The uniforms (high * 2**32 + low) / 2**64.

    `resolution` is how many equally spaced values the generator can give. `double` is set in
    x64 mode by generators whose float64 uniform is not this fraction rounded. A generator
    that is `cheap` has its bits rehashed by its own hash, and not by the cipher.
    """

    high: Array
    low: Array
    double: Array | None = None
    resolution: int = static(default=2**64)
    cheap: bool = static(default=False)
    # See `made_by`. Not a field, so that whatever is derived from these bits is without it.
    source: ClassVar[Any] = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def words(self) -> Limbs:
        return self.low, self.high

    def __getitem__(self, index: Any) -> "Bits":
        double = None if self.double is None else self.double[index]
        return Bits(self.high[index], self.low[index], double, self.resolution, self.cheap)

    @staticmethod
    def made_by(source: Callable[[Array, Any], "Bits"], shape: tuple[int, ...]) -> "Bits":
        """Bits in row-major order, where `source(indices, shift)` gives those at the sum."""
        indices = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        bits = source(indices, np.uint32(0))
        object.__setattr__(bits, "source", source)
        return bits

    def anew(self) -> "Bits":
        """These bits for use in a branch, which would else have them written to memory."""
        return self if self.source is None else Bits.made_by(self.source, self.shape)

    def through(self, formula: Callable[["Bits"], Array]) -> Array:
        """`formula(self)`, faster for many bits. It must suit `lockstep.tabulated`."""
        if self.source is None:
            return formula(self)
        return lockstep.tabulated(lambda *place: formula(self.source(*place)), self.shape)

    def uniform(self, dtype: np.dtype) -> Array:
        """The nearest float in [0, 1)."""
        if self.double is not None and dtype == np.float64:
            u = self.double
        else:
            # The top 24 bits convert exactly, which keeps float32 from rounding twice.
            rest = (self.high & 255).astype(dtype) * 2.0**-32 + self.low.astype(dtype) * 2.0**-64
            u = (self.high >> 8).astype(dtype) * 2.0**-24 + rest
        return jnp.minimum(u, 1 - np.finfo(dtype).epsneg)

    def precise(self) -> Array:
        """float64 in [0, 1), with no gaps on a classical generator. Call it in x64 mode."""
        low, high = self.filled()
        u = high.astype(np.float64) * 2.0**-32 + low.astype(np.float64) * 2.0**-64
        return jnp.minimum(u, 1 - 2.0**-52)

    def folded(self, dtype: np.dtype) -> Array:
        """u below one half and -(1 - u) from there on, so that both tails keep all their bits."""
        upper = self.high >> 31
        mask = -upper
        low = (self.low ^ mask).astype(dtype) + upper.astype(dtype)
        tail = (self.high ^ mask).astype(dtype) * 2.0**-32 + low * 2.0**-64
        return layout.staged_sign(tail, upper == 1)

    def rehash(self, use: _rehash.Use, attempt: Array | None = None) -> "Bits":
        """More bits for the same draws: a function of their own bits, `use` and `attempt` alone."""
        index: Any = np.uint32(use.start)
        if attempt is not None:
            index = use.stride * attempt + index
        if self.cheap:
            count = jnp.broadcast_to(index + 1, self.shape)
            low, high = mixed(self.words, limbs.constant(GOLDEN), (count,))
            return Bits(high, low, cheap=True)
        return Bits(*encrypt((jnp.asarray(index), _REHASH_KEY), (self.high, self.low)))

    def pair(self) -> tuple["Bits", "Bits"]:
        """These uniforms and a second for each."""
        first = layout.shared(lambda: self)
        return first, first.rehash(_rehash.PARTNER)

    def stored(self) -> Limbs:
        """`filled`, for a table. Without AVX-512, indexing would cost the cipher its vectors."""
        if self.source is not None:
            return self.through(lambda bits: bits.low), self.through(lambda bits: bits.high)
        return layout.stored(self.filled())

    def filled(self) -> Limbs:
        """The fractions, spread over the gap up to the generator's next value."""
        if self.resolution == 2**64:
            return self.words
        step = limbs.constant(2**64 // self.resolution - 1)
        return limbs.add(self.words, limbs.multiply(self.rehash(_rehash.GAP).words, step, 4)[2:])
