"""The figures of fitting show the results' own numbers."""

import datetime
import io

import numpy as np
import pytest

import jaxsim as js
from tests.fitting import exact
from tests.fitting.test_running import DATA, whole

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not converged")


def drawn(figure):
    figure.savefig(io.BytesIO())
    return figure.axes


def test_a_fit_has_a_curve_for_each_start():
    panels = drawn(js.plot.fit(fit := whole("fit")))
    assert [x.get_title() for x in panels[1:]] == ["a", "b"]
    np.testing.assert_array_equal([x.get_ydata() for x in panels[2].lines[:8]], fit.trace["b"])


def test_a_profile_shades_its_interval():
    (panel,), found = drawn(js.plot.profile(whole("interval"))), whole("interval")
    assert panel.patches[0].get_bbox().intervalx == pytest.approx([found.low, found.high])


def test_a_posterior_pairs_its_draws():
    panels, draws = drawn(js.plot.posterior(whole("posterior"))), whole("posterior").draws
    np.testing.assert_array_equal(
        panels[2].lines[0].get_data(), [x.ravel() for x in draws.values()]
    )
    assert len(panels[0].patches) == 4 and not panels[1].get_visible()


def test_paths_lie_on_the_datas_own_dates():
    dates = np.datetime64("2020-03-02") + np.timedelta64(7, "D") * np.arange(exact.ROWS)
    options = {"times": "date", "step_size": datetime.timedelta(days=1), "origin": "2020-03-01"}
    model = js.StateSpaceModel(abs, abs, abs, data={"date": dates, "cases": DATA}, **options)
    (panel,) = drawn(js.plot.paths(model, DATA + np.arange(-5, 6)[:, None]))
    for line in panel.lines:
        np.testing.assert_array_equal(line.get_xdata(), dates)
        np.testing.assert_allclose(line.get_ydata(), DATA, 1e-6)
    assert len(panel.lines) == 2 and panel.get_xlabel() == "date"
    with pytest.raises(ValueError, match=r"the axes \[paths, 16 rows\]"):
        js.plot.paths(model, DATA)


@pytest.mark.parametrize("plot", [js.plot.fit, js.plot.profile, js.plot.posterior])
def test_another_result_is_refused(plot):
    with pytest.raises(TypeError, match="must come from a model's"):
        plot(DATA)
