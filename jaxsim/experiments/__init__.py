"""Batched experiments. Each returns `(state, result)` and runs on any generator that can serve."""

from .._core.guest import wrap_public_functions
from .._core.publishing import give_public_names
from ._inequality import gini, top_share
from ._integrate import Integral, integrate
from ._walk import Walk, walk
from ._wealth import Wealth, wealth
from ._wealth_theory import WealthLaw

__all__ = [
    "Integral",
    "Walk",
    "Wealth",
    "WealthLaw",
    "gini",
    "integrate",
    "top_share",
    "walk",
    "wealth",
]
wrap_public_functions(globals())
give_public_names(globals())
