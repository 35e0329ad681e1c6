"""Exact, fast and reproducible random simulation for JAX.

A function that draws takes a state first and returns `(state, result)`.
"""

from . import diagnostics, experiments, generators, plot, transforms
from .batch._replicate import Summary, replicate
from .generators._operations import advance, raw, split, stream
from .generators._state import State
from .generators._threefry import from_key, seed
from .samplers._continuous import (
    cauchy,
    exponential,
    gumbel,
    laplace,
    logistic,
    lognormal,
    normal,
    pareto,
    triangular,
    truncated_normal,
    weibull,
)
from .samplers._counts import binomial, geometric, multinomial, negative_binomial, poisson
from .samplers._discrete import DiscreteTable, discrete, discrete_table
from .samplers._gamma_family import beta, chi_square, dirichlet, gamma, loggamma, student_t
from .samplers._inverse import InverseTable, inverse, inverse_table
from .samplers._multivariate_normal import multivariate_normal
from .samplers._rejection import rejection
from .samplers._uniform import bernoulli, integers, rademacher, uniform

__all__ = [
    "DiscreteTable",
    "InverseTable",
    "State",
    "Summary",
    "advance",
    "bernoulli",
    "beta",
    "binomial",
    "cauchy",
    "chi_square",
    "diagnostics",
    "dirichlet",
    "discrete",
    "discrete_table",
    "experiments",
    "exponential",
    "from_key",
    "gamma",
    "generators",
    "geometric",
    "gumbel",
    "integers",
    "inverse",
    "inverse_table",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "multinomial",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "pareto",
    "plot",
    "poisson",
    "rademacher",
    "raw",
    "rejection",
    "replicate",
    "seed",
    "split",
    "stream",
    "student_t",
    "transforms",
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull",
]
