"""Each sampler against SciPy, on grids that cross every switch of algorithm."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.laws.cases import SAMPLERS, in_both_dtypes, typical, urn
from tests.marks import thorough
from tests.oracles import LEVEL, fit, frequencies_fit

N = 2**18


def by_position(sampler):
    """Keyword-only parameters such as `rate` follow the others."""
    names = list(inspect.signature(sampler).parameters)[1:]
    return lambda state, *given, **options: sampler(
        state, **dict(zip(names, given, strict=False)), **options
    )


LAWS = {
    name: (by_position(getattr(js, name)), case.law, case.grid)
    for name, case in SAMPLERS.items()
    if case.law
}


@in_both_dtypes(LAWS)
def test_draws_follow_the_law(name, dtype):
    sampler, law, grid = LAWS[name]
    for seed, arguments in enumerate(grid):
        draws = sampler(js.seed(seed), *arguments, shape=N)[1]
        assert fit(draws, law(*arguments)) > LEVEL, arguments


@pytest.mark.parametrize("name", LAWS)
def test_the_check_fails_a_slightly_wrong_sampler(name):
    """The wrong sampler replaces one draw in 25 by the larger of two."""
    sampler, law, grid = LAWS[name]
    arguments = grid[len(grid) // 2]
    draws = np.array(sampler(js.seed(1), *arguments, shape=N)[1])
    draws[: N // 25] = np.maximum(draws[: N // 25], draws[-(N // 25) :])
    assert fit(draws, law(*arguments), bins=16) < LEVEL


@pytest.mark.parametrize(
    "name",
    [
        "gamma",
        "poisson",
        "binomial",
        "truncated_normal",
        thorough("von_mises"),
        thorough("noncentral_chi_square"),
    ],
)
@pytest.mark.usually("gamma", "poisson")
def test_parameters_may_differ_per_element(name):
    sampler, law, grid = LAWS[name]
    draw = jax.jit(lambda *columns: sampler(js.seed(5), *columns, shape=(N // 4, len(grid)))[1])
    for arguments, draws in zip(grid, draw(*np.transpose(grid)).T, strict=True):
        assert fit(draws, law(*arguments)) > LEVEL, arguments


def test_other_ways_of_counting():
    state = js.seed(0)
    np.testing.assert_array_equal(
        js.geometric(state, 0.2, count="failures", shape=99)[1] + 1,
        js.geometric(state, 0.2, shape=99)[1],
    )
    trials = js.negative_binomial(state, 4, 0.16, count="trials", shape=N)[1]
    assert fit(trials, stats.nbinom(4, 0.16, loc=4)) > LEVEL


def test_dirichlet(dtype):
    alpha = np.array([0.2, 1, 2.5, 30])
    x = np.asarray(js.dirichlet(js.seed(0), alpha, shape=N // 4)[1])
    np.testing.assert_allclose(x.sum(1), 1, rtol=1e-6)
    for a, column in zip(alpha, x.T, strict=True):
        assert fit(column, stats.beta(a, alpha.sum() - a)) > LEVEL
    assert fit(x[:, 1] / (x[:, 1] + x[:, 2]), stats.beta(1, 2.5)) > LEVEL


@pytest.mark.parametrize("n", [1, 30, 10**9])
@pytest.mark.usually("float32-30", "float32-1000000000", "float64-1")
def test_multinomial(n, dtype):
    p = np.array([0.35, 0, 0.15, 0.4, 0.1, 0])
    x = np.asarray(js.multinomial(js.seed(0), n, p, shape=N // 4)[1])
    assert (x.sum(1) == n).all() and not x[:, p == 0].any()
    for columns in ([0], [2], [3], [4], [0, 3]):
        assert fit(x[:, columns].sum(1), stats.binom(n, p[columns].sum())) > LEVEL


def test_multivariate_normal(dtype):
    mean, cov = np.array([1, -2, 0.5]), np.array([[4, 1, -1], [1, 2, 0.5], [-1, 0.5, 1]])
    x = np.asarray(js.multivariate_normal(js.seed(0), mean, cov, shape=N)[1])
    for w in ([1, 0, 0], [0, 0, 1], [1, -1, 0], [1, -2, 3]):
        assert fit(x @ w, stats.norm(mean @ w, np.sqrt(w @ cov @ w))) > LEVEL


def test_coins_and_dice():
    state = js.seed(0)
    assert frequencies_fit(js.bernoulli(state, 0.3, shape=N, dtype=int)[1], [7, 3]) > LEVEL
    assert frequencies_fit(js.rademacher(state, shape=N)[1] + 1, [1, 0, 1]) > LEVEL
    assert frequencies_fit(js.integers(state, 1, 7, shape=N)[1], [0] + [1] * 6) > LEVEL


# The expected value of a draw, as a function of its first argument.
MEANS = {
    "uniform": (lambda s, a, **o: js.uniform(s, a, 3.0, **o), lambda a: (a + 3) / 2),
    "gamma": (js.gamma, lambda a: a),
    "loggamma": (js.loggamma, jax.scipy.special.digamma),
    "chi_square": (js.chi_square, lambda a: a),
    "beta": (lambda s, a, **o: js.beta(s, a, 2 * a + 1, **o), lambda a: a / (3 * a + 1)),
    "dirichlet": (
        lambda s, a, **o: (s, js.dirichlet(s, [a, 1.0, 2.0], **o)[1][:, 0]),
        lambda a: a / (a + 3),
    ),
    "student_t": (
        lambda s, a, **o: (s, js.student_t(s, a + 9, **o)[1] ** 2),
        lambda a: (a + 9) / (a + 7),
    ),
    "wald": (lambda s, a, **o: (s, 1 / js.wald(s, 2.0, a, **o)[1]), lambda a: 0.5 + 1 / a),
    "wald mean": (lambda s, a, **o: js.wald(s, a, 3.0, **o), lambda a: a),
    "von_mises": (
        lambda s, a, **o: (s, jnp.cos(js.von_mises(s, 0.0, a**3, **o)[1])),
        lambda a: jax.scipy.special.i1e(a**3) / jax.scipy.special.i0e(a**3),
    ),
    "noncentral_chi_square": (
        lambda s, a, **o: js.noncentral_chi_square(s, a, a * a, **o),
        lambda a: a + a * a,
    ),
    "truncated_normal": (
        lambda s, a, **o: js.truncated_normal(s, a - 1, np.inf, **o),
        lambda a: jax.scipy.stats.norm.pdf(a - 1) / jax.scipy.stats.norm.sf(a - 1),
    ),
    "truncated scale": (
        lambda s, a, **o: js.truncated_normal(s, -np.inf, 0.0, 0.0, a, **o),
        lambda a: -a * (2 / np.pi) ** 0.5,
    ),
}


@pytest.mark.parametrize("name", typical(MEANS, "wald", "von_mises", "truncated_normal"))
def test_gradients_are_unbiased(name):
    sampler, mean = MEANS[name]
    slopes = jax.jit(jax.jacfwd(lambda a: sampler(js.seed(0), a, shape=N // 4)[1]))
    for a in (0.3, 2.5):
        values = np.asarray(slopes(a), float)
        assert abs(values.mean() - jax.grad(mean)(a)) < 4.5 * stats.sem(values) + 1e-6
        assert stats.sem(values) < 0.03 * abs(values.mean())


def test_gamma_has_the_implicit_gradient(dtype):
    a = jnp.array([1e-2, 0.5, 1, 2.5, 40, 1e4] * 20, dtype)
    x, slope = jax.jvp(lambda a: js.gamma(js.seed(0), a)[1], (a,), (jnp.ones_like(a),))
    a, x = np.asarray(a, float), np.asarray(x, float)
    change = stats.gamma(a * (1 + 1e-6)).cdf(x) - stats.gamma(a * (1 - 1e-6)).cdf(x)
    expected = -change / (2e-6 * a) / stats.gamma(a).pdf(x)
    np.testing.assert_allclose(np.asarray(slope)[x > 1e-30], expected[x > 1e-30], rtol=1e-4)


def test_the_oracle_for_urns_is_scipys():
    k = np.arange(301)
    np.testing.assert_allclose(
        urn(400, 900, 300).cdf(k), stats.hypergeom(1300, 400, 300).cdf(k), atol=1e-12
    )


@pytest.mark.parametrize(("counts", "n"), [([20, 0, 35, 4], 12), ([2**31 - 1] * 4, 2**31)])
@pytest.mark.usually("counts0-12")
def test_multivariate_hypergeometric(counts, n):
    x = np.asarray(js.multivariate_hypergeometric(js.seed(0), counts, n, shape=N // 4)[1], int)
    assert (x.sum(1) == n).all() and (x <= counts).all()
    for columns in ([0], [2], [3], [0, 3]):
        good = sum(counts[i] for i in columns)
        assert fit(x[:, columns].sum(1), urn(good, sum(counts) - good, n)) > LEVEL


def test_spheres_and_balls():
    state, tilted = js.seed(0), np.array([1, -2, 2]) / 3
    x = np.asarray(js.sphere(state, 3, shape=N // 4)[1])
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1, rtol=3e-7)
    assert fit(x @ tilted, stats.uniform(-1, 2)) > LEVEL  # Archimedes
    assert set(js.sphere(state, 1, shape=99)[1].ravel().tolist()) == {-1, 1}
    for p in (0.5, 1, 2, 100, np.inf):
        x = np.asarray(js.ball(state, 3, p, shape=N // 4)[1], float)
        radius = np.linalg.norm(x, p, axis=1)
        assert radius.max() < 1 and fit(radius**3, stats.uniform()) > LEVEL
        assert frequencies_fit((x > 0) @ [1, 2, 4], np.ones(8)) > LEVEL
        assert p > 2 or fit(abs(x[:, 0]) ** p, stats.beta(1 / p, 2 / p + 1)) > LEVEL


def test_orthogonal_matrices_are_uniform_over_the_group():
    q = np.asarray(js.orthogonal(js.seed(0), 3, shape=N // 4)[1], float)
    np.testing.assert_allclose(q @ q.mT, np.broadcast_to(np.eye(3), q.shape), atol=2e-6)
    signs = np.linalg.det(q)
    assert frequencies_fit((signs > 0).astype(int), [1, 1]) > LEVEL
    assert min(fit(q[:, i, j], stats.uniform(-1, 2)) for i, j in np.ndindex(3, 3)) > LEVEL
    angle = np.arccos(np.clip((np.sign(signs) * np.trace(q, 0, 1, 2) - 1) / 2, -1, 1))
    assert fit((angle - np.sin(angle)) / np.pi, stats.uniform()) > LEVEL
    for n, m in ((2, 5), (5, 2)):
        q = np.asarray(js.orthogonal(js.seed(0), n, m)[1])
        assert q.shape == (n, m)
        np.testing.assert_allclose(np.linalg.svd(q).S, 1, atol=1e-6)
