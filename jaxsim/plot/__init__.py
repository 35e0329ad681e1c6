"""Figures. Each function returns a matplotlib `Figure`; call its `savefig`."""

from .._core.publishing import publish
from ._draws import convergence, histogram, lattice
from ._trajectories import trajectories
from ._walk import walk
from ._wealth import wealth

__all__ = ["convergence", "histogram", "lattice", "trajectories", "walk", "wealth"]
publish(globals())
