import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from jaxsim import generators as g
from tests.oracles import LEVEL, fit

pytestmark = pytest.mark.usefixtures("quick_compiler")


def hat(x):
    return 1 - abs(x)


@pytest.mark.parametrize("make", [js.seed, g.minstd, g.mt19937, g.pcg64])
@pytest.mark.usually("seed", "minstd")
def test_draws_equal_the_textbook_loop(x64, make):
    u = iter(js.uniform(make(1), shape=200_000)[1].tolist())
    expected, candidates = [], 0
    while len(expected) < 40_000:
        x, y, candidates = -1 + 2 * next(u), next(u), candidates + 1
        if y < hat(x):
            expected.append(x)
    state, (draws, info) = js.rejection(make(1), hat, (-1, 1), 1, info=True, shape=40_000)
    np.testing.assert_allclose(draws, expected, atol=1e-15)
    assert info.candidates == candidates
    assert info.acceptance_rate == pytest.approx(40_000 / candidates)
    assert js.uniform(state)[1] == next(u)


def test_a_proposal_with_log_densities():
    def log_bell(x):
        return -x * x / 2 - 1000

    options = {"proposal": js.laplace, "proposal_pdf": lambda x: -abs(x), "log": True}
    _, (x, info) = js.rejection(
        js.seed(0), log_bell, bound=-999.5, info=True, shape=2**17, **options
    )
    assert fit(x, stats.norm()) > LEVEL
    assert info.acceptance_rate == pytest.approx((np.pi / 2 / np.e) ** 0.5, abs=0.005)


def test_a_proposal_of_several_draws_uses_the_stream_in_order():
    def proposal(state):
        state, size = js.exponential(state)
        state, sign = js.rademacher(state, dtype=float)
        return state, sign * size

    def pdf(x):
        return jnp.exp(-2 * abs(x))

    state, expected = js.seed(0), []
    while len(expected) < 20:
        state, x = proposal(state)
        state, y = js.uniform(state)
        expected += [x] if y * jnp.exp(-abs(x)) < pdf(x) else []
    options = {"proposal": proposal, "proposal_pdf": lambda x: jnp.exp(-abs(x))}
    after, x = js.rejection(js.seed(0), pdf, bound=1, shape=20, **options)
    np.testing.assert_allclose(x, expected, rtol=1e-6)
    assert repr(after) == repr(state)


def test_vector_candidates():
    x = js.rejection(js.seed(0), lambda x: x @ x < 1, ([-1, -1], 1), 1, shape=(4, 2**14))[1]
    assert x.shape == (4, 2**14, 2)
    assert fit((x**2).sum(-1), stats.uniform()) > LEVEL


def test_memory_is_bounded_at_a_low_acceptance_rate():
    program = jax.jit(lambda s: js.rejection(s, hat, (-1, 1), 5000, info=True, shape=2000)[1])
    x, info = program(js.seed(0))
    assert fit(x, stats.triang(0.5, -1, 2), bins=10) > LEVEL
    assert info.acceptance_rate == pytest.approx(1e-4, rel=0.1)
    assert program.lower(js.seed(0)).compile().memory_analysis().temp_size_in_bytes < 2**20


@pytest.mark.parametrize(
    ("pdf", "message"),
    [
        (lambda x: 2 * hat(x), "above the bound"),
        (lambda x: x, "negative"),
        (jnp.sqrt, "NaN"),
        (lambda x: 0 * x, "in a row"),
    ],
)
def test_a_bad_density_is_loud(pdf, message):
    def draw(state):
        return js.rejection(state, pdf, (-1, 1), 1, shape=500)[1]

    with pytest.raises(ValueError, match=message):
        draw(js.seed(0))
    error, x = checkify.checkify(jax.jit(draw))(js.seed(0))
    assert message in error.get()
    assert np.isnan(x).all()


def test_a_bad_lane_leaves_the_others_alone():
    def draw(bound):
        return js.rejection(js.seed(0), hat, (-1, 1), bound, shape=50)[1]

    x = jax.vmap(draw)(jnp.array([1, 0.5, -1, np.nan, 30]))
    assert np.isnan(x[1:4]).all()
    np.testing.assert_array_equal(x[::4], [draw(1), draw(30)])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"support": (1, -1)}, ValueError, "support needs low < high"),
        ({"support": (0, np.inf)}, ValueError, "finite"),
        ({"support": None}, TypeError, "either support"),
        ({"bound": 0}, ValueError, "bound"),
        ({"pdf": math.cos}, TypeError, "cannot trace"),
        ({"support": ([0, 0], [1, 1])}, ValueError, "one number"),
        ({"support": None, "proposal": lambda s: 1.0, "proposal_pdf": hat}, TypeError, "proposal"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        js.rejection(js.seed(0), **{"pdf": hat, "support": (-1, 1), "bound": 1, **options})


def steep(x):
    return (x * (1 - x)) ** 62


def test_underflow_is_loud_and_logarithms_cure_it():
    def draw(bound):
        return js.rejection(js.seed(0), steep, (0, 1), bound, shape=2**16)[1]

    with pytest.raises(ValueError, match="log=True"):
        draw(1.01 * 0.25**62)
    by_power = jax.jit(
        lambda n: js.rejection(
            js.seed(0), lambda x: (x * (1 - x)) ** n, (0, 1), 1.01 * 0.25**62, shape=99
        )[1]
    )
    assert np.isnan(by_power(62.0)).all()
    x = js.rejection(
        js.seed(0), lambda x: 62 * jnp.log(4 * x * (1 - x)), (0, 1), 0.01, log=True, shape=2**16
    )[1]
    assert fit(x, stats.beta(63, 63)) > LEVEL


def test_underflow_is_loud_in_float64(x64):
    with pytest.raises(ValueError, match="underflow float64"):
        js.rejection(js.seed(0), lambda x: (x * (1 - x)) ** 510, (0, 1), 0.25**510, shape=99)


@pytest.mark.parametrize(
    ("pdf", "high", "log"),
    [
        (lambda x: 2e37 * jax.lax.optimization_barrier(steep(x)), 1, False),
        (lambda x: x**20 / (1 + x) ** 22, 80, False),
        (lambda x: jnp.log(steep(x)) + 86, 1, True),
    ],
)
def test_a_term_that_leaves_float32_is_loud(pdf, high, log):
    def draw(state):
        return js.rejection(state, pdf, (0, high), 1.0, log=log)

    for call in (draw, jax.jit(draw)):
        with pytest.raises(ValueError, match="term of pdf"):
            call(js.seed(0))
