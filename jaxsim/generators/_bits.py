"""Uniforms as 64-bit fractions: the one form in which generators reach samplers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import limbs
from .._core.cipher import encrypt
from .._core.limbs import Limbs
from .._core.marks import Mark, mark
from .._core.mixer import GOLDEN, mixed
from .._core.pytree import pytree, static
from .._execution import layout, lockstep, storing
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

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def words(self) -> Limbs:
        return self.low, self.high

    @property
    def is_plain(self) -> bool:
        """Whether these are full 64-bit uniforms, and two uses of one index rehash them alike."""
        return self.resolution == 2**64

    def __getitem__(self, index: Any) -> "Bits":
        double = None if self.double is None else self.double[index]
        return Bits(self.high[index], self.low[index], double, self.resolution, self.cheap)

    def marked(self) -> "Bits":
        """These bits, which a trace then shows to be random."""
        high, low = mark(Mark.WORDS, self.high, self.low)
        return dataclasses.replace(self.as_pytree(), high=high, low=low)

    def as_pytree(self) -> "Bits":
        """These bits, as `jax.tree.map` and `jax.vmap` can take them."""
        return self

    def recomputed(self) -> "Bits":
        """These bits for use inside a branch, computed there if they can be."""
        return self

    def apply(self, formula: Callable[..., Array], *scalars: Array) -> Array:
        """`formula(self, *scalars)`, which must meet the conditions of `lockstep.tabulated`.

        It must close over no tracer, and the `scalars` must have no derivative.
        """
        return formula(self, *scalars)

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
        return layout.negate_ending_fusion(tail, upper == 1)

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
        first = layout.materialize(self.as_pytree)
        return first, first.rehash(_rehash.PARTNER)

    def materialized(self) -> Limbs:
        """`filled`, written to memory. A gather fused with the cipher stops it from vectorising."""
        return layout.materialize_if_large(self.filled())

    def filled(self) -> Limbs:
        """The fractions, spread over the gap up to the generator's next value."""
        if self.resolution == 2**64:
            return self.words
        step = limbs.constant(2**64 // self.resolution - 1)
        return limbs.add(self.words, limbs.multiply(self.rehash(_rehash.GAP).words, step, 4)[2:])


@dataclasses.dataclass(frozen=True, eq=False)
class IndexedBits(Bits):
    """Bits that are a known function of their index, so that `apply` can make them in bulk.

    `source(origin, indices, shift)` gives those at the sum, in row-major order, where `origin` is a
    pytree of scalars and `shift` is a scalar or None. This class is not a pytree.
    """

    source: Callable[[Any, Array, Any], Bits] = dataclasses.field(kw_only=True)
    origin: Any = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, source: Callable[..., Bits], origin: Any, shape: tuple[int, ...]) -> "IndexedBits":
        indices = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        return cls(**vars(source(origin, indices, None)), source=source, origin=origin)

    def as_pytree(self) -> Bits:
        return Bits(self.high, self.low, self.double, self.resolution, self.cheap)

    def recomputed(self) -> Bits:
        return IndexedBits.of(self.source, self.origin, self.shape)

    def apply(self, formula: Callable[..., Array], *scalars: Array) -> Array:
        if lockstep.is_worthwhile(self.shape):
            return lockstep.tabulated(
                lambda *at: formula(self.source(self.origin, *at), *scalars), self.shape
            )
        source = self.source

        def at(given: Any, indices: Array) -> Array:
            return formula(source(given[0], indices, None), *given[1])

        return storing.stored(at, (self.origin, scalars), self.shape)

    def materialized(self) -> Limbs:
        return self.apply(lambda bits: bits.low), self.apply(lambda bits: bits.high)
