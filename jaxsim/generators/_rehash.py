"""Every use of `Bits.rehash`, which gives a draw more bits by hashing its own with an index.

Two uses may have one index only if no sampler applies both to the same bits; a test checks each
sampler. The indices are part of the seeded results.
"""

from typing import NamedTuple


class Use(NamedTuple):
    """Attempt i, from 1 on, has the index `start + stride * i`."""

    name: str
    start: int
    stride: int = 0


# Any law may use this one, on top of its own.
PARTNER = Use("a second, independent uniform", 2**31)

# The ball.
RADIUS = Use("the distance from the centre", 2**31 + 1)

# Integers and tables of weights.
GAP = Use("the gap up to a classical generator's next value", 0)
MIX = Use("the order within a block of values, from its start", 2)
WIDE_RANGE = Use("the low digits for a range above 2**32", 1)

# Weighted choice without replacement.
TIE = Use("the order of keys that round alike", 0, 1)

# The geometric law.
LOW_BITS = Use("the low bits of a large count", 0)

# The gamma family, and the other laws that reject candidates.
BOOST = Use("the factor for a concentration below 1", 0)
TEST = Use("the first acceptance test", 1)
RETRY_CANDIDATE = Use("each later candidate", 0, 2)
RETRY_TEST = Use("each later acceptance test", 1, 2)
