import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.experiments import integrate
from jaxsim.generators import _sobol
from tests.laws.cases import GENERATORS, kinds
from tests.marks import thorough
from tests.oracles import host_calls

BELL = 0.7468241328124271
every_method = pytest.mark.parametrize("method", ["plain", "antithetic", "sobol"])
two_methods = pytest.mark.parametrize("method", ["plain", thorough("antithetic"), "sobol"])


def bell(x):
    return jnp.exp(-(x[0] ** 2))


def several(x):
    return jnp.stack([x[1] ** x[0], (x < 0.3).all().astype(x.dtype), bell(x)])


@every_method
def test_the_interval_covers_the_truth_95_times_in_100(method):
    run = jax.vmap(
        lambda seed: integrate(js.seed(seed), several, 0, [1, 1], n=2048, method=method)[1]
    )
    result = jax.jit(run)(np.arange(1500))
    misses = abs(np.asarray(result.value) - [math.log(2), 0.09, BELL]) / np.asarray(result.stderr)
    # With 32 scrambles Student's law gives 94.1%. An error a fifth too small would give 88%.
    assert (abs((misses < 1.96).mean(0) - 0.945) < 0.026).all(), (misses < 1.96).mean(0)
    assert ((misses < 1.96 * 0.8).mean(0) < 0.919).all()


@pytest.mark.usually("float32")
def test_sobol_beats_plain_a_hundredfold(dtype):
    def error(method):
        results = [integrate(js.seed(i), bell, 0, 1, n=2**20, method=method)[1] for i in range(8)]
        assert all(abs(x.value - BELL) < 4.5 * x.stderr for x in results)
        return math.dist([x.value for x in results], [BELL] * 8)

    assert error("plain") > 100 * error("sobol")


def test_a_billion_points_in_float32():
    result = integrate(js.seed(0), bell, 0, 1, n=10**9)[1]
    assert abs(result.value - BELL) < 4 * result.stderr
    assert result.stderr == pytest.approx(0.200992 / 10**4.5, rel=1e-3)


def test_the_basis_spans_scipys_sequence():
    basis = np.asarray(_sobol.reverse(_sobol.basis(5, 6)))
    points = [np.bitwise_xor.reduce(basis[(i >> np.arange(6)) % 2 == 1]) for i in range(64)]
    np.testing.assert_array_equal(
        np.array(points) / 2**32, stats.qmc.Sobol(5, scramble=False).random(64)
    )


@two_methods
def test_jit_chunks_and_devices_change_nothing(method, mesh):
    def run(state, **options):
        return integrate(state, several, [0.1, 0], [2, 3], n=10_001, method=method, **options)

    state, result = run(js.seed(0))
    for after, other in (jax.jit(run)(js.seed(0)), run(js.seed(0), chunk=70, mesh=mesh(4))):
        np.testing.assert_allclose(other.value, result.value, rtol=2e-6)
        np.testing.assert_allclose(other.stderr, result.stderr, rtol=1e-3)
        assert repr(after) == repr(state)
    assert (run(state)[1].value != result.value).any()
    assert not host_calls(run, js.seed(0))


@two_methods
@pytest.mark.usually("plain")
def test_gradients_in_the_integrand_and_the_limits(method):
    def area(rate, top):
        def f(x):
            return jnp.exp(-rate * x[0])

        return integrate(js.seed(0), f, 0, top, n=2**17, method=method, chunk=1000)[1].value

    slopes = jax.jit(jax.grad(area, (0, 1)))(1.0, 2.0)
    np.testing.assert_allclose(slopes, [3 * math.exp(-2) - 1, math.exp(-2)], atol=6e-3)


@pytest.mark.parametrize("kind", kinds("threefry", "minstd", "mt19937", "mrg32k3a", "pcg64"))
def test_it_averages_the_generators_own_uniforms(kind):
    start = GENERATORS[kind]()
    after, u = js.uniform(start, shape=(300, 2))
    state, result = integrate(start, jnp.square, 0, [1, 1], n=300, chunk=128)
    squares = np.asarray(u, float) ** 2
    np.testing.assert_allclose(
        [result.value, result.stderr], [squares.mean(0), stats.sem(squares)], rtol=1e-5
    )
    assert repr(state) == repr(after)


def test_no_point_lies_on_a_face():
    for c, f in ((0, lambda x: jnp.log(x - 1)), (2**64 - 1, lambda x: jnp.log(2 - x))):
        stuck = js.generators.lcg(0, c, 2**64, 1)
        assert np.isfinite(integrate(stuck, f, 1, 2, n=1)[1].value).all()


def test_nan_is_reported():
    with pytest.warns(RuntimeWarning, match=r"NaN, infinite or invalid in \d+ of 1,000"):
        result = integrate(js.seed(0), lambda x: jnp.sqrt(x[0]), -1, 1, n=1000)[1]
    assert np.isnan(result.value)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"upper": np.nan}, ValueError, "upper"),
        ({"lower": 1.5e8, "upper": 1.5e8 + 1}, ValueError, "cannot resolve"),
        ({"upper": 1e50}, ValueError, "cannot resolve"),
        ({"upper": np.ones((2, 2))}, ValueError, "vectors"),
        ({"n": 0}, ValueError, "n must"),
        ({"method": "halton"}, ValueError, "method"),
        ({"f": lambda x: math.exp(x[0])}, TypeError, "cannot trace f"),
        ({"f": lambda x: x[0].astype(complex)}, TypeError, "real"),
    ],
)
def test_bad_input(options, error, text):
    with pytest.raises(error, match=text):
        integrate(js.seed(0), **{"f": bell, "lower": 0, "upper": 1, "n": 10} | options)


def gaussian(x):
    return jnp.exp(-(x**2).sum() / 2) / (2 * np.pi) ** (len(x) / 2)


@two_methods
def test_limits_may_be_reversed_or_infinite(method):
    def run(lower, upper):
        return integrate(js.seed(0), gaussian, lower, upper, n=2**15, method=method)[1]

    inf, traced = np.inf, jax.jit(run)
    boxes = [(1, 0), (0, 1)], [(1, -1), (2, 0)], [(-inf, inf), (1, inf)], [(0, -inf), (0, 2)]
    for box in (*boxes, [(2, 2), (0, 1)], [(inf, inf), (0, 1)]):
        lower, upper = np.array(box, float).T
        exact = np.prod(stats.norm.cdf(upper) - stats.norm.cdf(lower))
        result = run(lower, upper)
        assert abs(result.value - exact) <= 4.5 * result.stderr <= 0.05 * abs(exact)
        assert traced(lower, upper).value == pytest.approx(result.value, rel=1e-5)


def test_a_heavy_tail_and_a_gradient_beside_an_infinite_limit():
    def tail(a):
        f = lambda x: 1 / (1 + x[0] ** 2)  # noqa: E731
        return integrate(js.seed(0), f, a, np.inf, n=2**14, method="sobol")[1].value

    assert jax.value_and_grad(tail)(1.0) == pytest.approx((np.pi / 4, -0.5), rel=1e-4)


def test_the_width_is_taken_before_rounding():
    result = integrate(js.seed(0), lambda x: 1.0, 1000.0, 1000.001, n=9)[1]
    assert result.value == pytest.approx(1e-3, rel=1e-9)


def test_an_integrand_that_was_zero_at_every_point_is_reported():
    with pytest.warns(RuntimeWarning, match="only one value, 0, at 1,000 points"):
        integrate(js.seed(0), lambda x: x[0] < 1e-9, 0, 1, n=1000)
