import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import generators
from jaxsim.diagnostics import _battery, battery, goodness_of_fit
from tests.oracles import LEVEL


@pytest.mark.parametrize(
    "make",
    [js.seed, generators.splitmix, generators.mt19937, generators.mrg32k3a, generators.pcg64],
)
def test_good_generators_pass(make):
    assert battery(make(1)).passed


@pytest.mark.parametrize(
    ("make", "test"),
    [
        (lambda: generators.randu(1), "serial triples"),
        (lambda: generators.minstd(1), "birthday spacings"),
        (lambda: generators.lcg(1203, 0, 2048, 1), "serial pairs"),
        (lambda: generators.middle_square(2014), "frequency"),
    ],
)
def test_bad_generators_fail(make, test):
    result = battery(make(), n=2**19)
    assert not result.passed and test in result.failures


@pytest.mark.parametrize("name", _battery._TESTS)
def test_p_values_are_uniform_on_numpys_generator(name):
    rng = np.random.default_rng(0)
    p_values = np.array([_battery._TESTS[name](rng.random(2**17)) for _ in range(400)])
    assert stats.kstest(p_values, "uniform").pvalue > LEVEL
    assert stats.kstest(p_values**1.6, "uniform").pvalue < LEVEL


@pytest.mark.parametrize("name", _battery._TESTS)
def test_each_test_catches_a_small_fault(name):
    u = np.random.default_rng(0).random(2**20)
    if name in ("frequency", "Kolmogorov-Smirnov"):
        u **= 1.03
    elif name == "birthday spacings":
        u = np.floor(u * 2**16) / 2**16
    else:
        u[1::21] = u[:-1:21] if name != "runs" else (u[:-1:21] + u[2::21]) / 2
    assert not _battery.Battery({name: _battery._TESTS[name](u)}).passed


@pytest.mark.parametrize(
    ("law", "wrong", "kind"),
    [
        (stats.gamma(2.5), stats.gamma(2.6), "cdf"),
        (stats.poisson(5), stats.poisson(5.15), "pmf"),
        (stats.geom(0.001), stats.geom(0.0012), "pmf"),
    ],
)
def test_goodness_of_fit_is_calibrated_and_sharp(law, wrong, kind):
    samples = law.rvs((300, 20_000), random_state=0)
    p_values = [
        goodness_of_fit(x, **{kind: getattr(law, kind)}).p_value for x in samples[:, :12_000]
    ]
    assert stats.kstest(p_values, "uniform").pvalue > LEVEL
    assert goodness_of_fit(samples[:3], **{kind: getattr(wrong, kind)}).p_value < LEVEL


def test_it_equals_scipy_on_continuous_draws():
    x = stats.norm.rvs(size=500, random_state=0)
    expected = stats.kstest(x, "norm")
    assert goodness_of_fit(x, cdf=stats.norm.cdf)[1:] == pytest.approx(
        (expected.statistic, expected.pvalue)
    )


def test_ties_do_not_fail_a_right_sampler():
    rounded = stats.norm(1e6).rvs(10**5, random_state=0).astype(np.float32)
    assert goodness_of_fit(rounded, cdf=stats.norm(1e6).cdf).p_value > LEVEL
    counts = stats.poisson(2).rvs(10**5, random_state=0)
    assert goodness_of_fit(counts, cdf=stats.poisson(2).cdf).p_value > LEVEL
    assert goodness_of_fit(counts, cdf=stats.poisson(2.05).cdf).p_value < LEVEL


def test_impossible_or_missing_values_fail():
    assert goodness_of_fit([1, 2, 7], pmf=stats.randint(1, 7).pmf).p_value == 0
    assert goodness_of_fit([1, 2, 3, 4, 5] * 200, pmf=stats.randint(1, 7).pmf).p_value < LEVEL


@pytest.mark.parametrize(
    ("draws", "options", "text"),
    [
        ([], {"cdf": stats.norm.cdf}, "empty"),
        ([np.nan], {"cdf": stats.norm.cdf}, "finite"),
        ([0, 1.0], {"cdf": stats.norm.sf}, "decrease"),
        ([2.0], {"cdf": lambda x: x}, r"\[0, 1\]"),
        ([0.5], {"pmf": stats.poisson(1).pmf}, "whole"),
        ([0, 5], {"pmf": np.ones_like}, "sum to 1"),
        ([0], {}, "exactly one"),
    ],
)
def test_bad_input(draws, options, text):
    with pytest.raises((ValueError, TypeError), match=text):
        goodness_of_fit(draws, **options)
