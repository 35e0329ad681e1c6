"""Data as people keep it: with gaps, dates, other columns, huge counts and rows of one time."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from jax.scipy.stats import binom, norm, poisson
from scipy import stats

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")


def known(score, data, first=20.0, **options):
    """A filter whose x counts up from `first`, so that its log likelihood is exact."""
    start, step = lambda state: (state, first), lambda state, x: (state, x + 1)
    return js.particle_filter(js.seed(0), start, step, score, 4, data=data, **options)[1]


def by_cases(x, row):
    return norm.logpdf(row["cases"].astype(float), x)


def masked_records():
    records = np.array([(21, "a"), (99, "b"), (25, "c")], [("cases", int), ("place", "U1")])
    return np.ma.array(records, mask=[(0, 0), (1, 1), (0, 0)])


CASES = [21, None, 25]
EXTRAS = {
    "text": pd.array(["a", None, "c"], "string"),
    "period": pd.period_range("2020-01", periods=3, freq="M"),
    "bins": pd.cut([1, 5, 9], 2),
    "nothing": [None] * 3,
    "flag": pd.array([True, None, False], "boolean"),
    "loose flag": [True, None, False],
    "reported": [pd.Timestamp("2020-01-01"), pd.NaT, pd.Timestamp("2020-01-03")],
}
TABLES = {
    "masked records": masked_records,
    "dictionary": lambda: pa.table({"cases": pa.array(CASES).dictionary_encode()}),
    "dictionary in a dict": lambda: {"cases": pa.array(CASES).dictionary_encode()},
    "batch": lambda: pa.record_batch({"cases": CASES, "flag": [True, None, False]}),
    "polars": lambda: pl.DataFrame({"cases": CASES, "place": ["a", None, "c"], "none": [None] * 3}),
    "nullable": lambda: pd.DataFrame({"cases": pd.array(CASES, "Int64")} | EXTRAS),
    "categorical": lambda: pd.DataFrame({"cases": pd.Categorical(CASES)}),
    "dict": lambda: {"cases": [21, pd.NA, 25]} | {x: list(y) for x, y in EXTRAS.items()},
    "dict of series": lambda: dict(pd.DataFrame({"cases": CASES} | EXTRAS)),
}


@pytest.mark.parametrize("table", TABLES)
def test_a_missing_value_is_missing_and_other_columns_do_no_harm(table):
    terms = known(by_cases, TABLES[table]()).terms
    np.testing.assert_allclose(terms, [stats.norm.logpdf(0), 0, stats.norm.logpdf(2)], 1e-6)


MARCH = ["2020-03-01", "2020-03-02", "2020-03-09", "2020-03-10"]


def dated(dates, name="date"):
    return {name: dates, "cases": np.ones(len(dates))}


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (pd.DataFrame(dated(pd.to_datetime(MARCH))), "date"),
        (pd.DataFrame(dated(MARCH, "when")), "when"),
        (pd.DataFrame(dated(pd.PeriodIndex(MARCH, freq="D"))), "date"),
        (pd.DataFrame(dated(pd.to_datetime(MARCH))).set_index("date"), "date"),
        (pd.Series(1.0, pd.to_datetime(MARCH).tz_localize("Europe/Paris")), "index"),
        (pl.DataFrame(dated([*map(datetime.date.fromisoformat, MARCH)])), "date"),
        (dated(pd.date_range("2020", periods=4)[::-1]), "date"),
        (dated(np.array([1, 2, 9, 10], "m8[h]")), "date"),
        (dated([1, 2, 9, 10], "Day"), "Day"),
        (dated([51, 52, 3, 4], "week"), "week"),
        (dated([20200301, 20200302, 20200309, 20200310]), "date"),
        *(
            (dated([form.format(day) for day in (1, 2, 9, 10)]), "date")
            for form in ("3/{}/2020", "{:02}.03.20", "{} March 2020", "Mar {}, 2020 9:30 AM")
        ),
    ],
)
def test_rows_that_are_not_one_step_apart_need_times(data, name):
    score = lambda x, row: -abs(row["cases"] if isinstance(row, dict) else row) * x  # noqa: E731
    with pytest.raises(ValueError, match=f"their '{name}' does not rise evenly.*give times"):
        known(score, data)
    assert known(score, data, times=[1, 2, 9, 10]).terms.tolist() == [-21, -22, -29, -30]


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020-01-01", periods=5, freq="MS"),
        pd.date_range("2020-01-01", periods=5, freq="QE"),
        pd.date_range("2019-01-01", periods=5, freq="YS"),
        pd.date_range("2020-03-27", periods=5, tz="Europe/Paris"),
        pd.date_range("2020-03-29", periods=5, freq="h", tz="Europe/Paris"),
        ["2020-01-01"] * 5,
        ["north", "2020-01-01", "south", "east", "west"],
        ["28/2/2020", "29/2/2020", "1/3/2020", "2/3/2020", "3/3/2020"],
        ["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020", "Mar 2020"],
        [20200228, 20200229, 20200301, 20200302, 20200303],
        [201911, 201912, 202001, 202002, 202003],
        [51, 52, 1, 2, 3],
        2020 + np.cumsum([31, 29, 31, 30, 31]) / 366,
    ],
)
def test_evenly_spaced_rows_need_none(dates):
    assert len(jax.eval_shape(lambda: known(by_cases, pd.DataFrame(dated(dates)))).terms) == 5


@pytest.mark.parametrize("size", [30, 5e3, 5e6])
def test_a_score_of_large_counts_is_not_lost_in_rounding(size):
    means = size + np.arange(1, 11)
    counts = np.random.default_rng(0).poisson(means)
    found = known(lambda x, row: poisson.logpmf(row.astype(float), x), counts, float(size))
    assert found.log_likelihood == pytest.approx(
        stats.poisson.logpmf(counts, means).sum(), abs=0.03
    )
    found = known(lambda x, row: binom.logpmf(row.astype(float), 4 * x, 0.25), counts, float(size))
    exact = stats.binom.logpmf(counts, 4 * means, 0.25).sum()
    assert found.log_likelihood == pytest.approx(exact, abs=0.03)


COUNTS = np.array([[9.0, 12], [np.nan, 8], [11, 13]])
SCORES = {
    "summed": lambda x, row: binom.logpmf(row, x, 0.5).sum(),
    "added": lambda x, row: binom.logpmf(row[0], x, 0.5) + binom.logpmf(row[1], x, 0.5),
    "nansum": lambda x, row: jnp.nansum(binom.logpmf(row, x, 0.5)),
    "masked": lambda x, row: jnp.where(jnp.isnan(row), 0, binom.logpmf(row, x, 0.5)).sum(),
    "compared": lambda x, row: jnp.where(row >= 0, binom.logpmf(row, x, 0.5), 0).sum(),
    "filled": lambda x, row: (
        binom.logpmf(jnp.nan_to_num(row), x, 0.5) * (row == row).astype(float)
    ).sum(),
}


@pytest.mark.parametrize("score", SCORES)
def test_a_count_that_is_missing_leaves_out_its_own_term(score):
    exact = np.nansum(stats.binom.logpmf(COUNTS, [[21], [22], [23]], 0.5), 1)
    np.testing.assert_allclose(known(SCORES[score], COUNTS).terms, exact, 1e-4)
    traced = jax.jit(lambda data: known(SCORES[score], data).terms)(COUNTS)
    np.testing.assert_allclose(traced, exact, 1e-4)


@pytest.mark.parametrize(
    "score",
    [
        lambda x, row: norm.logpdf(row, x).sum(),
        lambda x, row: -abs(row.astype(int).astype(float) - x).sum(),
        lambda x, row: (poisson.logpmf(row, x) - jnp.log1p(-jnp.exp(-x))).sum(),
    ],
    ids=["normal", "cast", "truncated"],
)
def test_a_score_that_cannot_be_taken_apart_names_the_missing_value(score):
    with pytest.warns(js.JaxsimWarning, match="at row 1 .* A part of that row is missing.*where"):
        assert np.isnan(known(score, COUNTS).log_likelihood)


def test_an_impossible_count_beside_a_missing_one_is_still_impossible():
    with pytest.warns(js.JaxsimWarning, match="no particle can explain row 0"):
        assert known(SCORES["summed"], np.array([[np.nan, 99]])).log_likelihood == -np.inf


@pytest.mark.parametrize("threshold", [1.0, 0.5])
def test_rows_of_one_time_add_their_scores(threshold):
    def run(data, times):
        def step(state, x):
            state, move = js.normal(state)
            return state, {"level": x["level"] + move, "sum": x["sum"] + move}

        def score(x, row):
            return jnp.nansum(norm.logpdf(row, x["level"] + x["sum"]))

        options = {"data": data, "times": times, "threshold": threshold}
        start = lambda state: (state, {"level": 0.0, "sum": 0.0})  # noqa: E731
        reset = lambda x: x | {"sum": 0.0}  # noqa: E731
        return js.particle_filter(js.seed(0), start, step, score, 50_000, reset=reset, **options)[1]

    rows = run([1.0, 2.0, 3.0, 2.5, np.nan], [2, 2, 4, 4, 4])
    # With u and v the sums of two moves each, the rows see 2u twice and then u + 2v twice.
    loads = np.array([[2, 0], [2, 0], [1, 2], [1, 2]])
    law, seen = stats.multivariate_normal(cov=2 * loads @ loads.T + np.eye(4)), [1, 2, 3, 2.5]
    assert rows.log_likelihood == pytest.approx(law.logpdf(seen), abs=0.05)
    level = 2 * loads.sum(1) @ np.linalg.solve(law.cov, seen)
    assert rows.particles["level"].mean() == pytest.approx(level, abs=0.02)
