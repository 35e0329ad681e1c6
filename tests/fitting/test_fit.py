"""`fit` and `interval`, against Kalman's likelihood."""

import collections
import dataclasses
import pickle
import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, norm
from scipy import optimize, stats

import jaxsim as js
from jaxsim.fitting._free import Free
from tests.fitting import calibration, exact
from tests.marks import thorough
from tests.oracles import compilations

DATA, INF = exact.data_of(exact.params()), np.inf
POOR = exact.params(-4.0, -0.9)


@pytest.fixture(scope="module")
def fit():
    return exact.model(DATA).fit(js.seed(0), POOR, exact.BOUNDS)[1]


def test_it_finds_the_maximum_from_a_poor_guess(fit):
    found, truth = fit.log_likelihood, exact.kalman(DATA, fit.params)[0]
    assert fit.converged and not fit.findings and exact.highest(DATA) - truth < 0.05
    assert abs(found.value - truth) < 3.5 * found.stderr < 0.3
    np.testing.assert_array_equal(fit.params["weights"], POOR["weights"])
    assert fit.trace["a"].shape == fit.trace_log_likelihood.shape and len(fit.trace["a"]) == 8
    assert np.ptp(fit.trace["a"][:, 0]) > 3 * np.ptp(fit.trace["a"][:, -1])


def test_it_prints_what_it_chose_and_pickles(fit):
    text = repr(pickle.loads(pickle.dumps(fit)))
    assert re.search(r"8 starts, with 1,024 particles\n(.*\n){4}converged: 8 of 8", text)
    assert f"{fit.params['a']:.5g}" in text


@pytest.mark.parametrize(
    "bounds", [(-INF, INF), (0, INF), thorough((-INF, 9)), (-1e6, 1e6)], ids=str
)
def test_no_kind_of_bound_changes_the_maximum_or_compiles(bounds, fit):
    with compilations() as compiled:
        own = exact.model(DATA).fit(js.seed(1), exact.params(8.0), {"a": bounds, "b": (-1, 1)})[1]
    assert own.converged and exact.highest(DATA) - exact.kalman(DATA, own.params)[0] < 0.1
    assert not compiled


@pytest.mark.parametrize("name, level", [("a", 0.95), ("b", 0.68), thorough("a", 0.999)])
def test_an_interval_ends_where_the_exact_profile_crosses_its_cutoff(name, level, fit):
    own = exact.model(DATA).interval(js.seed(0), fit, name, level)[1]
    falls = [exact.highest(DATA) - exact.highest(DATA, **{name: x}) for x in (own.low, own.high)]
    np.testing.assert_allclose(falls, stats.chi2.ppf(level, 1) / 2, 0.05, 0.15)
    assert own.low < fit.params[name] < own.high and f"{own.low:.5g}" in repr(own)


def test_intervals_cover_as_the_exact_profile_does():
    ours, theirs, *falls = calibration.intervals(range(4), particles=1024, iterations=30).T
    assert ours.tolist() == theirs.tolist() and abs(np.nanmean(falls) - 1.92) < 0.1


def test_a_maximum_at_a_bound_is_reported_and_is_the_intervals_end():
    model, bounds = exact.model(DATA), {"a": (-5, 0.1), "b": (-1, 1)}
    with pytest.warns(js.JaxsimWarning, match=r"at the bound 0\.1 of a"):
        own = model.fit(js.seed(0), POOR, bounds)[1]
    assert [x.kind for x in own.findings] == ["at bound"] and own.params["a"] > 0.09
    found, top = model.interval(js.seed(0), own, "a")[1], exact.highest(DATA, bounds=bounds)
    assert found.high == 0.1 and top - exact.highest(DATA, a=found.low) == pytest.approx(1.92, 0.1)


@pytest.mark.parametrize("most_b", [INF, 4.0])
def test_a_ridge_has_no_end_but_those_that_the_bounds_give_it(most_b):
    model, bounds = exact.model(DATA), {"a": (0, INF), "b": (0, most_b)}
    with pytest.warns(js.JaxsimWarning) as caught:
        own = model.fit(js.seed(0), exact.params(form="ridge"), bounds)[1]
    assert not own.converged and any("ridge or several" in str(x.message) for x in caught)
    found, top = model.interval(js.seed(0), own, "a")[1], exact.highest(DATA, b=0.5)
    least = optimize.brentq(lambda a: top - exact.kalman(DATA, exact.params(a))[0] - 1.92, -1, 0.8)
    assert found.high == INF and found.low == pytest.approx(least / most_b, 0.1, 0)
    assert "do not fix the upper end" in repr(found)


def test_two_modes_are_reported_and_the_interval_holds_both():
    model = exact.model(data := exact.data_of(exact.params(2.0, 0.2)))
    with pytest.warns(js.JaxsimWarning, match="ridge or several maxima"):
        own = model.fit(js.seed(0), exact.params(form="two modes"), exact.BOUNDS)[1]
    found = model.interval(js.seed(0), own, "a")[1]
    falls = [exact.highest(data) - exact.highest(data, a=x**2) for x in (found.low, found.high)]
    assert not own.converged and found.low < 0 < found.high
    np.testing.assert_allclose(falls, 1.92, 0.15)


@dataclasses.dataclass
class Stock:
    first: float
    kept: np.ndarray
    name: str = "fish"


def test_fields_arrays_and_a_first_value_from_a_guess_that_explains_nothing():
    """Two herds shrink from one size. No more than a herd can be counted, and the guess is less."""
    seen = np.array([[450, 350], [405, 245], [365, 172], [328, 120], [295, 84]])

    def score(x, row, stock):
        return binom.logpmf(row.astype(float), x.astype(float), 0.5).sum()

    model = js.StateSpaceModel(
        lambda state, stock: (state, jnp.full(2, stock.first).round().astype(int)),
        lambda state, x, stock: js.binomial(state, x, stock.kept),
        score,
        data=seen,
    )
    guess, free = Stock(10, np.full(2, 0.1)), {"kept": (0, 1), "first": (0, INF)}
    own = model.fit(js.seed(0), guess, free)[1]
    assert own.converged and own.params.name == "fish" and own.trace["kept"].shape[2:] == (2,)
    np.testing.assert_allclose([own.params.first, *own.params.kept], [1000, 0.9, 0.7], 0.015)
    found = model.interval(js.seed(0), own, "kept[1]")[1]
    assert 0.65 < found.low < 0.69 and 0.71 < found.high < 0.75
    with pytest.raises(ValueError, match=r"one of the fit's \['kept\[0\]', 'kept\[1\]', 'first'\]"):
        model.interval(js.seed(0), own, "kept")


def test_a_parameter_that_only_start_reads_is_jittered_only_there(monkeypatch):
    factors, jitter = [], Free.jitter
    monkeypatch.setattr(Free, "jitter", lambda *x: factors.append(x[-1]) or jitter(*x))
    model = js.StateSpaceModel(
        lambda state, p: (state, p["first"]),
        lambda state, x, p: js.normal(state, p["decay"] * x),
        lambda x, row, p: norm.logpdf(row, x),
        data=300 * 0.95 ** np.arange(1, 41),
    )
    free = {"decay": (0, 1), "first": (-INF, INF)}
    own = model.fit(js.seed(3), {"decay": 0.5, "first": 1.0}, free)[1]
    assert np.any(factors, 0).tolist() == [[True, False], [False, False]]
    # On the way there, searches run onto the plateau at a decay of 1.
    assert own.converged and own.params == pytest.approx({"decay": 0.95, "first": 300}, 1e-3)


def test_ordered_params_keep_their_order():
    def score(x, row, params):
        mean, deviation = params.values()
        return norm.logpdf(row, mean, deviation)

    model = js.StateSpaceModel(lambda s, _: (s, 0.0), lambda s, x, _: (s, x), score, data=[3.0])
    guess = collections.OrderedDict(mean=1.0, deviation=0.5)
    own = model.fit(js.seed(0), guess, {"mean": (0, 9)})[1]
    assert isinstance(own.params, collections.OrderedDict) and list(own.params) == list(guess)
    assert own.params["mean"] == pytest.approx(3, 0.02)


def test_a_parameter_that_is_never_read_is_reported():
    with pytest.warns(js.JaxsimWarning) as caught:
        own = exact.model(DATA).fit(js.seed(0), exact.params() | {"c": 1.0}, {"c": (0, 9)})[1]
    assert "never reads 'c'" in str(caught[0].message) and not own.converged


@pytest.mark.parametrize(
    "params, free, error, message",
    [
        ({"a": 1}, {"aa": (0, 2)}, ValueError, "free names 'aa'.*Did you mean 'a'"),
        ({"a": 1}, {"a": (2, 0)}, ValueError, "low < high"),
        ({"a": 1}, {"a": (0, np.nan)}, ValueError, "low < high"),
        ({"a": 1}, {"a": 2}, TypeError, "must be a pair"),
        ({"a": 1}, {"a": (0, None)}, TypeError, "inf for no bound"),
        ({"a": 1}, {"a": ([0, 0], 2)}, ValueError, "do not fit its shape"),
        ({"a": [1, 3]}, {"a": (0, 2)}, ValueError, r"guess for a\[1\] must lie strictly inside"),
        ({"a": np.nan}, {"a": (-INF, INF)}, ValueError, "must lie strictly inside"),
        ({"a": "one"}, {"a": (0, 2)}, TypeError, "'a' must be a real number"),
        ({"a": 1}, ["a"], TypeError, "dict of bounds"),
        (1.0, {"a": (0, 2)}, TypeError, "must be a dict, a dataclass"),
        (Stock(1, 1), {"a": (0, 2)}, ValueError, "Stock has the fields"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(params, free, error, message):
    state = js.seed(0)
    with compilations() as compiled, pytest.raises(error, match=message):
        exact.model(DATA).fit(state, params, free)
    assert not compiled


@pytest.mark.parametrize("level", [0, 95, np.nan])
def test_a_bad_level_is_refused(level, fit):
    with pytest.raises(ValueError, match="level must lie between"):
        exact.model(DATA).interval(js.seed(0), fit, "a", level)
