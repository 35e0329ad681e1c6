"""Which row of a table of `starting_from` each replica starts from.

A *pass* is as many replicas as the table has rows, and a whole one takes the rows in order. The
rows may be sorted, so a last pass that is cut short spreads over all the table. It begins at a
random row and moves on by a fixed stride, which makes every row as likely as any other.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from ..._core import limbs
from ..._core.limbs import Limbs
from ..._core.mixer import GOLDEN, mixed
from ..._core.pytree import pytree, static
from ...generators._keys import draw_key
from ...generators._state import State


def _stride(length: int) -> int:
    """It reaches every row. Near the golden section of the table, it leaves the evenest gaps."""
    return next(x for x in itertools.count(length * GOLDEN >> 64) if math.gcd(x, length) == 1)


def in_whole_passes(count: int, lengths: Sequence[int]) -> int:
    """How many of `count` replicas take the rows of all these tables in order."""
    return min((count - count % length for length in lengths), default=count)


@pytree
class StartingRows:
    """For a run of `count` replicas, and tables of these `lengths`."""

    count: Limbs
    lengths: tuple[int, ...] = static()

    def of(self, parent: State, numbers: Limbs) -> dict[int, Array]:
        """By the length of each table, the rows of the replicas with these `numbers`."""
        key, found = draw_key(parent)[1], {}
        for length in self.lengths:
            # The hash keeps the first row apart from the draws of replica 0.
            word = mixed(key, limbs.constant(GOLDEN), limbs.constant(length))
            with jax.enable_x64():
                number, count, first = (limbs.to_array(x) for x in (numbers, self.count, word))
                rows, stride = np.uint64(length), np.uint64(_stride(length))
                place = number % rows
                spread = (first % rows + place * stride) % rows
                is_whole = number < count - count % rows
                found[length] = jax.lax.select(is_whole, place, spread).astype(np.int32)
        return found
