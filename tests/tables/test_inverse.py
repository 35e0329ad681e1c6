import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, special, stats

import jaxsim as js
from tests.marks import thorough
from tests.oracles import LEVEL, fit, replay

INF = np.inf
TAILS = np.geomspace(1e-15, 0.01, 2000)
U = np.sort(np.concatenate([TAILS, np.random.default_rng(0).random(100_000), 1 - TAILS]))


DATA = np.random.default_rng(1).exponential(2, 300)


def by_quadrature(pdf, low, high):
    x = np.linspace(low, high, 20_001)
    cdf = interpolate.make_interp_spline(x, pdf(x), 5).antiderivative()
    return lambda t: cdf(np.clip(t, low, high)) / cdf(high)


def bell(x, centre=0.0, width=1.0):
    return jnp.exp(-(((x - centre) / width) ** 2) / 2) / width


def mixture(*parts):
    return lambda x: sum(special.ndtr((x - centre) / width) for centre, width in parts) / len(parts)


CASES = {
    "normal": ({"pdf": bell}, special.ndtr),
    "cauchy": ({"pdf": lambda x: 1 / (1 + x * x)}, stats.cauchy.cdf),
    "pole": ({"pdf": lambda x: x**-0.5 * jnp.exp(-x), "support": (0, INF)}, stats.gamma(0.5).cdf),
    "two poles": ({"pdf": lambda x: (x * (1 - x)) ** -0.5, "support": (0, 1)}, stats.arcsine.cdf),
    "far modes": ({"pdf": lambda x: bell(x, -500) + bell(x, 1000)}, mixture((-500, 1), (1000, 1))),
    "narrow peak": ({"pdf": lambda x: bell(x, 1000, 0.01)}, mixture((1000, 0.01))),
    "spike": ({"pdf": lambda x: bell(x) + bell(x, 3, 1e-4)}, mixture((0, 1), (3, 1e-4))),
    "hinted": ({"pdf": lambda x: bell(x, 50, 1e-6), "points": [50]}, mixture((50, 1e-6))),
    "hat": ({"pdf": lambda x: 1 - abs(x), "support": (-1, 1)}, stats.triang(0.5, -1, 2).cdf),
    "step": (
        {"pdf": lambda x: jnp.where((x > 0.3) & (x < 0.7), 1e-20, 0)},
        stats.uniform(0.3, 0.4).cdf,
    ),
    "overflowing": (
        {"pdf": lambda x: x**9 * jnp.exp(-x), "support": (0, INF)},
        stats.gamma(10).cdf,
    ),
    "huge": (
        {"pdf": lambda x: jnp.exp(400 * jnp.cos(x)), "support": (-3, 3)},
        by_quadrature(lambda t: np.exp(-800 * np.sin(t / 2) ** 2), -0.5, 0.5),
    ),
    "pole with a harmless underflow": (
        {"pdf": lambda x: x**-0.5 * jnp.exp(-x) + 0 * x**4, "support": (0, 700)},
        stats.gamma(0.5).cdf,
    ),
    "near overflow": (
        {"pdf": lambda x: x**109 * jnp.exp(-x), "support": (0, INF)},
        stats.gamma(110).cdf,
    ),
    "scipy": ({"pdf": stats.gamma(3).pdf}, stats.gamma(3).cdf),
    "scipy with poles": ({"pdf": stats.beta(0.5, 0.5).pdf, "support": (0, 1)}, stats.arcsine.cdf),
    "scipy cdf": ({"cdf": special.ndtr}, special.ndtr),
    "if": ({"pdf": lambda x: math.exp(-x) if x > 0.5 else 0}, stats.expon(0.5).cdf),
    "math": ({"pdf": lambda x: 1 / math.cosh(x)}, stats.hypsecant.cdf),
    "log of a gamma": (
        {"logpdf": lambda x: 109 * jnp.log(x) - x, "support": (0, INF)},
        stats.gamma(110).cdf,
    ),
    "log with a heavy tail": (
        {"logpdf": lambda x: 99 * jnp.log(x) - 100.5 * jnp.log1p(x), "support": (0, INF)},
        stats.betaprime(100, 0.5).cdf,
    ),
    "log with a pole": (
        {"logpdf": lambda x: -0.5 * jnp.log(x) - x - 5000, "support": (0, INF)},
        stats.gamma(0.5).cdf,
    ),
    "log of a needle": (
        {"logpdf": lambda x: -(((x - 0.7) * 1e7) ** 2) / 2},
        mixture((0.7, 1e-7)),
    ),
    "likelihood": (
        {"logpdf": lambda m: jax.scipy.stats.norm.logpdf(DATA, m[None]).sum()},
        mixture((DATA.mean(), len(DATA) ** -0.5)),
    ),
    "numpy likelihood": (
        {"logpdf": lambda r: np.sum(np.log(r) - float(r) * DATA), "support": (0, INF)},
        stats.gamma(len(DATA) + 1, 0, 1 / DATA.sum()).cdf,
    ),
    "costly mixture": (
        {"pdf": lambda x: bell(x[None], 100 * DATA, 0.05).sum()},
        lambda x: np.concatenate(
            [special.ndtr((y[:, None] - 100 * DATA) / 0.05).mean(1) for y in np.array_split(x, 99)]
        ),
    ),
    "cdf": ({"cdf": jax.nn.sigmoid}, special.expit),
    "heavy cdf": ({"cdf": lambda x: 1 - x**-0.5, "support": (1, INF)}, stats.pareto(0.5).cdf),
    "quantile": ({"quantile": lambda u: -jnp.log1p(-u) / 2}, stats.expon(0, 0.5).cdf),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usually(
    "float32-normal",
    "float32-cauchy",
    "float32-*pole*",
    "float32-narrow peak",
    "float32-step",
    "float32-scipy*",
    "float32-if",
    "float64-normal",
    "float64-hinted",
    "float64-log of a gamma",
)
def test_the_error_is_small_and_honestly_reported(name, dtype):
    options, cdf = CASES[name]
    table = js.inverse_table(**options)
    x = np.asarray(table.quantile(U))
    assert x.dtype == dtype and np.isfinite(x).all()
    assert (np.diff(x) >= 0).all()
    # Allow for the spacing of floats at x, which no table can beat.
    below, above = (cdf(x.astype(float) + side * abs(np.spacing(x))) for side in (-3, 3))
    assert np.maximum(below - U, U - above).max() < (1e-7 if dtype == np.float32 else 1e-10)
    error = abs(cdf(x.astype(float)) - U).max()
    assert error < 2 * table.error + np.finfo(dtype).eps / 2
    assert table.error < (above - below).max() * 2 + (1e-7 if dtype == np.float32 else 1e-10)


def test_a_cdf_with_jumps_and_flat_parts(dtype):
    def cdf(x):
        return 0.25 + jnp.clip(x, 0, 0.2) + jnp.where(x >= 1, 0.3, 0) + jnp.clip(x - 2, 0, 0.25)

    table = js.inverse_table(cdf=lambda x: jnp.where(x < 0, 0, cdf(x)), support=(0, 3))
    expected = np.select([U < 0.25, U < 0.45, U < 0.75], [0, U - 0.25, 1], U + 1.25)
    np.testing.assert_allclose(
        table.quantile(U), expected, atol=4e-7 if dtype == np.float32 else 1e-10
    )
    near = np.linspace(-1, 1, 10_001) * 1e-6 ** np.array([[1], [1.5], [2]])
    x = np.asarray(table.quantile([0.45 + near, 0.75 + near]))
    assert not (((x > 0.2001) & (x < 1)) | ((x > 1) & (x < 2))).any()
    assert table.error < (3e-7 if dtype == np.float32 else 1e-10)


def test_draws_follow_the_law_into_both_tails():
    table = js.inverse_table(pdf=bell)
    assert fit(js.inverse(js.seed(0), table, shape=2**18)[1], stats.norm()) > LEVEL
    ends = js.inverse(replay([2**4, 2**64 - 2**4]), table, shape=2)[1]
    np.testing.assert_allclose(ends, stats.norm.isf(2.0**-60) * np.array([-1, 1]), rtol=1e-5)


def test_a_looser_tolerance_is_met(x64):
    table = js.inverse_table(pdf=lambda x: 1 - abs(x), support=(-1, 1), tolerance=1e-5)
    assert abs(stats.triang(0.5, -1, 2).cdf(table.quantile(U)) - U).max() < 1e-5


def test_a_table_can_be_built_while_tracing():
    def draw(state):
        return js.inverse(state, js.inverse_table(pdf=lambda x: x * x, support=(0, 1)), shape=9)[1]

    np.testing.assert_allclose(jax.jit(draw)(js.seed(0)), draw(js.seed(0)), rtol=1e-6)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda a: js.inverse_table(pdf=lambda x: x**a, support=(0, 1)))(2.0)


def test_a_quantile_function_needs_no_table():
    assert fit(js.inverse(js.seed(0), jnp.cbrt, shape=2**18)[1], stats.powerlaw(3)) > LEVEL
    assert np.isfinite(
        js.inverse(replay([0, 2**64 - 1]), jax.scipy.special.ndtri, shape=2)[1]
    ).all()
    with pytest.raises(ValueError, match="gave nan"):
        js.inverse(js.seed(0), lambda u: jnp.log(-u))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pdf": bell, "support": (1, 0)}, ValueError, "low < high"),
        ({"pdf": bell, "cdf": bell}, TypeError, "exactly one"),
        ({"pdf": lambda x: 1.0 if x > 0 else 0.0}, ValueError, "may be infinite"),
        ({"pdf": lambda x: np.ones(2) * math.exp(-x * x)}, ValueError, "one number"),
        ({"pdf": lambda x: math.exp(x, 2)}, TypeError, "exactly one argument"),
        ({"pdf": jnp.sin, "support": (0, 4)}, ValueError, "negative"),
        ({"pdf": jnp.sqrt, "support": (-1, 1)}, ValueError, "NaN"),
        ({"pdf": lambda x: 1 / x, "support": (0, 1)}, ValueError, "may be infinite"),
        ({"pdf": lambda x: 1 / x, "support": (1, INF)}, ValueError, "may be infinite"),
        ({"pdf": lambda x: abs(x - 0.3) ** -0.9, "support": (0, 1)}, ValueError, "points="),
        ({"pdf": lambda x: bell(x, 12345.678, 1e-7)}, ValueError, "points="),
        ({"pdf": lambda x: bell(x, 1000, 0.01), "tolerance": 1e-6}, ValueError, "rounding"),
        ({"pdf": lambda x: x**-1.1, "support": (1, INF)}, ValueError, "beyond the range"),
        ({"cdf": jax.nn.sigmoid, "support": (-1, 1)}, ValueError, "from 0 to 1"),
        ({"cdf": lambda x: x + jnp.sin(2 * np.pi * x), "support": (0, 1)}, ValueError, "decrease"),
        ({"quantile": lambda u: -u}, ValueError, "decrease"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        js.inverse_table(**options)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda x: f(np.asarray(x))])
@pytest.mark.parametrize(
    ("pdf", "high"),
    [
        (lambda x: x**99 / (1 + x) ** 100.5, INF),
        (lambda x: x**99 / (1 + x) ** 100.5, 1250),
        (lambda x: x**99 / (1 + x) ** 100.5 + 1e-4 / (1 + x * x), 1250),
        (lambda x: x**530 * (1 - x) ** 530, 1),
        (lambda x: x**139 * np.e**-x, INF),
        (lambda x: np.e ** (800 - 800 * x), 1),
        (lambda x: np.e ** (-800 - x), 1),
    ],
)
def test_a_density_that_leaves_float64_points_to_logpdf(pdf, high, wrap):
    with pytest.raises(ValueError, match="logpdf="):
        js.inverse_table(pdf=wrap(pdf), support=(0, high))


@pytest.mark.parametrize("scale", [1, 1e250])
def test_underflow_does_not_cut_the_tails_unseen(scale):
    def pdf(x):
        return scale * jax.lax.optimization_barrier(x**510 * (1 - x) ** 510)

    with pytest.raises(ValueError, match=r"underflows.*logpdf="):
        js.inverse_table(pdf=pdf, support=(0, 1))
    table = js.inverse_table(logpdf=lambda x: 510 * jnp.log(x * (1 - x)), support=(0, 1))
    assert js.inverse(js.seed(0), table, shape=2**18)[1].std() == pytest.approx(0.01563, rel=0.006)


def test_a_likelihood_is_evaluated_sparingly():
    points = []

    def logpdf(m):
        points.append(float(m))
        return -((DATA - points[-1]) ** 2).sum() / 2

    table = js.inverse_table(logpdf=logpdf)
    assert table.quantile(0.5) == pytest.approx(DATA.mean()) and len(points) < 50_000


@pytest.mark.parametrize(
    ("options", "step", "origin"),
    [
        ({"cdf": lambda x: 1 - 1 / (jnp.floor(x) + 1), "support": (0, INF)}, 1, 0),
        ({"cdf": lambda x: 1 - (jnp.floor(2 * x + 0.5) + 1) ** -2, "support": (0, INF)}, 0.5, 0.25),
        thorough({"cdf": lambda x: jnp.arctan(jnp.floor(x)) / np.pi + 0.5}, 1, 0),
        ({"quantile": lambda u: jnp.floor(1 / (1 - u))}, 1, 0),
    ],
)
def test_a_lattice_law_stays_on_its_lattice(options, step, origin):
    table = js.inverse_table(**options)
    x = np.asarray(table.quantile(U), float)
    k = (x[abs(x) < 2**22] - origin) / step
    assert (k == np.floor(k)).all() and (np.diff(x) >= 0).all() and table.error < 1e-7
    if "cdf" in options:
        with jax.enable_x64():
            below, above = (np.asarray(options["cdf"](x + side * step / 2)) for side in (-1, 1))
        assert np.maximum(below - U, U - above).max() < 1e-7


def test_light_atoms_off_any_lattice_are_not_blurred():
    def cdf(x):
        return 0.999 * (x >= 0) + 0.001 * jnp.floor(jnp.sqrt(jnp.clip(x, 0, 2000**2))) / 2000

    table = js.inverse_table(cdf=cdf, support=(0, INF), tolerance=1e-4)
    roots = np.sqrt(np.asarray(table.quantile(U), float))
    assert (roots == np.floor(roots)).all() and len(np.unique(roots)) > 100
