"""What the filter says of impossible rows, failures and bad arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pytest
from jax.experimental import checkify

import jaxsim as js
from tests.filter import exact
from tests.filter.exact import LINEAR, linear_filter

pytestmark = pytest.mark.usefixtures("quick_compiler")


def scored_by_the_data(data, state=None):
    """Row k gives the score `data[k]` to the particles above zero, and `min(data[k], 0)` to all."""

    def score(x, row):
        return jnp.where(row["all"] | (x > 0), row["score"], 0)

    data = {"score": data, "all": np.asarray(data) == -np.inf}
    return js.particle_filter(state or js.seed(0), js.normal, js.normal, score, 64, data=data)[1]


def test_a_row_that_nothing_explains_gives_minus_infinity_and_is_named():
    data = [0, -np.inf, 1, -np.inf]
    with pytest.warns(RuntimeWarning, match="no particle can explain row 1 and 1 more"):
        fit = scored_by_the_data(data)
    assert fit.log_likelihood == -np.inf and fit.failed == 0
    assert np.isfinite(fit.terms).tolist() == np.isfinite(fit.mean).tolist() == [1, 0, 1, 0]
    assert fit.effective_size[1] == 0 and np.isfinite(fit.particles).all()
    error, fit = jax.jit(checkify.checkify(lambda s: scored_by_the_data(data, s)))(js.seed(0))
    assert fit.log_likelihood == -np.inf and error.get() is None


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_score_makes_the_rest_invalid(bad):
    with pytest.warns(
        RuntimeWarning, match=r"gave NaN or \+inf for \d\d of 64 particles at row 1 "
    ):
        fit = scored_by_the_data([0, bad, 1, 0])
    assert np.isnan(fit.log_likelihood) and 20 < fit.failed < 44
    for values in (fit.terms, fit.mean, fit.effective_size):
        assert np.isnan(values).tolist() == [False, True, True, True]
    assert np.isnan(fit.particles).all()


def test_a_bad_score_reaches_checkify_and_replicate():
    def run(state):
        return scored_by_the_data([0, np.nan, 1, 0], state).failed

    assert "gave NaN or +inf at row 1" in jax.jit(checkify.checkify(run))(js.seed(0))[0].get()
    with pytest.warns(RuntimeWarning, match="3 of 3 replicas.*log_likelihood gave NaN"):
        js.replicate(js.seed(0), run, 3)


def test_a_failed_draw_is_not_resampled_away():
    """Its marker is a large negative count, which any score would give no weight."""

    def run(state):
        step = lambda state, x, rate: js.poisson(state, rate + js.uniform(js.stream(state, 0))[1])  # noqa: E731
        score = lambda x, row: jnp.where(x >= 0, 0.0, -np.inf)  # noqa: E731
        options = {"data": np.zeros(3), "inputs": [1, 1, -0.1]}
        return js.particle_filter(state, lambda s: (s, 0), step, score, 100, **options)[1]

    with pytest.warns(RuntimeWarning, match=r"draw failed for \d+ of 100 .* row 2 .*poisson: rate"):
        fit = run(js.seed(0))
    assert np.isnan(fit.log_likelihood) and 0 < fit.failed < 30 and (fit.particles < 0).all()
    assert np.isnan(jax.jit(lambda n: run(js.seed(n)).terms)(-1)).all()


def test_a_particle_without_weight_may_fail():
    def step(state, x):
        return js.exponential(state, rate=x)

    def run(threshold):
        score = lambda x, row: jnp.where(x > 0, jnp.log(x) * 0, -np.inf)  # noqa: E731
        options = {"data": [0, 0], "times": [0, 1], "threshold": threshold}
        return js.particle_filter(js.seed(0), js.normal, step, score, 100, **options)[1]

    fit = run(0)
    assert fit.failed == 0 and np.isfinite(fit.mean).all() and (fit.particles > 0).all()


def test_a_table_is_skipped_by_the_columns_that_the_score_reads():
    cases, days = [1.0, np.nan, 0.5], np.array(["2020-01-01", "2020-01-08", "2020-01-15"], "M8[D]")
    table = pa.table({"date": days, "week": [1, 2, 3], "cases": cases, "place": ["a", "b", "c"]})
    score = lambda x, row, params: exact.score(x, row["cases"], params)  # noqa: E731
    options = {"data": table, "params": LINEAR}
    fit = js.particle_filter(js.seed(0), exact.start, exact.step, score, 64, **options)[1]
    assert fit.terms.tolist() == linear_filter(js.seed(0), 64, cases).terms.tolist()
    for gaps in ([1.0, None, 0.5], np.ma.masked_equal([1.0, 99, 0.5], 99)):
        assert fit.terms.tolist() == linear_filter(js.seed(0), 64, gaps).terms.tolist()
    assert repr(fit).startswith(f"Log likelihood {fit.log_likelihood:.2f} of 3 rows, by 64 part")


def test_reset_must_not_wrap_an_integer():
    model = lambda state: (state, jnp.int8(0)), lambda *x: x, lambda *_: 0
    with pytest.raises(ValueError, match=r"x is int8.*got 300"):
        js.particle_filter(js.seed(0), *model, 3, data=[0], reset=lambda x: 300)


def test_a_key_in_x_is_warned_of():
    def start(state):
        state, key = js.key(state)
        return state, (0.0, key)

    options = {"data": [0], "observe": lambda x: x[0]}
    with pytest.warns(RuntimeWarning, match="x holds a state or a JAX key"):
        fit = js.particle_filter(js.seed(0), start, lambda *x: x, lambda *_: 0, 3, **options)[1]
    assert jax.random.key_data(fit.particles[1]).shape == (3, 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"times": [1, 2]}, ValueError, "one entry for each of the 3 rows"),
        ({"times": [1, 3, 2]}, ValueError, "2 follows 3 at row 2"),
        ({"times": [0.5, 1, 2]}, ValueError, "counts the steps.*0.5"),
        ({"times": [-1, 1, 2]}, ValueError, "counts the steps.*-1"),
        ({"inputs": np.ones(21)}, ValueError, "inputs has 21 rows.*data has 3. Give times"),
        ({"inputs": np.ones(20), "times": [7, 14, 21]}, ValueError, "20 rows, for 21 steps"),
        ({"data": {"a": [1], "b": [1, 2]}}, ValueError, r"data\['a'\] has 1, data\['b'\] has 2"),
        ({"data": np.zeros(0)}, ValueError, "number of rows in data"),
        ({"data": 1.0}, ValueError, "first axis of rows"),
        ({"data": None}, ValueError, "data must hold"),
        ({"particles": 0}, ValueError, "particles must be from 1"),
        ({"method": "best"}, ValueError, "systematic"),
        ({"threshold": 50}, ValueError, "share of the particles"),
        ({"log_likelihood": lambda x, row: jnp.ones(2)}, TypeError, r"float32\[2\]. Add up"),
        ({"log_likelihood": lambda x, row: x > row}, TypeError, "one real number, got bool"),
        ({"log_likelihood": lambda x: x}, TypeError, r"called as log_likelihood\(x, row\)"),
        ({"reset": lambda x: (x, x)}, TypeError, "reset must keep the structure"),
        ({"reset": lambda x: jnp.ones(2)}, TypeError, "reset must keep the shape"),
        ({"reset": 0}, TypeError, "reset"),
        ({"start": lambda s: js.normal(s, shape=10**6)}, ValueError, "particles needs about"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, error, message):
    given = {
        "log_likelihood": lambda x, row: -x.sum() * row,
        "particles": 10**9,
        "data": [1.0, 2, 3],
    }
    given |= {"start": js.normal, "step": js.normal}
    with pytest.raises(error, match=message):
        js.particle_filter(js.seed(0), **given | options)
