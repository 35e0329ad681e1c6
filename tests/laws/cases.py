"""A row of test cases for every sampler, and a generator of every kind."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.marks import with_thorough

INF = np.inf


class Case(NamedTuple):
    """All that the shared tests need to know of a sampler.

    `draw(state, x, shape=...)` has one free parameter, called `name`, for which `good` and `bad`
    are values. `words` are parameters for `jaxsim sample`. `law` gives the expected law for each
    tuple of parameters in `grid`; it is written apart from the product's own reference.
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


def coloured(state, x, **options):
    return js.multivariate_hypergeometric(state, [20, 0, 35], x, **options)


def on_a_sphere(state, x, **options):
    return js.sphere(state, 3, **options)


def rotated(state, x, **options):
    return js.orthogonal(state, 2, **options)


def categories(state, x, **options):
    return js.categorical(state, jnp.stack([0 * x, x, x * x, 0 * x], -1), **options)


def many_categories(state, x, **options):
    return js.categorical(state, logits=x * jnp.where(np.arange(700) % 699, 0.0, -INF), **options)


def chosen(state, x, **options):
    return js.choice(state, np.float32([5, 6, 7]), p=jnp.stack([0 * x, x, x * x]), **options)


def from_table(values, masses):
    levels = np.cumsum(masses) / np.sum(masses)

    def cdf(x):
        return np.hstack([0, levels])[np.searchsorted(values, x, "right")]

    return SimpleNamespace(
        cdf=cdf, sf=lambda x: 1 - cdf(x), ppf=lambda u: values[np.searchsorted(levels, u)]
    )


def urn(good, bad, n):
    """By ratios of neighbours in extended precision, since SciPy overflows near 2**31."""
    mean = n * good / (good + bad)
    reach = int(10 * min(mean, good - mean, n - mean, bad - n + mean) ** 0.5) + 20
    k = np.arange(max(int(mean) - reach, n - bad, 0), min(int(mean) + reach, good, n) + 1)
    j = k[:-1].astype(np.longdouble)
    logs = np.hstack([0, np.log((good - j) * (n - j) / (j + 1) / (bad - n + j + 1)).cumsum()])
    return from_table(k, np.exp(logs - logs.max()).astype(float))


def on_the_circle(loc, concentration):
    reach = min(np.pi, 9 / max(concentration, 1) ** 0.5)
    angle = np.linspace(-reach, reach, 10**6, endpoint=False) + reach / 10**6
    x = (angle + loc + np.pi) % (2 * np.pi) - np.pi
    order = np.argsort(x)
    return from_table(x[order], np.exp(-2 * concentration * np.sin(angle / 2) ** 2)[order])


def by_power(exponent, n=10**6):
    k = np.arange(1.0, (n or 10**6) + 1)
    return from_table(k, k**-exponent)


def by_series(p):
    k = np.arange(1.0, 30 / (1 - p))
    return from_table(k, p**k / k)


def noncentral(df, shift):
    """At a large noncentrality SciPy is slow, and the root of the draw is normal."""
    if shift < 1e6:
        return stats.ncx2(df, shift) if shift else stats.chi2(df)
    root = stats.norm((shift + df - 1) ** 0.5)
    return SimpleNamespace(
        cdf=lambda x: root.cdf(x**0.5), sf=lambda x: root.sf(x**0.5), ppf=lambda u: root.ppf(u) ** 2
    )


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
        -1.0,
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
    "rayleigh": Case(
        js.rayleigh,
        2.0,
        -1.0,
        "scale",
        POSITIVE,
        words="2",
        law=lambda s: stats.rayleigh(0, s),
        grid=[(2,)],
    ),
    "maxwell": Case(
        js.maxwell,
        2.0,
        -1.0,
        "scale",
        POSITIVE,
        words="2",
        law=lambda s: stats.maxwell(0, s),
        grid=[(2,)],
    ),
    "power": Case(
        js.power,
        2.5,
        0.0,
        "concentration",
        (1e-38, np.nextafter(1, 0)),
        words="2.5",
        law=stats.powerlaw,
        grid=[(0.1,), (2.5,), (1000,)],
    ),
    "wald": Case(
        free(js.wald, 2.0),
        3.0,
        0.0,
        "concentration",
        POSITIVE,
        words="2 3",
        law=lambda m, c: stats.invgauss(m / c, 0, c),
        grid=[(1e6, 1), (1, 1e-6), (2, 3), (1, 1e4), (1e-20, 1e-20)],
    ),
    "von_mises": Case(
        free(js.von_mises, 1.0),
        4.0,
        -1.0,
        "concentration",
        (-np.pi, np.pi),
        words="3 2",
        law=on_the_circle,
        grid=[(0, 0), (1, 1e-6), (1, 0.3), (3, 4), (-100, 50), (0, 1e4), (0, 1e8)],
    ),
    "generalized_normal": Case(
        js.generalized_normal,
        3.0,
        0.0,
        "concentration",
        words="3 1 2",
        law=stats.gennorm,
        grid=[(0.1, 0, 1), (1, 0, 1), (3, 1, 2), (100, 0, 1)],
    ),
    "f": Case(
        free(js.f, 5.0),
        9.0,
        0.0,
        "df2",
        POSITIVE,
        words="5 19",
        law=stats.f,
        grid=[(0.2, 0.3), (1, 1), (5, 9), (1e6, 1e6)],
    ),
    "noncentral_chi_square": Case(
        free(js.noncentral_chi_square, 1.5),
        2.0,
        -1.0,
        "noncentrality",
        POSITIVE,
        words="3 2",
        law=noncentral,
        grid=[(0.2, 0), (0.2, 0.5), (0.5, 1e8), (1, 3), (1.99, 1), (2, 40), (5, 0), (9, 1e8)],
    ),
    "noncentral_f": Case(
        free(js.noncentral_f, 5.0, 9.0),
        2.0,
        -1.0,
        "noncentrality",
        POSITIVE,
        words="5 19 2",
        law=stats.ncf,
        grid=[(0.3, 0.5, 1), (5, 9, 2), (0.5, 20, 500)],
    ),
    "sphere": Case(on_a_sphere, 1.0, None, "", (-1, 1), False, words="3"),
    "ball": Case(free(js.ball, 3), 1.5, 0.0, "p", (-1, 1), words="3 1.5"),
    "orthogonal": Case(rotated, 1.0, None, "", (-1, 1), False),
    "hypergeometric": Case(
        free(js.hypergeometric, 20, 35),
        12.0,
        56.0,
        "n",
        (0, 12),
        False,
        words="20 35 12",
        law=urn,
        grid=[
            (1, 1, 1),
            (7, 13, 5),
            (1, 500, 30),
            (30, 10**6, 200),
            (50, 90, 138),
            (400, 900, 300),
            (2**31 - 1, 2**31 - 1, 2**31),
            (2**31 - 1, 10**9, 2**31 + 10**9 - 50),
            (40, 2**31 - 1, 10**9),
            (10**9, 10**9, 3),
        ],
    ),
    "multivariate_hypergeometric": Case(
        coloured, 12.0, 56.0, "n", (0, 12), False, words="20,9,35 12"
    ),
    "zipf": Case(
        free(js.zipf, then=(1000,)),
        1.5,
        -1.0,
        "exponent",
        (1, 1000),
        False,
        words="1.5 1000",
        law=by_power,
        grid=[
            (0, 7),
            (0, 10**6),
            (0.5, 1000),
            (1, 50),
            (1.0001, 10**6),
            (2.5, None),
            (8, None),
            (3, 2),
        ],
    ),
    "log_series": Case(
        js.log_series,
        0.9,
        1.0,
        "p",
        (1, INF),
        False,
        words="0.9",
        law=by_series,
        grid=[(0.01,), (0.9,), (1 - 1e-5,)],
    ),
    "categorical": Case(categories, 2.0, -1.0, "weights", (1, 2), False),
    "categorical of many": Case(many_categories, 2.0, np.nan, "logits", (1, 698), False),
    "choice": Case(chosen, 2.0, -1.0, "p", (6, 7), False),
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
    "splitmix": lambda: js.generators.splitmix(1),
    "minstd": lambda: js.generators.minstd(12345),
    "wide lcg": lambda: js.generators.lcg(6364136223846793005, 1442695040888963407, 2**64, 1),
    "middle_square": lambda: js.generators.middle_square(653217894310, digits=12),
    "mt19937": lambda: js.generators.mt19937(1),
    "mrg32k3a": lambda: js.generators.mrg32k3a(12345),
    "pcg64": lambda: js.generators.pcg64(1),
}


def kinds(*names):
    """Generators as test parameters. Most are left to `pytest -m thorough`."""
    return with_thorough(names or GENERATORS, "splitmix", "wide lcg", "mrg32k3a", "pcg64")


# One sampler for each way of drawing.
TYPICAL = (
    "uniform", "integers", "normal", "gamma", "multivariate_normal", "poisson", "zipf", "discrete",
    "inverse", "rejection", "categorical of many",
)  # fmt: skip


def typical(names=SAMPLERS, *also):
    """Samplers as test parameters, all but the typical ones left to `pytest -m thorough`."""
    return [
        pytest.param(x, marks=() if x in TYPICAL + also else pytest.mark.thorough) for x in names
    ]


def in_both_dtypes(names=SAMPLERS):
    """Each name with the `dtype` fixture in float32, and the typical ones in float64 too."""
    double = (pytest.param(*x.values, "float64", marks=x.marks) for x in typical(names))
    pairs = [*((name, "float32") for name in names), *double]
    return pytest.mark.parametrize(("name", "dtype"), pairs, indirect=["dtype"])
