"""Generators. Each function returns a state that every sampler accepts.

The classes are the types of those states. None of the generators is fit for cryptography.
"""

from .._core.guest import wrap_public_functions
from .._core.publishing import give_public_names
from ._congruential import Congruential, lcg, minstd, randu
from ._middle_square import MiddleSquare, middle_square
from ._mrg32k3a import MRG32k3a, mrg32k3a
from ._mt19937 import MT19937, mt19937
from ._pcg64 import PCG64, pcg64
from ._splitmix import SplitMix, splitmix
from ._threefry import Threefry, threefry

__all__ = [
    "MT19937",
    "PCG64",
    "Congruential",
    "MRG32k3a",
    "MiddleSquare",
    "SplitMix",
    "Threefry",
    "lcg",
    "middle_square",
    "minstd",
    "mrg32k3a",
    "mt19937",
    "pcg64",
    "randu",
    "splitmix",
    "threefry",
]
wrap_public_functions(globals())
give_public_names(globals())
