"""Parameters at the edge of their range, or of what float32 can tell apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from jaxsim import transforms as t
from tests.marks import thorough
from tests.oracles import LEVEL, fit, replay, same

INF, N = np.inf, 2**16
pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("gamma", {"concentration": 0.0}, 0),
        ("gamma", {"concentration": 2.0, "rate": INF}, 0),
        ("loggamma", {"concentration": 0.0}, -INF),
        ("loggamma", {"concentration": 2.0, "rate": INF}, -INF),
        ("chi_square", {"df": 0.0}, 0),
        ("exponential", {"rate": INF}, 0),
        ("beta", {"a": 0.0, "b": 1e-30}, 0),
        ("beta", {"a": 2.0, "b": 0.0}, 1),
        ("uniform", {"low": -2.5, "high": -2.5}, -2.5),
        ("uniform", {"low": 0.0, "high": 0.0}, 0),
        ("uniform", {"low": 1.5e8, "high": 1.5e8 + 1}, 1.5e8),
        ("triangular", {"low": 1.5e8, "mode": 1.5e8 + 1, "high": 1.5e8 + 2}, 1.5e8),
        ("truncated_normal", {"lower": -1.0, "upper": INF, "loc": 0.5, "scale": 0.0}, 0.5),
        ("truncated_normal", {"lower": 1.0, "upper": 2.0, "loc": 5.0, "scale": 0.0}, 2),
        ("truncated_normal", {"lower": 1.5e8, "upper": 1.5e8 + 1}, 1.5e8),
        ("weibull", {"concentration": INF, "scale": 2.0}, 2),
        ("weibull", {"concentration": 2.0, "scale": 0.0}, 0),
        ("wald", {"mean": 2.0, "concentration": INF}, 2),
        ("von_mises", {"loc": 2.0, "concentration": INF}, 2),
        ("rayleigh", {"scale": 0.0}, 0),
        ("f", {"df1": INF, "df2": INF}, 1),
        ("pareto", {"concentration": INF, "scale": 2.0}, 2),
    ],
)
@pytest.mark.parametrize("traced", [False, thorough(True)])
@pytest.mark.usually(
    "False-gamma-given0-*",
    "False-beta-*",
    "False-uniform-given8-*",
    "False-truncated_normal-given12-*",
    "False-exponential-*",
)
def test_a_limit_gives_its_constant(name, given, expected, traced):
    def draws(given):
        return getattr(js, name)(js.seed(0), **given, shape=50)[1]

    assert (draws(given) == expected).all()
    if traced:
        x, slopes = jax.jit(lambda x: jax.jvp(draws, (x,), (dict.fromkeys(x, 1.0),)))(given)
        assert (x == expected).all() and np.isfinite(slopes).all()
    if hasattr(t, name):
        assert (getattr(t, name)(np.array([0, 0.3, 1]), **given) == expected).all()


def test_ends_out_of_order_stay_errors_even_if_they_round_alike():
    with pytest.raises(ValueError, match="low must not be above high"):
        js.uniform(js.seed(0), 1.5e8 + 1, 1.5e8)
    with pytest.raises(ValueError, match="finite float32"):
        js.truncated_normal(js.seed(0), INF, INF)


def test_a_zero_among_dirichlet_concentrations():
    def draws(alpha):
        return js.dirichlet(js.seed(0), alpha, shape=N)[1]

    x = np.asarray(draws([0.5, 0, 2]))
    assert not x[:, 1].any() and fit(x[:, 0], stats.beta(0.5, 2)) > LEVEL
    slope = jax.grad(lambda alpha: draws(alpha)[:, 0].mean())(jnp.array([0.5, 0, 2]))
    np.testing.assert_allclose(slope, [0.32, 0, -0.08], atol=0.005)
    assert np.isnan(jax.jit(draws)(np.zeros(3))).all()
    with pytest.raises(ValueError, match="all 0"):
        draws([0, 0])


def test_student_t_with_infinite_degrees_is_normal():
    same(js.student_t(js.seed(0), INF, 1, 2, shape=99)[1], js.normal(js.seed(0), 1, 2, shape=99)[1])


RARE, BILLION = 1e-8, 10**9


@pytest.mark.parametrize(
    ("draw", "value", "law", "traced"),
    [
        (lambda s, p: BILLION - js.binomial(s, BILLION, p, shape=N)[1], 1 - RARE, 10, False),
        (lambda s, p: BILLION - js.binomial(s, BILLION, p, shape=N)[1], 1 - 1e-5, 1e4, False),
        (
            lambda s, x: BILLION - js.binomial(s, BILLION, logits=x, shape=N)[1],
            -np.log(RARE),
            10,
            True,
        ),
        (lambda s, x: js.binomial(s, BILLION, logits=x, shape=N)[1], np.log(RARE), 10, True),
        (
            lambda s, p: js.multinomial(s, BILLION, [p, 1 - p], shape=N)[1][:, 1],
            1 - RARE,
            10,
            False,
        ),
        (lambda s, p: js.negative_binomial(s, 1e9, p, shape=N)[1], 1e9 / (1e9 + 5), 5, False),
        (lambda s, x: js.negative_binomial(s, 1e9, mean=x, shape=N)[1], 5.0, 5, True),
        (lambda s, k: js.negative_binomial(s, k, mean=5.0, shape=N)[1], INF, 5, True),
    ],
)
@pytest.mark.usually("*-0.99999999-10-False*", "*-inf-5-True")
def test_rare_failures_are_poisson(draw, value, law, traced):
    for call in (draw, jax.jit(draw))[: 1 + traced]:
        assert fit(call(js.seed(0), value), stats.poisson(law)) > LEVEL


@pytest.mark.parametrize("given", [{"p": 1 - 1e-10}, {"logits": special.logit(1 - 1e-10)}])
@pytest.mark.usually("given0")
def test_a_near_certain_trial_can_fail(given):
    v = np.array([1.01e-10, 0.99e-10])
    state = replay([2**64 - int(x * 2**64) for x in v])
    assert js.bernoulli(state, **given, shape=2)[1].tolist() == [True, False]
    assert js.geometric(state, **given, shape=2)[1].tolist() == [1, 2]
    assert t.bernoulli(1 - v, **given).tolist() == [True, False]
    assert t.geometric(1 - v, **given).tolist() == [1, 2]
    assert t.binomial(v, 1, **given).tolist() == [1, 0]


def test_the_textbook_constructions_and_the_walk_keep_a_rare_failure():
    p = 1 - 1e-10
    assert t.binomial_by_trials([1 - 2e-10, 1 - 0.5e-10], p) == 1
    assert t.binomial_by_recursion([0.9e-9, 1.1e-9], 10, p).tolist() == [9, 10]
    nearly_one = js.generators.lcg(0, 2**64 - 2**20, 2**64, 1)
    assert js.experiments.walk(nearly_one, walkers=1, steps=1, p=p)[1].final == -1


def test_logits_and_means_give_the_draws_of_their_chance():
    state, options = js.seed(0), {"shape": (99, 3)}
    p = np.array([0.25, 0.5, 1])
    for draw in (js.bernoulli, js.geometric, lambda s, *p, **x: js.binomial(s, 9, *p, **x)):
        by_logits = jax.jit(lambda x, draw=draw: draw(state, logits=x, **options)[1])
        same(by_logits(special.logit(p)), draw(state, p, **options)[1])
        assert (np.asarray(by_logits(np.full(3, np.nan))) <= 0).all()
    for count, mean in (("failures", 3 / p - 3), ("trials", 3 / p)):
        by_mean = js.negative_binomial(state, 3, mean=mean, count=count, **options)[1]
        same(by_mean, js.negative_binomial(state, 3, p, count=count, **options)[1])


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda s: js.bernoulli(s, 0.5, logits=0), TypeError, "one of p and logits"),
        (lambda s: js.binomial(s, 5), TypeError, "one of p and logits"),
        (lambda s: js.negative_binomial(s, 5, 0.5, mean=1), TypeError, "one of p and mean"),
        (lambda s: js.geometric(s, logits=-INF), ValueError, "logits"),
        (lambda s: js.negative_binomial(s, 5, mean=4, count="trials"), ValueError, "at least k"),
        (lambda s: js.negative_binomial(s, 5, mean=1e10), ValueError, "must fit int32"),
        (lambda s: js.beta(s, 0, 0), ValueError, "both be 0"),
    ],
)
def test_refusals(call, error, text):
    with pytest.raises(error, match=text):
        call(js.seed(0))


@pytest.mark.parametrize("kind", ["float32", "bfloat16"])
def test_a_rate_of_zero_gives_infinity(kind):
    def draws(rate):
        state = replay([0, 2**63, 2**64 - 1])
        return (
            js.exponential(state, rate=rate, shape=(3, 2), dtype=kind)[1],
            js.gamma(state, 2.0, rate=rate, shape=(3, 2), dtype=kind)[1],
            js.transforms.exponential(np.float32([[0], [0.5], [1]]), rate=rate),
        )

    rates = np.float32([0, 2e-38])
    for found in (*draws(rates), *jax.jit(draws)(rates)):
        assert (found[:, 0] == np.inf).all() and np.isfinite(found[:, 1].astype(float)).all()
    slope = jax.grad(lambda rate: jnp.minimum(js.exponential(js.seed(0), rate=rate)[1], 9))
    assert slope(0.0) == 0


def test_a_noncentral_chi_square_without_degrees_of_freedom_has_an_atom():
    """It is a chi-square with 2N degrees of freedom, for a Poisson N of half the noncentrality."""
    x = np.asarray(js.noncentral_chi_square(js.seed(0), 0, 2.0, shape=100_000)[1])
    counts, edges = np.arange(1, 40), np.array([0.5, 1, 2, 4, 8])
    observed = np.bincount(np.searchsorted([0, *edges], x))

    def p_value(mean):
        mixture = stats.chi2.cdf(edges[:, None], 2 * counts) @ stats.poisson.pmf(counts, mean)
        cdf = np.exp(-mean) + np.hstack([0, mixture])
        return stats.chisquare(observed, np.diff([0, *cdf, 1]) * len(x)).pvalue

    assert p_value(1) > LEVEL > p_value(1.05)
    mean = lambda shift: js.noncentral_chi_square(js.seed(0), 0, shift, shape=100_000)[1].mean()  # noqa: E731
    assert jax.grad(mean)(2.0) == pytest.approx(1, abs=0.02)


def test_zipfs_overflow_suggests_a_largest_count():
    with pytest.raises(ValueError, match="give n="):
        js.zipf(js.seed(0), 1.01, shape=100)
