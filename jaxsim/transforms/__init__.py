"""Maps from your own uniforms to draws, with no state.

Use them for common random numbers, antithetic pairs and quasi-Monte Carlo. `u` lies in [0, 1] and
broadcasts with the parameters. Results are finite even at 0 and 1.
"""

from .._core.guest import wrap_public_functions
from .._core.publishing import give_public_names
from ..laws._bernoulli import bernoulli_transform as bernoulli
from ..laws._bernoulli import rademacher_transform as rademacher
from ..laws._binomial import transform as binomial
from ..laws._cauchy import transform as cauchy
from ..laws._exponential import transform as exponential
from ..laws._gamma import transform as gamma
from ..laws._geometric import transform as geometric
from ..laws._gumbel import transform as gumbel
from ..laws._integers import transform as integers
from ..laws._laplace import transform as laplace
from ..laws._logistic import transform as logistic
from ..laws._lognormal import transform as lognormal
from ..laws._normal import transform as normal
from ..laws._pareto import transform as pareto
from ..laws._poisson import transform as poisson
from ..laws._power import transform as power
from ..laws._rayleigh import transform as rayleigh
from ..laws._triangular import transform as triangular
from ..laws._truncated_normal import transform as truncated_normal
from ..laws._uniform import transform as uniform
from ..laws._weibull import transform as weibull
from ..tables._weights import transform as discrete
from ._textbook import (
    accept_in_box,
    binomial_by_recursion,
    binomial_by_trials,
    discrete_from_pmf,
    discrete_from_ratio,
    gamma_by_sum,
    generalized_inverse,
    geometric_by_trials,
    negative_binomial_by_sum,
)

__all__ = [
    "accept_in_box",
    "bernoulli",
    "binomial",
    "binomial_by_recursion",
    "binomial_by_trials",
    "cauchy",
    "discrete",
    "discrete_from_pmf",
    "discrete_from_ratio",
    "exponential",
    "gamma",
    "gamma_by_sum",
    "generalized_inverse",
    "geometric",
    "geometric_by_trials",
    "gumbel",
    "integers",
    "laplace",
    "logistic",
    "lognormal",
    "negative_binomial_by_sum",
    "normal",
    "pareto",
    "poisson",
    "power",
    "rademacher",
    "rayleigh",
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull",
]
wrap_public_functions(globals())
give_public_names(globals())
