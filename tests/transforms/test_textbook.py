import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import transforms as t
from tests.oracles import LEVEL, fit

GRID = (np.arange(1000) + 0.5) / 1000
pytestmark = pytest.mark.usefixtures("quick_compiler")


def uniforms(*shape):
    return np.random.default_rng(0).random(shape)


def test_ranges_and_coins():
    assert t.uniform([0, 0.5], -5, 5).tolist() == [-5, 0]
    assert t.uniform(1.0, -5, 5) < 5
    assert t.integers([0, 0.17, 0.5, 0.999, 1], 1, 7).tolist() == [1, 2, 4, 6, 6]
    assert t.integers(np.arange(10) / 10, 0, 10).tolist() == list(range(10))
    assert t.bernoulli([0, 0.29, 0.3, 1], 0.3).tolist() == [True, True, False, False]
    assert t.rademacher([0, 0.49, 0.5]).tolist() == [-1, -1, 1]


def test_finite_inversion_cuts_where_the_cdf_steps(dtype):
    u = [0, 0.3499, 0.35, 0.4999, 0.5, 0.8999, 0.9, 1]
    x = t.discrete(u, [0.35, 0.15, 0.4, 0.1], [4, 1, 3, 2])
    assert x.tolist() == [4, 4, 1, 1, 3, 3, 2, 2]
    assert t.discrete([0, 0.5, 1], [0, 1, 0, 1, 0]).tolist() == [1, 3, 3]
    assert t.discrete([[0.2], [0.8]], [[1, 1, 0], [0, 1, 1]]).tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda: t.binomial_by_trials(uniforms(10**5, 5), 0.25), stats.binom(5, 0.25)),
        (lambda: t.geometric_by_trials(uniforms(20_000, 150), 0.16), stats.geom(0.16)),
        (
            lambda: t.negative_binomial_by_sum(uniforms(10**5, 4), 0.16),
            stats.nbinom(4, 0.16, loc=4),
        ),
        (lambda: t.gamma_by_sum(uniforms(10**5, 3), rate=2), stats.gamma(3, scale=0.5)),
        (lambda: t.power(uniforms(10**5), 3), stats.powerlaw(3)),
    ],
)
def test_constructions_have_their_laws(draw, law):
    assert fit(draw(), law) > LEVEL


@pytest.mark.parametrize(("n", "p"), [(5, 0.25), (0, 0.5), (9, 0), (9, 1), (3000, 0.6)])
def test_binomial_recursion_survives_an_underflowing_first_term(x64, n, p):
    expected = stats.binom(n, p).ppf(GRID) if n and 0 < p < 1 else n * p
    np.testing.assert_array_equal(t.binomial_by_recursion(GRID, n, p), expected)


@pytest.mark.parametrize("rate", [5.0, 1000.0])
def test_inversion_on_an_infinite_support(rate, dtype):
    expected = stats.poisson(rate).ppf(GRID)
    by_ratio = t.discrete_from_ratio(GRID, -rate, lambda k: rate / (k + 1))
    # JAX's own float32 pmf is off by 1e-4 at this rate.
    terms = jnp.asarray(stats.poisson(rate).pmf(np.arange(2000)))
    by_pmf = t.discrete_from_pmf(GRID, lambda k: terms[k.astype(int)])
    slack = int(dtype == np.float32 and rate > 5)
    assert abs(np.array([by_ratio, by_pmf]) - expected).max() <= slack
    assert expected[-1] <= int(t.discrete_from_ratio(1.0, -rate, lambda k: rate / (k + 1))) < 1400


def test_generalized_inverse_with_a_jump_and_a_flat_part():
    def cdf(x):
        return jnp.clip(x, 0, 0.25) + jnp.where(x >= 1, 0.5, 0.0) + jnp.clip(x - 2, 0, 0.25)

    x = t.generalized_inverse([0.125, 0.25, 0.3, 0.75, 0.875, 1], cdf)
    np.testing.assert_allclose(x, [0.125, 0.25, 1, 1, 2.125, 2.25], rtol=1e-6)


def test_half_of_the_box_is_under_the_hat():
    x, accepted = t.accept_in_box(*uniforms(2, 10**5), lambda x: 1 - abs(x), (-1, 1), 1)
    assert abs(np.mean(accepted) - 0.5) < 0.007
    assert fit(x[accepted], stats.triang(0.5, -1, 2)) > LEVEL


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: t.geometric_by_trials([0.9, 0.8], 0.1), "no success"),
        (lambda: t.binomial_by_trials(0.5, 0.5), "last axis"),
        (lambda: t.discrete_from_pmf(0.9, lambda k: 0.25 * 0.5**k), "sum to 1"),
        (lambda: t.generalized_inverse(0.9, lambda x: x / 2, (0, 1)), "does not reach"),
        (lambda: t.accept_in_box(0.5, 0.5, lambda x: 2 + x, (0, 1), 1), "bound"),
        (lambda: t.negative_binomial_by_sum(np.full(99, 0.9), 1e-7), "overflows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
