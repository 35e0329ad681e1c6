"""Maps from your own uniforms to draws, with no state.

Use them for common random numbers, antithetic pairs and quasi-Monte Carlo. `u` lies in [0, 1] and
broadcasts with the parameters. Results are finite even at 0 and 1.
"""

from ._quantiles import (
    binomial,
    cauchy,
    exponential,
    gamma,
    geometric,
    gumbel,
    laplace,
    logistic,
    lognormal,
    normal,
    pareto,
    poisson,
    triangular,
    truncated_normal,
    weibull,
)
from ._simple import bernoulli, discrete, integers, rademacher, uniform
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
    power,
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
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull",
]
