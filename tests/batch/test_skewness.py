"""The error of a skewed mean is widened until it covers, and an ordinary one is left alone."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.batch.statistics.skewness import Shape, widened

S = js.seed(0)


def judged(law, count, runs=2000):
    """Which samples are covered before and after, their factors, and which are flagged."""
    x = law.rvs((runs, count), random_state=np.random.default_rng(0)).astype(float)
    x = x[x.var(1) > 0]
    mean, variance, stderr = x.mean(1), x.var(1, ddof=1), stats.sem(x, 1)
    shape = Shape(count, 1, mean, *(stats.moment(x, power, 1) for power in (2, 3, 4)))
    wider, flagged = widened((shape, mean, variance, stderr), np)
    gap = abs(mean - law.mean()) / 1.96
    return gap < stderr, gap < wider, wider / stderr, flagged


@pytest.mark.parametrize(
    ("law", "count", "before"),
    [
        (stats.lognorm(3), 1000, 0.65),
        (stats.lognorm(3), 5000, 0.75),
        (stats.lognorm(2), 1000, 0.87),
        (stats.lognorm(1.5), 100, 0.87),
        (stats.pareto(1.5), 1000, 0.8),
        (stats.gamma(0.003), 1000, 0.85),
        (stats.bernoulli(0.003), 1000, 0.87),
    ],
)
def test_a_skewed_mean_is_covered(law, count, before):
    plain, covered, _, _ = judged(law, count)
    assert plain.mean() < before and covered.mean() > 0.9


@pytest.mark.parametrize(
    ("law", "count"),
    [
        (stats.norm(), 10),
        (stats.expon(), 10),
        (stats.expon(), 1000),
        (stats.lognorm(1), 10_000),
        (stats.gamma(0.1), 5000),
        (stats.poisson(0.05), 2000),
        (stats.bernoulli(0.01), 5000),
    ],
)
def test_an_ordinary_error_is_left_as_it_is(law, count):
    _, _, factors, flagged = judged(law, count, 1000)
    assert (factors > 1).mean() < 0.01 and flagged.mean() < 0.002


def test_a_mean_that_a_few_values_rule_is_flagged():
    for law in (stats.cauchy(), stats.lognorm(4), stats.pareto(0.8)):
        assert judged(law, 1000, 500)[3].mean() > 0.75
    assert judged(stats.lognorm(1), 1000)[3].mean() < 0.01
    assert not judged(stats.bernoulli(0.002), 1000)[3].any()


def heavy(state, params):
    return params["a"] * js.lognormal(state, 0, 3)[1]


def test_runs_widen_their_means_differences_and_derivatives():
    def run(state):
        return js.replicate(state, heavy, 1000, sweep={"a": [1.0, 2.0]}, derivatives=["a"])[1]

    result = jax.jit(lambda states: jax.lax.map(run, states))(js.split(S, 1000))
    for estimate, row in [
        (js.Estimate(result.mean, result.stderr), 0),
        (result.difference, 1),
        (result.derivative["a"], 0),
    ]:
        gaps = abs(estimate.value[:, row] - np.exp(4.5))
        assert 0.89 < (gaps < 1.96 * estimate.stderr[:, row]).mean() < 0.98
    (finding,) = result.findings
    assert finding.kind == "heavy tail" and finding.where.mean() > 0.7


@pytest.mark.usefixtures("quick_compiler_once")
@pytest.mark.parametrize("chunk", [None, 64])
def test_a_run_agrees_with_the_rule_on_its_own_values(chunk):
    with pytest.warns(js.JaxsimWarning, match="most of the variance of the result.*quantiles"):
        result = js.replicate(js.seed(1), heavy, 1000, params={"a": 1.0}, keep=True, chunk=chunk)[1]
    x = result.values.astype(float)
    shape = Shape(1000, 1, x.mean(), *(stats.moment(x, power) for power in (2, 3, 4)))
    expected = widened((shape, x.mean(), x.var(ddof=1), stats.sem(x)), np)[0]
    assert result.stderr == pytest.approx(expected, rel=1e-3) and expected > 2 * stats.sem(x)


@pytest.mark.usefixtures("quick_compiler_once")
def test_an_integral_with_a_singularity_is_flagged():
    with pytest.warns(js.JaxsimWarning, match="most of the variance of f's result"):
        area = js.experiments.integrate(S, lambda x: x[0] ** -0.9, 0, 1, n=10_000)[1]
    assert abs(area.value - 10) < 2 * area.stderr and area.findings[0].kind == "heavy tail"


@pytest.mark.usefixtures("quick_compiler_once")
def test_an_outlier_among_thousands_of_elements_is_no_cause_for_a_warning():
    result = js.replicate(S, lambda state: js.lognormal(state, shape=4000)[1], 300)[1]
    assert (result.stderr > 3 * np.sqrt(result.variance / 300)).any() and not result.findings
