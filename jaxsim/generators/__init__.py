"""Generators. Each function returns a state that every sampler accepts.

None of them is fit for cryptography.
"""

from ._congruential import lcg, minstd, randu
from ._middle_square import middle_square
from ._mrg32k3a import mrg32k3a
from ._mt19937 import mt19937
from ._pcg64 import pcg64
from ._threefry import threefry

__all__ = ["lcg", "middle_square", "minstd", "mrg32k3a", "mt19937", "pcg64", "randu", "threefry"]
