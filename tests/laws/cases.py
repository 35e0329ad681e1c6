"""A row of test cases for every sampler, and a generator of every kind."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js

INF = np.inf


class Case(NamedTuple):
    """All that the shared tests need to know of a sampler.

    `draw(state, x, shape=...)` has one free parameter, called `name`, for which `good` and `bad`
    are values. `words` are parameters for `jaxsim sample`. `law` gives the expected law for each
    tuple of parameters in `grid`; it is written apart from the product's own twin.
    """

    draw: Callable
    good: float
    bad: float
    name: str
    support: tuple = (-INF, INF)
    smooth: bool = True
    words: str | None = None
    law: Callable | None = None
    grid: list | tuple = ()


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
        TABLES.append(js.inverse_table(quantile=lambda u: u * u, dtype=np.float32))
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
    "uniform": Case(
        free(js.uniform, 1.0),
        3.0,
        0.5,
        "high",
        (1, np.nextafter(3, 0)),
        words="-5 5",
        law=lambda a, b: stats.uniform(a, b - a),
        grid=[(-5, 5), (-3e38, 3e38)],
    ),
    "integers": Case(bounded, 7.0, -3.0, "high", (-3, 6), False, words="1 7"),
    "bernoulli": Case(js.bernoulli, 0.3, 1.5, "p", (0, 1), False, words="0.3"),
    "rademacher": Case(signs, 1.0, None, "", (-1, 1), False, words=""),
    "exponential": Case(
        by_rate,
        2.0,
        0.0,
        "rate",
        COUNT,
        words="2",
        law=lambda r: stats.expon(0, 1 / r),
        grid=[(2,), (1e-30,)],
    ),
    "normal": Case(
        free(js.normal, 1.0),
        2.0,
        -1.0,
        "scale",
        words="100 10",
        law=stats.norm,
        grid=[(0, 1), (100, 10)],
    ),
    "truncated_normal": Case(
        free(js.truncated_normal, then=(2.0,)),
        -1.0,
        3.0,
        "lower",
        (-1, 2),
        words="lower=-inf upper=1 scale=2",
        law=lambda a, b, m, s: stats.truncnorm((a - m) / s, (b - m) / s, m, s),
        grid=[(-1, 2, 0, 1), (5.5, 1e6, 0, 1), (-np.inf, 0, 30, 2), (0, 1e-4, -1, 1), (0, 9, 2, 3)],
    ),
    "lognormal": Case(
        js.lognormal,
        0.5,
        np.nan,
        "loc",
        POSITIVE,
        words="1 0.5",
        law=lambda m, s: stats.lognorm(s, 0, np.exp(m)),
        grid=[(0, 1), (-5, 9)],
    ),
    "cauchy": Case(js.cauchy, 1.0, INF, "loc", words="1 2", law=stats.cauchy, grid=[(1, 2)]),
    "laplace": Case(js.laplace, 1.0, np.nan, "loc", words="1 2", law=stats.laplace, grid=[(1, 2)]),
    "logistic": Case(
        free(js.logistic, 0.0), 2.0, -2.0, "scale", words="1 2", law=stats.logistic, grid=[(1, 2)]
    ),
    "gumbel": Case(
        free(js.gumbel, 0.0), 2.0, INF, "scale", words="1 2", law=stats.gumbel_r, grid=[(1, 2)]
    ),
    "weibull": Case(
        js.weibull,
        1.5,
        0.0,
        "concentration",
        COUNT,
        words="2 3",
        law=lambda k, s: stats.weibull_min(k, 0, s),
        grid=[(0.1, 2), (50, 1)],
    ),
    "pareto": Case(
        js.pareto,
        2.5,
        -1.0,
        "concentration",
        (1, INF),
        words="9 2",
        law=lambda a, s: stats.pareto(a, 0, s),
        grid=[(0.1, 2), (50, 1)],
    ),
    "triangular": Case(
        free(js.triangular, 0.0, then=(2.0,)),
        0.5,
        3.0,
        "mode",
        (0, 2),
        words="0 1 4",
        law=lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
        grid=[(-1, 0, 3), (0, 0, 1), (0, 1, 1)],
    ),
    "gamma": Case(
        js.gamma,
        0.7,
        -0.5,
        "concentration",
        POSITIVE,
        words="2.5 2",
        law=lambda a, r: stats.gamma(a, 0, 1 / r),
        grid=[(0.06, 1), (0.5, 3), (0.999, 1), (1, 1), (2.5, 0.5), (12, 1), (1e3, 1), (1e7, 1)],
    ),
    "loggamma": Case(
        js.loggamma,
        1.5,
        INF,
        "concentration",
        words="2 3",
        law=stats.loggamma,
        grid=[(1e-20,), (1e-3,), (0.5,), (1,), (1e3,)],
    ),
    "chi_square": Case(
        js.chi_square,
        3.0,
        -1.0,
        "df",
        POSITIVE,
        words="3",
        law=stats.chi2,
        grid=[(1,), (2,), (300,)],
    ),
    "student_t": Case(
        js.student_t,
        3.0,
        0.0,
        "df",
        words="9 1 2",
        law=stats.t,
        grid=[(0.2, 0, 1), (1, 0, 1), (5, 1, 2), (1e9, 0, 1)],
    ),
    "beta": Case(
        free(js.beta, 0.5),
        2.0,
        -2.0,
        "b",
        (1e-38, np.nextafter(1, 0)),
        words="2 5",
        law=stats.beta,
        grid=[(0.5, 0.5), (0.1, 3), (2, 5), (1, 1), (1e6, 3e6), (2, 1e8)],
    ),
    "dirichlet": Case(shares, 0.8, -1.0, "concentration", (1e-38, 1), words="1,2,3"),
    "multivariate_normal": Case(correlated, 2.0, -1.0, "cov", words="0,1 2,1,1,3"),
    "poisson": Case(
        js.poisson,
        21.0,
        INF,
        "rate",
        COUNT,
        False,
        words="rate=5",
        law=stats.poisson,
        grid=[(0.01,), (5,), (19.9,), (20,), (50,), (1e6,), (1e8,)],
    ),
    "binomial": Case(
        free(js.binomial, 30),
        0.25,
        -0.1,
        "p",
        (0, 30),
        False,
        words="5 0.25",
        law=stats.binom,
        grid=[(5, 0.25), (39, 0.5), (40, 0.5), (100, 0.9), (1000, 0.3), (10**9, 0.3), (2e9, 1e-9)],
    ),
    "geometric": Case(
        js.geometric,
        0.2,
        0.0,
        "p",
        (1, INF),
        False,
        words="0.2 count=failures",
        law=stats.geom,
        grid=[(0.9,), (0.16,), (1e-5,), (1e-6,), (3e-8,)],
    ),
    "negative_binomial": Case(
        free(js.negative_binomial, 4),
        0.16,
        2.0,
        "p",
        COUNT,
        False,
        words="4 0.16 trials",
        law=stats.nbinom,
        grid=[(0.1, 0.01), (1, 0.5), (4, 0.16), (1e4, 0.3), (2, 1e-7)],
    ),
    "multinomial": Case(
        free(js.multinomial, then=([0.2, 0.8],)), 50.0, 2.5, "n", (0, 50), False, words="9 0.2,0.8"
    ),
    "discrete": Case(weighted, 2.0, -1.0, "weights", (1, 2), False, words="35,15,0,50"),
    "inverse": Case(tabulated, 1.0, None, "", (0, 1), False),
    "inverse of a function": Case(inverted, 1.0, None, "", (-INF, 0), False),
    "rejection": Case(rejected, 1.5, -1.0, "bound", (-1, 1), False),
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
