"""The figures hold the data. The command line's tests render them."""

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.experiments import Integral

pytestmark = pytest.mark.usefixtures("quick_compiler")


def heights(panel):
    return panel.patches[0].get_data().values


def assert_histogram_follows_theory(panel):
    theory = panel.lines[0].get_ydata()
    np.testing.assert_allclose(heights(panel), theory, atol=0.08 * theory.max())


def test_histograms_lie_on_their_laws():
    counts = stats.poisson(300).rvs(10**5, random_state=0)
    assert_histogram_follows_theory(js.plot.histogram(counts, cdf=stats.poisson(300).cdf).axes[0])
    walk = js.experiments.walk(js.seed(0), walkers=50_000, steps=31, dim=2)[1]
    assert_histogram_follows_theory(js.plot.walk(walk).axes[0])


def test_wealth():
    result = js.experiments.wealth(js.seed(0), initial=5, steps=20, replicas=1000)[1]
    bars, ordered, histogram, lorenz = js.plot.wealth(result).axes
    np.testing.assert_array_equal(heights(bars), result.final[0].clip(0))
    np.testing.assert_array_equal(heights(ordered), np.sort(heights(bars)))
    assert_histogram_follows_theory(histogram)
    assert 1 - lorenz.lines[1].get_ydata()[80] == pytest.approx(float(result.top_20.mean()), 1e-5)


def test_randu_is_seen_along_its_15_planes():
    across = js.plot.lattice(js.generators.randu(1)).axes[2].lines[0].get_xdata()
    assert len(np.unique(across.round(4))) == 15


def test_trajectories():
    def start(state):
        return state, {"one": 0.0, "two": np.zeros(2)}

    def step(state, x):
        state, two = js.normal(state, x["two"], [1, 3])
        return state, {"one": two.sum(), "two": two}

    result = js.simulate(js.seed(0), start, step, 99, steps=8, snapshots=4, keep=True)[1]
    one, two = js.plot.trajectories(result).axes
    np.testing.assert_array_equal(one.lines[0].get_data(), [[2, 4, 6, 8], result.mean["one"]])
    np.testing.assert_array_equal(one.lines[3].get_ydata(), result.values["one"][2])
    top = two.collections[1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((result.mean["two"] + result.variance["two"] ** 0.5).max())
    with pytest.raises(ValueError, match="snapshots"):
        js.plot.trajectories(js.simulate(js.seed(0), start, step, 2, steps=1)[1])


@functools.cache
def study():
    def step(state, x, params):
        state, wait = js.uniform(state, 0, params["gap"])
        return state, (x[0] + wait, x[1] + params["gain"])

    sweep = {"gap": [2.0, 1.0, 2.0, 1.0], "gain": [1, 1, 3, 3]}
    options = {"clock": lambda x: x[0], "snapshots": [1, 2.5, 4], "observe": lambda x, p: x[1]}
    options |= {"steps": 99, "sweep": sweep, "quantiles": [0.9, 0.5, 0.1], "keep": True}
    return js.simulate(js.seed(0), lambda s, p: (s, (0.0, 0)), step, 99, **options)[1]


def test_trajectories_of_a_sweep_on_a_clock_have_quantile_bands():
    result = study()
    (panel,) = js.plot.trajectories(result).axes
    (mean,) = (line for line in panel.lines if line.get_label() == "gain=3, gap=1")
    np.testing.assert_array_equal(mean.get_data(), [[1, 2.5, 4], result.mean[3]])
    band = panel.collections[3].get_paths()[0].vertices[:, 1]
    assert set(band) == set(result.quantiles.value[3][:, [0, 2]].ravel())
    assert panel.get_xlabel() == "time"


def test_a_sweep_has_a_curve_for_each_value_of_the_other_parameters():
    result = study()
    (panel,) = js.plot.sweep(result, "gap", estimate="difference").axes
    line, _, (bars,) = panel.containers[1]
    value, error = (x[[3, 2], -1] for x in (result.difference.value, result.difference.stderr))
    np.testing.assert_array_equal(line.get_data(), [[1, 2], value])
    np.testing.assert_allclose([x[1, 1] for x in bars.get_segments()], value + 1.96 * error)
    assert panel.containers[1].get_label() == "gain=3"
    assert len(js.plot.sweep(result, "gain", estimate="tails").axes[0].containers) == 6
    with pytest.raises(ValueError, match="parameter must be one of 'gain', 'gap'"):
        js.plot.sweep(result)
    with pytest.raises(ValueError, match="no derivative"):
        js.plot.sweep(result, "gap", estimate="derivative")


def test_convergence():
    results = [Integral(1 + 1 / n, 2 / n, n, "plain") for n in (100, 10)]
    stderr, error = js.plot.convergence(results, exact=1).axes[0].lines
    np.testing.assert_allclose([stderr.get_ydata(), error.get_ydata()], [[0.2, 0.02], [0.1, 0.01]])


@pytest.mark.parametrize(
    "figure",
    [js.plot.wealth, js.plot.trajectories, js.plot.sweep, js.plot.walk, js.plot.convergence],
)
def test_a_result_that_is_not_unpacked_is_named(figure):
    with pytest.raises(TypeError, match=r"must come from|results of experiments"):
        figure((js.seed(0), None))


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda s: js.gamma(s, 0.01, shape=10**5), stats.gamma(0.01)),
        (lambda s: js.beta(s, 0.01, 0.01, shape=10**5), stats.beta(0.01, 0.01)),
    ],
)
def test_theory_counts_the_draws_that_are_clamped_to_an_end(draw, law):
    (panel,) = js.plot.histogram(draw(js.seed(0))[1], cdf=law.cdf).axes
    simulated, theory = panel.patches[0].get_data().values, panel.lines[0].get_ydata()
    np.testing.assert_allclose(theory, simulated, atol=0.02 * simulated.max())


def test_one_walk_has_a_singular_title_and_ticks_apart():
    figure = js.plot.walk(js.experiments.walk(js.seed(0), walkers=1, steps=10**5, paths=True)[1])
    figure.draw_without_rendering()
    assert figure.get_suptitle() == "1 walk of 100,000 steps"
    for panel in figure.axes:
        boxes = [label.get_window_extent() for label in panel.get_xticklabels()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_a_filters_means_are_drawn_with_the_data_of_their_names():
    data = {"cases": np.array([1.0, np.nan, 2.0]), "deaths": np.zeros(3)}
    options = {"data": data, "times": [1, 4, 5], "observe": lambda x: {"cases": x, "twice": 2 * x}}
    score = lambda x, row: -abs(x - row["cases"])  # noqa: E731
    fit = js.particle_filter(js.seed(0), js.normal, js.normal, score, 10, **options)[1]
    drawn = {x.get_title(): x.lines for x in js.plot.filtered(fit, data).axes}
    expected = {"cases": [fit.mean["cases"], data["cases"]], "twice": [fit.mean["twice"]]}
    expected |= {"deaths": [data["deaths"]], "effective size": [fit.effective_size]}
    assert drawn.keys() == expected.keys() and drawn["cases"][1].get_xdata().tolist() == [1, 4, 5]
    for name, lines in drawn.items():
        np.testing.assert_array_equal([line.get_ydata() for line in lines], expected[name])
    with pytest.raises(ValueError, match="data has 2 rows, but the filter had 3"):
        js.plot.filtered(fit, [1, 2])


def test_a_long_title_stays_inside_its_figure():
    step = lambda state, x, params: js.normal(state, x + params["drift"])  # noqa: E731
    options = {"steps": 100, "snapshots": 4, "sweep": {"drift": [0, 0.1, 0.2]}}
    result = js.simulate(js.seed(0), lambda state, _: (state, 0.0), step, 1000, **options)[1]
    figure = js.plot.sweep(result)
    figure.draw_without_rendering()
    (title,) = figure.texts
    box = title.get_window_extent()
    assert "last snapshot" in title.get_text() and 0 <= box.x0 < box.x1 <= figure.bbox.x1
