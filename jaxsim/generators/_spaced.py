"""Streams as evenly spaced starting points on a generator's one cycle."""

import abc
import math
from typing import Self

from .._core import limbs
from .._core.limbs import Limbs
from ._operations import advance_far
from ._state import State

MIN_STREAM_LENGTH = 4096


class Spaced(State):
    """Stream i starts i + 1 strides ahead, so that none is the parent itself."""

    # How often `stream` was applied. Each depth has its own stride, or cousins would coincide.
    depth: int

    @abc.abstractmethod
    def strides(self) -> tuple[int, ...]:
        """The distance between streams at each depth."""

    def stride(self) -> int:
        strides = self.strides()
        if self.depth >= len(strides):
            raise ValueError(
                f"streams of {self.describe()} nest at most {len(strides)} deep, or they could "
                "overlap; threefry has no such limit"
            )
        return strides[self.depth]

    def stream(self, index: Limbs) -> Self:
        return self.jump(limbs.add(index, limbs.constant(1)), self.stride()).replace(
            depth=self.depth + 1
        )

    def after_streams(self, count: int) -> Self:
        return advance_far(self, (count + 1) * self.stride())


def irrational_stride(period: int, root: int) -> int:
    """About `period` times the fraction of (sqrt(root) - 1) / 2, and coprime to the period.

    Multiples of a quadratic irrational spread evenly round a circle however many are taken.
    """
    stride = (math.isqrt(root * period**2) - period) // 2 % period
    while math.gcd(stride, period) != 1:
        stride += 1
    return stride


def spaced_streams(period: int, stride: int) -> int:
    """How many streams keep `MIN_STREAM_LENGTH` outputs from each other and from the parent.

    The multiples of `stride` that come nearest to 0 are those of Euclid's algorithm.
    """
    gap, next_gap, multiple, next_multiple = period, stride % period, 0, 1
    while next_gap >= MIN_STREAM_LENGTH:
        quotient = gap // next_gap
        gap, next_gap = next_gap, gap - quotient * next_gap
        multiple, next_multiple = next_multiple, multiple + quotient * next_multiple
    return next_multiple - 1 if period >= MIN_STREAM_LENGTH else 0
