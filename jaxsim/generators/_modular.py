"""Exact arithmetic modulo a fixed integer, on limbs."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._core import checks, limbs
from .._core.limbs import Limbs
from ._bits import Bits


@dataclasses.dataclass(frozen=True)
class Modulus:
    value: int

    @property
    def width(self) -> int:
        """The number of limbs in a residue."""
        return limbs.size(self.value - 1)

    @property
    def _binary(self) -> bool:
        return self.value & (self.value - 1) == 0

    def factor(self, a: int) -> Limbs:
        """A multiplier followed by its ratio to the modulus, which replaces division (Shoup)."""
        ratio = (a << (32 * self.width)) // self.value
        return limbs.constant(a, self.width) + limbs.constant(ratio, self.width)

    def _mask(self, x: Limbs) -> Limbs:
        masks = limbs.constant(self.value - 1, self.width)
        return tuple(limb & mask for limb, mask in zip(x, masks, strict=True))

    def _reduce(self, x: Limbs) -> tuple[Limbs, Limbs]:
        """The quotient and remainder of a value below twice the modulus."""
        modulus = limbs.constant(self.value, len(x))
        below = limbs.less(x, modulus)
        remainder = limbs.where(below, x, limbs.subtract(x, modulus))
        return ((~below).astype(jnp.uint32),), remainder[: self.width]

    def _divide_product(self, x: Limbs, factor: Limbs) -> tuple[Limbs, Limbs]:
        width, room = self.width, limbs.size(2 * self.value - 1)
        estimate = limbs.multiply(x, factor[width:], 2 * width)[
            width:
        ]  # this is too small by at most 1
        multiple = limbs.multiply(estimate, limbs.constant(self.value, width), room)
        product = limbs.multiply(x, factor[:width], room)
        extra, remainder = self._reduce(limbs.subtract(product, multiple))
        return limbs.add(estimate, extra), remainder

    def multiply(self, x: Limbs, factor: Limbs) -> Limbs:
        if self._binary:
            return self._mask(limbs.multiply(x, factor[: self.width], self.width))
        return self._divide_product(x, factor)[1]

    def add(self, x: Limbs, y: Limbs) -> Limbs:
        if self._binary:
            return self._mask(limbs.add(x, y))
        return self._reduce(limbs.add(limbs.resize(x, limbs.size(2 * self.value - 1)), y))[1]

    def uniforms(self, x: Limbs) -> Bits:
        """x / modulus, for a modulus up to 2**64.

        The fraction is rounded up so that floor(k u) is exact where k x / modulus is whole.
        """
        whole, part = divmod(2**64, self.value)
        fraction = limbs.multiply(x, limbs.constant(whole), 2)
        double = None
        if part:
            quotient, remainder = self._divide_product(x, self.factor(part))
            inexact = (~limbs.is_zero(remainder)).astype(jnp.uint32)
            fraction = limbs.add(limbs.add(fraction, quotient), (inexact,))
            if checks.x64():
                # The maximum is always the modulus. It stops XLA from multiplying by a
                # reciprocal, which rounds differently from a division.
                numerator = limbs.to_float(x, np.float64)
                double = numerator / jnp.maximum(numerator, float(self.value))
        return Bits(fraction[1], fraction[0], double, self.value)
