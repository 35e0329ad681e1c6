"""A state whose uniforms have addresses, by which a pass can put others in their place.

A uniform's address is the word that a fixed generator gives at the same place of the same stream.
So every run of a function agrees on it, however that function splits, skips or loops.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import limbs
from .._core.limbs import Limbs
from .._core.marks import Mark, mark
from .._core.mixer import GOLDEN
from .._core.pytree import pytree
from . import _rehash
from ._bits import Bits
from ._splitmix import SplitMix
from ._state import State

# The further uniforms that every draw of a sampler uses, just once. Retries have no address.
_ADDRESSED = _rehash.PARTNER, _rehash.RADIUS, _rehash.BOOST, _rehash.TEST


def from_words(seed: Limbs) -> State:
    """A generator that is cheap to start. Its seed should itself be random."""
    return SplitMix(*jax.tree.map(jnp.asarray, (seed, limbs.constant(GOLDEN), np.True_)))


@pytree
class AddressedBits(Bits):
    """Rehashing starts from the `own` bits, so it gives the same however a pass moves these."""

    address: Any = None
    own: Any = None

    @classmethod
    def of(cls, address: Bits, own: Bits, is_marked: bool = True) -> "AddressedBits":
        words = *address.words, *own.words
        low, high = (mark(Mark.ADDRESS, *words) if is_marked else words)[2:]
        return cls(high, low, cheap=True, address=address, own=own)

    @property
    def is_plain(self) -> bool:
        return False

    def __getitem__(self, index: Any) -> "AddressedBits":
        parts = {name: getattr(self, name)[index] for name in ("address", "own")}
        return AddressedBits(self.high[index], self.low[index], cheap=True, **parts)

    def rehash(self, use: _rehash.Use, attempt: Array | None = None) -> "AddressedBits":
        address, own = (x.rehash(use, attempt) for x in (self.address, self.own))
        return AddressedBits.of(address, own, use in _ADDRESSED)


@pytree
class Addressed(State):
    """The two generators move together. `own` gives the uniforms that no pass replaces."""

    addresses: State
    own: State
    valid: Array

    @classmethod
    def of(cls, seed: Limbs) -> "Addressed":
        return cls(from_words(limbs.constant(GOLDEN)), own := from_words(seed), own.valid)

    def describe(self) -> str:
        return "a rare event's generator"

    def details(self) -> str:
        return self.own.details()

    def fractions(self, count: int) -> tuple[Self, Bits]:
        (addresses, address), (own, bits) = (x.fractions(count) for x in (self.addresses, self.own))
        return self.replace(addresses=addresses, own=own), AddressedBits.of(address, bits)

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        state, bits = self.fractions(count)
        return state, (bits.high,)

    def _moved(self, method: str, *given: Any) -> Self:
        addresses, own = (getattr(x, method)(*given) for x in (self.addresses, self.own))
        return self.replace(addresses=addresses, own=own)

    def jump(self, count: Limbs, stride: int) -> Self:
        return self._moved("jump", count, stride)

    def stream(self, index: Limbs) -> Self:
        return self._moved("stream", index)

    def after_streams(self, count: int) -> Self:
        return self._moved("after_streams", count)

    def cycle(self) -> tuple[int, int]:
        return self.own.cycle()

    def stream_limit(self) -> int:
        return self.own.stream_limit()
