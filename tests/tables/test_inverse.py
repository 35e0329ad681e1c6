import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from tests.oracles import LEVEL, fit, replay

INF = np.inf
TAILS = np.geomspace(1e-15, 0.01, 2000)
U = np.sort(np.concatenate([TAILS, np.random.default_rng(0).random(100_000), 1 - TAILS]))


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
    "cdf": ({"cdf": jax.nn.sigmoid}, special.expit),
    "heavy cdf": ({"cdf": lambda x: 1 - x**-0.5, "support": (1, INF)}, stats.pareto(0.5).cdf),
    "quantile": ({"quantile": lambda u: -jnp.log1p(-u) / 2}, stats.expon(0, 0.5).cdf),
}


@pytest.mark.parametrize("name", CASES)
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
        ({"pdf": lambda x: math.exp(-x * x)}, TypeError, "cannot trace"),
        ({"pdf": lambda x: 1.0 if x > 0 else 0.0}, TypeError, "cannot trace"),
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
