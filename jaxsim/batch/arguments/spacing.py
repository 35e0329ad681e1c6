"""Refusing data whose own dates say that their rows are not one step apart."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.frames import is_missing

# A column of numbers is taken for the time only if it has such a name, and the score ignores it.
_UNITS = "hour", "day", "week", "month", "quarter", "year"
_TIME_NAMES = {"t", "time", "date", *_UNITS, *(f"{unit}s" for unit in _UNITS)}
# After one of these, a calendar's count of hours, days, weeks, months or quarters may start again.
_CYCLE_ENDS = [4, 6, 7, 11, 12, 23, 24, 28, 29, 30, 31, 51, 52, 53, 365, 366]
_PART = re.compile(r"\w+")
# How people write dates, once each mark between the parts has become a space.
_WRITTEN = [
    f"{date}{time}"
    for year in ("%Y", "%y")
    for order in ("%d {} Y", "{} %d Y", "Y {} %d", "{} Y", "Y {}")
    for date in (order.format(month).replace("Y", year) for month in ("%m", "%b", "%B"))
    for time in ("", " %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p")
]


def _parsed(texts: list[str], forms: list[str]) -> list[np.ndarray]:
    """The dates by each of the `forms` that fits. "1/3/2020" is in January or in March."""
    found = []
    for form in forms:
        with contextlib.suppress(ValueError):
            dates = [datetime.datetime.strptime(" ".join(_PART.findall(x)), form) for x in texts]
            found.append(np.array(dates, "M8[us]"))
    return found


def as_dates(values: Any) -> list[np.ndarray]:
    """The ways to read a column as dates or durations, which may be none."""
    known = [x for x in values if not is_missing(x)]
    if known and all(isinstance(x, datetime.datetime) and x.tzinfo for x in known):
        # A local day has 23 or 25 hours when the clocks change, so either reading may be even.
        return [
            np.array([x.astimezone(zone or x.tzinfo).replace(tzinfo=None) for x in known], "M8[us]")
            for zone in (None, datetime.UTC)
        ]
    if all(hasattr(x, "ordinal") and hasattr(x, "freq") for x in known):  # pandas' periods
        return [np.array([x.ordinal for x in known])]
    if all(isinstance(x, datetime.timedelta | np.timedelta64) for x in known):
        return [np.array(known, "m8[us]")]
    if all(
        isinstance(x, datetime.date | np.datetime64) or (isinstance(x, str) and "-" in x[4:5])
        for x in known
    ):
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return [np.array(known, "M8[us]")]  # text that is a date as ISO 8601 writes it
    return _parsed(known, _WRITTEN) if all(isinstance(x, str) for x in known) else []


def _as_times(numbers: np.ndarray) -> list[np.ndarray]:
    """The ways to read numbers as times: as they are, on a calendar's cycle, or as in 20200301."""
    starts_again = np.isin(numbers[:-1], _CYCLE_ENDS) & np.isin(numbers[1:], [0, 1])
    unwound = np.cumsum(np.hstack([0, np.where(starts_again, 1, np.diff(numbers.astype(float)))]))
    are_dates = bool(((numbers % 1 == 0) & (numbers > 10**5)).all())
    texts = [str(int(x)) for x in numbers] if are_dates else []
    forms = {6: ["%Y%m"], 8: ["%Y%m%d"]}.get(len(texts[0]), []) if texts else []
    return [numbers, unwound, *_parsed(texts, forms)]


def _gaps(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.diff(times).astype(float) / np.diff(rows)


def _first_uneven(times: np.ndarray, rows: np.ndarray) -> int | None:
    """The place of the first time that does not follow as far after the last as the others do."""
    gaps = _gaps(times, rows)
    if times.dtype.kind == "M":
        months = times.astype("M8[M]")
        days = (times - months, months + np.timedelta64(1, "M") - times.astype("M8[D]"))
        if any((x == x[0]).all() for x in days) and (by_month := _gaps(months, rows)).all():
            gaps = by_month
    # A fraction of a year is rounded, and some months are longer than others.
    margin = 0.15 if times.dtype.kind == "f" else 0
    is_odd = (gaps <= 0) | (abs(gaps - gaps[0]) > margin * gaps[0])
    return int(is_odd.argmax()) + 1 if is_odd.any() else None


def check_spacing(labels: Mapping[Any, Any], unread: Mapping[Any, Any]) -> None:
    """For a filter without `times`. `unread` has the series of numbers that its score ignores.

    It is enough if one column is evenly spaced, since the others may be dates of something else.
    """
    timelike = {x: y for x, y in unread.items() if str(x).lower() in _TIME_NAMES and y.ndim == 1}
    faults = []
    for name, column in {**labels, **timelike}.items():
        rows = np.flatnonzero([not is_missing(x) for x in column])
        readings = _as_times(column[rows]) if name in timelike else as_dates(column)
        if len(rows) < 2 or not readings or (readings[0] == readings[0][0]).all():
            continue
        if None in (places := [_first_uneven(x, rows) for x in readings]):
            return
        place, values = places[0] or 1, list(column)
        faults.append((name, rows[place], values[rows[place - 1]], values[rows[place]]))
    for name, row, before, after in faults[:1]:
        raise ValueError(
            f"the rows of data are taken to be one step apart, but their {name!r} does not rise "
            f"evenly: at row {row} it goes from {before} to {after}. Put the oldest row first, and "
            "give times, the number of steps before each row. If each row is one step after the "
            "last, give times=range(1, len(data) + 1)"
        )
