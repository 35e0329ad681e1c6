"""Every sampler with ordinary parameters, and a generator of every kind."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

INF = np.inf


class Entry(NamedTuple):
    """`draw(state, x, shape=...)` has one free parameter, for which `good` and `bad` are values."""

    draw: Callable
    good: float
    bad: float
    name: str
    support: tuple = (-INF, INF)
    smooth: bool = True


def free(sampler, *fixed, then=()):
    return lambda state, x, **options: sampler(state, *fixed, x, *then, **options)


def by_rate(state, x, **options):
    return js.exponential(state, rate=x, **options)


def signs(state, x, **options):
    return js.rademacher(state, **options)


def bounded(state, x, **options):
    return js.integers(state, -3, x, **options)


def shares(state, x, **options):
    return js.dirichlet(state, jnp.stack([x, 2 * x, 3 * x], -1), **options)


def correlated(state, x, **options):
    cov = jnp.stack([jnp.stack([x, x / 2], -1), jnp.stack([x / 2, x], -1)], -1)
    return js.multivariate_normal(state, [0.0, 1.0], cov, **options)


def weighted(state, x, **options):
    return js.discrete(state, js.discrete_table(jnp.stack([0 * x, x, x * x, 0 * x], -1)), **options)


def tabulated(state, x, **options):
    if not TABLES:
        TABLES.append(js.inverse_table(quantile=lambda u: u * u))
    return js.inverse(state, TABLES[0], **options)


def inverted(state, x, **options):
    return js.inverse(state, jnp.log, **options)


def hat(x):
    return 1 - abs(x)


def rejected(state, x, **options):
    return js.rejection(state, hat, (-1, 1), x, **options)


TABLES = []
POSITIVE, COUNT = (1e-38, INF), (0, INF)
SAMPLERS = {
    "uniform": Entry(free(js.uniform, 1.0), 3.0, 1.0, "high", (1, np.nextafter(3, 0))),
    "integers": Entry(bounded, 7.0, -3.0, "high", (-3, 6), False),
    "bernoulli": Entry(js.bernoulli, 0.3, 1.5, "p", (0, 1), False),
    "rademacher": Entry(signs, 1.0, None, "", (-1, 1), False),
    "exponential": Entry(by_rate, 2.0, 0.0, "rate", COUNT),
    "normal": Entry(free(js.normal, 1.0), 2.0, -1.0, "scale"),
    "truncated_normal": Entry(free(js.truncated_normal, then=(2.0,)), -1.0, 3.0, "lower", (-1, 2)),
    "lognormal": Entry(js.lognormal, 0.5, np.nan, "loc", POSITIVE),
    "cauchy": Entry(js.cauchy, 1.0, INF, "loc"),
    "laplace": Entry(js.laplace, 1.0, np.nan, "loc"),
    "logistic": Entry(free(js.logistic, 0.0), 2.0, -2.0, "scale"),
    "gumbel": Entry(free(js.gumbel, 0.0), 2.0, INF, "scale"),
    "weibull": Entry(js.weibull, 1.5, 0.0, "concentration", COUNT),
    "pareto": Entry(js.pareto, 2.5, -1.0, "concentration", (1, INF)),
    "triangular": Entry(free(js.triangular, 0.0, then=(2.0,)), 0.5, 3.0, "mode", (0, 2)),
    "gamma": Entry(js.gamma, 0.7, 0.0, "concentration", POSITIVE),
    "loggamma": Entry(js.loggamma, 1.5, INF, "concentration"),
    "chi_square": Entry(js.chi_square, 3.0, -1.0, "df", POSITIVE),
    "student_t": Entry(js.student_t, 3.0, 0.0, "df"),
    "beta": Entry(free(js.beta, 0.5), 2.0, -2.0, "b", (1e-38, np.nextafter(1, 0))),
    "dirichlet": Entry(shares, 0.8, -1.0, "concentration", (1e-38, 1)),
    "multivariate_normal": Entry(correlated, 2.0, -1.0, "cov"),
    "poisson": Entry(js.poisson, 21.0, INF, "rate", COUNT, False),
    "binomial": Entry(free(js.binomial, 30), 0.25, -0.1, "p", (0, 30), False),
    "geometric": Entry(js.geometric, 0.2, 0.0, "p", (1, INF), False),
    "negative_binomial": Entry(free(js.negative_binomial, 4), 0.16, 2.0, "p", COUNT, False),
    "multinomial": Entry(free(js.multinomial, then=([0.2, 0.8],)), 50.0, 2.5, "n", (0, 50), False),
    "discrete": Entry(weighted, 2.0, -1.0, "weights", (1, 2), False),
    "inverse": Entry(tabulated, 1.0, None, "", (0, 1), False),
    "inverse of a function": Entry(inverted, 1.0, None, "", (-INF, 0), False),
    "rejection": Entry(rejected, 1.5, -1.0, "bound", (-1, 1), False),
}

GENERATORS = {
    "threefry": lambda: js.seed(1),
    "minstd": lambda: js.generators.minstd(12345),
    "wide lcg": lambda: js.generators.lcg(6364136223846793005, 1442695040888963407, 2**64, 1),
    "middle_square": lambda: js.generators.middle_square(653217894310, digits=12),
    "mt19937": lambda: js.generators.mt19937(1),
    "mrg32k3a": lambda: js.generators.mrg32k3a(12345),
    "pcg64": lambda: js.generators.pcg64(1),
}


def kinds(*names):
    """Generators as test parameters. Those that compile slowly are left to `pytest -m thorough`."""
    slow = ("wide lcg", "mrg32k3a", "pcg64")
    return [
        pytest.param(x, marks=pytest.mark.thorough if x in slow else ())
        for x in names or GENERATORS
    ]
