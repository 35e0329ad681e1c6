"""A filter's times in the data's own unit."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsim as js
from jaxsim.batch import observed_from

DAY, ISO = datetime.timedelta(days=1), ["2020-03-13", "2020-03-20", "2020-04-03"]
DATES, Y = list(map(datetime.date.fromisoformat, ISO)), [1.0, 2.0, 3.0]
BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")


def steps(times, step_size=None, origin=None, data=Y):
    return observed_from(data, times, step_size, origin, None).times.steps.tolist()


@pytest.mark.parametrize(
    "times, step_size, origin",
    [
        ([0.7, 1.4, 2.8], 0.1, None),
        (np.float32([0.7, 1.4, 2.8]), 0.1, 0),
        ([107, 114, 128], None, 100),
        ([1950.0192, 1950.0383, 1950.0767], 1 / 365.25, 1950),
        (DATES, DAY, datetime.date(2020, 3, 6)),
        (ISO, np.timedelta64(24, "h"), "2020-03-06"),
        (["13/03/2020", "20/03/2020", "03/04/2020"], DAY, "06/03/2020"),
        (["13 Mar 2020", "20 Mar 2020", "3 Apr 2020"], DAY, np.datetime64("2020-03-06")),
        (pd.to_datetime(ISO), pd.Timedelta(days=1), pd.Timestamp("2020-03-06")),
        (pd.to_datetime(ISO).tz_localize(BERLIN), DAY, pd.Timestamp("2020-03-06", tz=BERLIN)),
        (pl.Series(DATES), DAY, "2020-03-06"),
        ([7 * DAY, 14 * DAY, 28 * DAY], DAY, None),
        (["2020-08-31", "2021-03-31", "2022-05-31"], np.timedelta64(1, "M"), "2020-01-31"),
    ],
)
def test_times_as_people_have_them(times, step_size, origin):
    assert steps(times, step_size, origin) == [7, 14, 28]


@pytest.mark.parametrize(
    "data",
    [
        {"when": DATES, "y": Y},
        pd.DataFrame({"when": ISO, "y": Y}),
        pd.DataFrame({"y": Y}, pd.to_datetime(ISO).rename("when")),
        pl.DataFrame({"when": DATES, "y": Y}),
    ],
)
def test_times_may_name_a_column(data):
    assert steps("when", DAY, "2020-03-06", data) == [7, 14, 28]


@given(st.lists(st.integers(0, 10**5), min_size=1), st.floats(1e-3, 1e3), st.floats(-3e3, 3e3))
def test_any_whole_steps_come_back(counts, step_size, origin):
    times = origin + step_size * np.sort(counts)
    assert steps(times, step_size, origin, times) == sorted(counts)


@pytest.mark.parametrize(
    "times, step_size, origin, error, message",
    [
        ([1, 2.5, 3], 1, None, ValueError, "time 2.5 at row 1 falls between two steps"),
        ([1, 2.01, 3], 1, None, ValueError, "falls between two steps"),
        ([1, 2, 3], 2, 1, ValueError, "falls between two steps"),
        ([1, 2, 3], 1, 2, ValueError, "before the origin"),
        ([1, 3, 2], 0.5, None, ValueError, "must not fall"),
        ([1, np.nan, 2], 0.5, None, ValueError, "no value at row 1"),
        ([1, 2, 3], 1e-12, None, ValueError, r"over 2\*\*30 steps"),
        ([1, 2, 3], 0, None, ValueError, "one positive number"),
        ([1, 2, 3], DAY, None, TypeError, "step_size"),
        (None, 0.5, None, ValueError, "need times"),
        ("day", 1, None, ValueError, "times names 'day'"),
        (DATES, 1, "2020-03-06", TypeError, "must be a duration"),
        (DATES, DAY, None, ValueError, "give origin"),
        (DATES, DAY, 0, TypeError, "origin must be of the same kind"),
        (DATES, 2 * DAY, "2020-03-06", ValueError, "2020-03-13 at row 0 falls between"),
        (DATES, np.timedelta64(1, "M"), "2020-02-13", ValueError, "row 1 falls between"),
        (["1/2/2020", "1/3/2020", "1/4/2020"], DAY, "1/1/2020", ValueError, "or the month first"),
        (["a", "b", "c"], DAY, None, TypeError, "numbers, dates or durations"),
    ],
)
def test_bad_times_are_refused(times, step_size, origin, error, message):
    with pytest.raises(error, match=message):
        js.StateSpaceModel(abs, abs, abs, data=Y, times=times, step_size=step_size, origin=origin)


@pytest.mark.usefixtures("quick_compiler_once")
def test_the_filter_steps_to_those_times():
    found = js.particle_filter(
        js.seed(0),
        lambda state: (state, 0),
        lambda state, x: (state, x + 1),
        lambda x, row: -row["y"],
        2,
        data={"year": [2001.5, 2003.0], "y": [0.0, 0.0]},
        times="year",
        step_size=0.25,
        origin=2000,
    )[1]
    assert found.mean.tolist() == [6, 12]
