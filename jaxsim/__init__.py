"""Exact, fast and reproducible random simulation for JAX.

A function that draws takes a state first and returns `(state, result)`. Start with `seed`, a
sampler such as `normal`, and `simulate`, which runs many replicas of a model.
"""

from . import _released_paths, diagnostics, experiments, generators, plot, random, transforms
from ._core.findings import Finding
from ._core.guest import wrap_public_functions
from ._core.publishing import give_public_names
from ._core.version import __version__ as __version__
from ._core.warning import JaxsimWarning
from ._execution.cores import all_devices
from ._execution.explaining import explain
from .batch import (
    ChainDraws,
    Estimate,
    Filtered,
    Grid,
    Labels,
    Simulation,
    Summary,
    grid,
    particle_filter,
    replicate,
    simulate,
    starting_from,
    time_average,
)
from .choosing._categorical import categorical
from .choosing._choice import choice, permutation
from .choosing._resample import resample
from .fitting._model import StateSpaceModel
from .fitting._results import Fit, Posterior, Profile
from .generators._keys import key
from .generators._operations import advance, raw, spawn, split, stream
from .generators._state import State
from .generators._threefry import from_key, seed
from .laws._bernoulli import bernoulli, rademacher
from .laws._beta import beta, dirichlet
from .laws._binomial import binomial, multinomial
from .laws._cauchy import cauchy
from .laws._exponential import exponential
from .laws._f import f, noncentral_chi_square, noncentral_f
from .laws._gamma import chi_square, gamma, loggamma
from .laws._generalized_normal import generalized_normal
from .laws._geometric import geometric
from .laws._geometry import ball, orthogonal, sphere
from .laws._gumbel import gumbel
from .laws._hypergeometric import hypergeometric, multivariate_hypergeometric
from .laws._integers import integers
from .laws._laplace import laplace
from .laws._log_series import log_series
from .laws._logistic import logistic
from .laws._lognormal import lognormal
from .laws._multivariate_normal import multivariate_normal
from .laws._negative_binomial import negative_binomial
from .laws._normal import normal
from .laws._pareto import pareto
from .laws._poisson import poisson
from .laws._power import power
from .laws._rayleigh import maxwell, rayleigh
from .laws._student_t import student_t
from .laws._triangular import triangular
from .laws._truncated_normal import truncated_normal
from .laws._uniform import uniform
from .laws._von_mises import von_mises
from .laws._wald import wald
from .laws._weibull import weibull
from .laws._zipf import zipf
from .networks._network import Network
from .networks._sbml import read_sbml
from .rare import Probability, exceedance_probability, hitting_probability
from .tables._discrete import DiscreteTable, discrete, discrete_table
from .tables._inverse import InverseTable, inverse
from .tables._inverse_setup import inverse_table
from .tables._rejection import RejectionInfo, rejection

__all__ = [
    "ChainDraws",
    "DiscreteTable",
    "Estimate",
    "Filtered",
    "Finding",
    "Fit",
    "Grid",
    "InverseTable",
    "JaxsimWarning",
    "Labels",
    "Network",
    "Posterior",
    "Probability",
    "Profile",
    "RejectionInfo",
    "Simulation",
    "State",
    "StateSpaceModel",
    "Summary",
    "advance",
    "all_devices",
    "ball",
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "cauchy",
    "chi_square",
    "choice",
    "diagnostics",
    "dirichlet",
    "discrete",
    "discrete_table",
    "exceedance_probability",
    "experiments",
    "explain",
    "exponential",
    "f",
    "from_key",
    "gamma",
    "generalized_normal",
    "generators",
    "geometric",
    "grid",
    "gumbel",
    "hitting_probability",
    "hypergeometric",
    "integers",
    "inverse",
    "inverse_table",
    "key",
    "laplace",
    "log_series",
    "loggamma",
    "logistic",
    "lognormal",
    "maxwell",
    "multinomial",
    "multivariate_hypergeometric",
    "multivariate_normal",
    "negative_binomial",
    "noncentral_chi_square",
    "noncentral_f",
    "normal",
    "orthogonal",
    "pareto",
    "particle_filter",
    "permutation",
    "plot",
    "poisson",
    "power",
    "rademacher",
    "random",
    "raw",
    "rayleigh",
    "read_sbml",
    "rejection",
    "replicate",
    "resample",
    "seed",
    "simulate",
    "spawn",
    "sphere",
    "split",
    "starting_from",
    "stream",
    "student_t",
    "time_average",
    "transforms",
    "triangular",
    "truncated_normal",
    "uniform",
    "von_mises",
    "wald",
    "weibull",
    "zipf",
]
wrap_public_functions(globals())
give_public_names(globals())
_released_paths.install()
