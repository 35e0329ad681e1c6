"""1.96 standard errors of each estimate cover the truth 92% to 98% of the time.

The runs are the rows of a sweep without common random numbers, or the members of a vmap.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.marks import with_thorough

RUNS, REPLICAS, LEVELS = 1500, 4096, np.array([0.1, 0.5, 0.9])
methods = pytest.mark.parametrize(
    "method", with_thorough(["plain", "antithetic", "sobol"], "antithetic", "sobol")
)


def three(state, params):
    """Smooth, discrete and heavy-tailed. Each has the mean `a`, times a constant."""
    state, z = js.normal(state, shape=2)
    state, count = js.poisson(state, 5 * params["a"])
    pareto = js.uniform(state)[1]
    return {
        "smooth": params["a"] * jnp.exp(z.sum() / 8**0.5),
        "count": count,
        "heavy": params["a"] * (1 - pareto) ** (-1 / 4.5),
    }


LAWS = {"smooth": stats.lognorm(0.5), "count": stats.poisson(5), "heavy": stats.pareto(4.5)}


def coverage(value, stderr, truth):
    return (abs(value - truth) <= 1.96 * stderr).mean(0)


def assert_honest(estimate, name, truth, conservative=False):
    value, stderr = (np.asarray(x[name], float) for x in (estimate.value, estimate.stderr))
    assert np.all(coverage(value, stderr, truth) >= 0.92), name
    if not conservative:
        assert np.all(coverage(value, stderr, truth) <= 0.98), name
        assert np.all(coverage(value, 0.8 * stderr, truth) < 0.92), name


def true_tail(law, level):
    quantile = law.ppf(level)
    if level >= 0.5:
        return quantile + law.expect(lambda x: x - quantile, lb=quantile) / (1 - level)
    return quantile - law.expect(lambda x: quantile - x, ub=quantile) / level


@methods
def test_quantiles_tails_and_derivatives(method):
    options = {"sweep": {"a": np.ones(RUNS)}, "common": False, "derivatives": ["a"]}
    result = js.replicate(js.seed(0), three, REPLICAS, method=method, quantiles=LEVELS, **options)[
        1
    ]
    for name, law in LAWS.items():
        # A quantile of a count is nearly always exactly right, so its interval always covers.
        assert_honest(result.quantiles, name, law.ppf(LEVELS), method != "plain" or name == "count")
        assert_honest(result.tails, name, [true_tail(law, q) for q in LEVELS], method != "plain")
        assert_honest(result.derivative["a"], name, law.mean(), method == "sobol")


@methods
def test_differences(method):
    def run(seed):
        options = {"sweep": {"a": [1.0, 1.2]}, "method": method}
        return js.replicate(js.seed(seed), three, 1024, **options)[1].difference

    found = jax.tree.map(lambda x: x[:, 1], jax.jit(jax.vmap(run))(jnp.arange(RUNS)))
    for name, law in LAWS.items():
        assert_honest(found, name, 0.2 * law.mean(), method == "sobol")


def test_the_quantile_of_a_count_is_covered_at_the_edge_of_a_step():
    level = stats.poisson.cdf(5, 5) + 0.002
    options = {"sweep": {"a": np.ones(RUNS)}, "common": False, "quantiles": [level]}
    result = js.replicate(js.seed(1), lambda s, p: js.poisson(s, 5 * p["a"])[1], 1024, **options)[1]
    value, stderr = result.quantiles.value, result.quantiles.stderr
    assert coverage(value, stderr, 6) >= 0.95 and coverage(value, 0 * stderr, 6) < 0.7


def test_a_tail_of_few_replicas_is_covered():
    options = {"sweep": {"a": np.ones(RUNS)}, "common": False}
    levels = 1 - np.array([5, 7, 10, 15]) / 500
    tails = js.replicate(js.seed(2), three, 500, quantiles=levels, **options)[1].tails
    for name, law in LAWS.items():
        found = coverage(tails.value[name], tails.stderr[name], [true_tail(law, q) for q in levels])
        assert (found > 0.905).all() and (name == "count" or (found < 0.98).all()), name


@pytest.mark.filterwarnings("ignore:a few replicas hold most")
def test_a_stop_on_a_skewed_result_is_covered():
    def run(seed, scale):
        fn = lambda state, scale: js.lognormal(state, 0, scale)[1]  # noqa: E731
        options = {"relative_tolerance": 0.1, "params": scale, "chunk": 2**15}
        return js.replicate(js.seed(seed), fn, 10**8, **options)[1]

    runs = [run(seed, 2.0) for seed in range(200)]
    hits = sum(abs(x.mean - np.exp(2)) < 1.96 * x.stderr for x in runs)
    # A stop at the first check that meets the tolerance covers 83% of the time.
    assert stats.binomtest(hits, 200, 0.94).pvalue > 0.01 > stats.binomtest(hits, 200, 0.83).pvalue
    assert {run(seed, 0.4).count for seed in range(10)} == {256}


def pair(state, params):
    """x and y have the means 2 + a and 4, the variances 1, and the correlation 0.6."""
    state, z = js.normal(state, shape=2)
    x, y = 2 + params["a"] + z[0], 4 + 0.6 * z[0] + 0.8 * z[1]
    return {"x": x, "y": y, "xx": x * x, "xy": x * y, "yy": y * y, "growth": jnp.exp(x / 2)}


def functions(mean):
    x, y = mean["x"][..., 0], mean["y"][..., 0]
    spread = (mean["xx"][..., 0] - x * x) * (mean["yy"][..., 0] - y * y)
    return {
        "ratio": mean["yy"][..., 0] / mean["xx"][..., 0],
        "correlation": (mean["xy"][..., 0] - x * y) / np.sqrt(spread),
        "contrast": mean["growth"][..., 2] - mean["growth"][..., 1],
    }


def in_many_runs(method, **options):
    def run(state):
        sweep = {"a": [0.0, 0.5, 0.75]}
        return js.replicate(state, pair, 2048, method=method, sweep=sweep, **options)[1]

    return jax.jit(functools.partial(jax.lax.map, run))(js.split(js.seed(31), RUNS))


@pytest.mark.parametrize("method", ["plain", "antithetic", "sobol"])
@pytest.mark.usually("plain")
def test_functions_of_means(method):
    result = in_many_runs(method, joint=True)
    contrast = np.exp(1.125) * (np.exp(0.375) - np.exp(0.25))
    for name, truth in {"ratio": 17 / 5, "correlation": 0.6, "contrast": contrast}.items():
        assert_honest(result.estimate(functions), name, truth)


@pytest.mark.parametrize("method", ["plain", "antithetic", "sobol"])
@pytest.mark.usually("antithetic")
def test_conditional_means_and_their_differences(method):
    result = in_many_runs(method, joint=True, where=lambda result, _: result["x"] > 2.7)
    shifts = np.array([0.0, 0.5, 0.75])
    excess = stats.truncnorm(0.7 - shifts, np.inf).mean()
    for name, truth in {"x": 2 + shifts + excess, "y": 4 + 0.6 * excess}.items():
        assert_honest(js.Estimate(result.mean, result.stderr), name, truth)
        later = jax.tree.map(lambda x: x[:, 1:], result.difference)
        assert_honest(later, name, truth[1:] - truth[0])
    ratio = result.estimate(lambda mean: {"y": mean["y"][:, 2] / mean["y"][:, 1]})
    assert_honest(ratio, "y", truth[2] / truth[1])
