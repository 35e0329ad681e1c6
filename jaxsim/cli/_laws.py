"""The laws that `jaxsim sample` knows: each sampler with SciPy's law for every component."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..generators._state import State
from ..samplers import _continuous, _counts, _discrete, _gamma_family, _uniform
from ..samplers._draw import Draws
from ..samplers._multivariate_normal import multivariate_normal

# Given scipy.stats and the sampler's parameters in order, the law or a list of marginal laws.
Theory = Callable[..., Any]

VECTORS = {
    "dirichlet": ("concentration",),
    "multinomial": ("p",),
    "discrete": ("weights",),
    "multivariate_normal": ("mean", "cov"),
}


def _weighted(state: State, weights: Any, *, shape: int) -> Draws:
    return _discrete.discrete(state, _discrete.discrete_table(weights), shape=shape)


def _correlated(state: State, mean: Any, cov: Any, *, shape: int) -> Draws:
    if len(cov) != len(mean) ** 2:
        raise ValueError(f"cov must list {len(mean) ** 2} numbers, row by row, got {len(cov)}")
    return multivariate_normal(state, mean, np.reshape(cov, (len(mean), -1)), shape=shape)


def _finite(stats: Any, values: Any, weights: Any) -> Any:
    return stats.rv_discrete(values=(values, np.divide(weights, np.sum(weights))))


LAWS: dict[str, tuple[Callable[..., Draws], Theory]] = {
    "uniform": (_uniform.uniform, lambda s, low, high: s.uniform(low, high - low)),
    "integers": (_uniform.integers, lambda s, low, high: s.randint(low, high)),
    "bernoulli": (_uniform.bernoulli, lambda s, p: s.bernoulli(p)),
    "rademacher": (_uniform.rademacher, lambda s: _finite(s, [-1, 1], [1, 1])),
    "discrete": (_weighted, lambda s, weights: _finite(s, range(len(weights)), weights)),
    "binomial": (_counts.binomial, lambda s, n, p: s.binom(n, p)),
    "poisson": (_counts.poisson, lambda s, rate: s.poisson(rate)),
    "geometric": (_counts.geometric, lambda s, p, count: s.geom(p, -(count == "failures"))),
    "negative_binomial": (
        _counts.negative_binomial,
        lambda s, k, p, count: s.nbinom(k, p, k * (count == "trials")),
    ),
    "multinomial": (_counts.multinomial, lambda s, n, p: [s.binom(n, one) for one in p]),
    "normal": (_continuous.normal, lambda s, loc, scale: s.norm(loc, scale)),
    "truncated_normal": (
        _continuous.truncated_normal,
        lambda s, a, b, loc, scale: s.truncnorm((a - loc) / scale, (b - loc) / scale, loc, scale),
    ),
    "multivariate_normal": (
        _correlated,
        lambda s, mean, cov: list(map(s.norm, mean, np.sqrt(cov[:: len(mean) + 1]))),
    ),
    "lognormal": (_continuous.lognormal, lambda s, loc, scale: s.lognorm(scale, 0, np.exp(loc))),
    "exponential": (_continuous.exponential, lambda s, rate: s.expon(0, 1 / rate)),
    "cauchy": (_continuous.cauchy, lambda s, loc, scale: s.cauchy(loc, scale)),
    "laplace": (_continuous.laplace, lambda s, loc, scale: s.laplace(loc, scale)),
    "logistic": (_continuous.logistic, lambda s, loc, scale: s.logistic(loc, scale)),
    "gumbel": (_continuous.gumbel, lambda s, loc, scale: s.gumbel_r(loc, scale)),
    "weibull": (_continuous.weibull, lambda s, k, scale: s.weibull_min(k, 0, scale)),
    "pareto": (_continuous.pareto, lambda s, k, scale: s.pareto(k, 0, scale)),
    "triangular": (
        _continuous.triangular,
        lambda s, low, mode, high: s.triang((mode - low) / (high - low), low, high - low),
    ),
    "gamma": (_gamma_family.gamma, lambda s, k, rate: s.gamma(k, 0, 1 / rate)),
    "loggamma": (_gamma_family.loggamma, lambda s, k, rate: s.loggamma(k, -np.log(rate))),
    "chi_square": (_gamma_family.chi_square, lambda s, df: s.chi2(df)),
    "student_t": (_gamma_family.student_t, lambda s, df, loc, scale: s.t(df, loc, scale)),
    "beta": (_gamma_family.beta, lambda s, a, b: s.beta(a, b)),
    "dirichlet": (_gamma_family.dirichlet, lambda s, k: [s.beta(a, sum(k) - a) for a in k]),
}
