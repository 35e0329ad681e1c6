"""Figures. Each function returns a matplotlib `Figure`; call its `savefig`."""

from .._core.guest import wrap_public_functions
from .._core.publishing import give_public_names
from ._draws import convergence, histogram, lattice
from ._filtered import filtered
from ._fitting import fit, paths, posterior, profile
from ._sweep import sweep
from ._trajectories import trajectories
from ._walk import walk
from ._wealth import wealth

__all__ = [
    "convergence",
    "filtered",
    "fit",
    "histogram",
    "lattice",
    "paths",
    "posterior",
    "profile",
    "sweep",
    "trajectories",
    "walk",
    "wealth",
]
wrap_public_functions(globals())
give_public_names(globals())
