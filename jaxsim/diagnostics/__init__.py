"""The means to judge a generator or a sampler. They run outside jit, on concrete values."""

from .._core.guest import wrap_public_functions
from .._core.publishing import give_public_names
from ._battery import Battery, battery
from ._fit import Fit, goodness_of_fit
from ._period import Cycle, HullDobell, cycle, hull_dobell, period
from ._spectral import Spectral, spectral

__all__ = [
    "Battery",
    "Cycle",
    "Fit",
    "HullDobell",
    "Spectral",
    "battery",
    "cycle",
    "goodness_of_fit",
    "hull_dobell",
    "period",
    "spectral",
]
wrap_public_functions(globals())
give_public_names(globals())
