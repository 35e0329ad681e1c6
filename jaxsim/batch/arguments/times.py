"""The step at which each row of a filter's data is seen, from times in the data's own unit."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from ..._core import frames
from ..._core.parameters import numeric, whole
from ..._core.tracing import traced
from .labels import holds_labels
from .spacing import as_dates
from .tables import numbers_and_labels

MOST_STEPS = 2**30
# However coarsely a time is written, it must lie within this share of a step of a whole one.
_NEAR = 0.05


class Times(NamedTuple):
    steps: np.ndarray
    # The times in the user's own unit, and what to call them on an axis.
    shown: np.ndarray
    name: str = "step"


def _column(data: Any, name: str) -> Any:
    columns, labels = numbers_and_labels(data)
    known = {**labels, **(columns if isinstance(columns, dict) else {})}
    if name not in known:
        raise ValueError(f"times names {name!r}, but the columns of data are {list(known)}")
    return known[name]


def _rounding(times: np.ndarray) -> float:
    """How far a time less the origin may be off, if both were rounded as these have been."""
    if times.dtype.kind != "f":
        return 0.0
    decimals = next((n for n in range(15) if (times.round(n) == times).all()), 15)
    return max(0.99 * 10.0**-decimals, 4 * np.finfo(times.dtype).eps * abs(times).max())


def _of_numbers(times: np.ndarray, step_size: Any, origin: Any) -> tuple[np.ndarray, float]:
    """The steps as floats, and how far from a whole number each may be."""
    size, zero = (
        numeric(name, value) for name, value in (("step_size", step_size), ("origin", origin))
    )
    if size.ndim or not 0 < size < np.inf:
        raise ValueError(f"step_size must be one positive number, got {step_size!r}")
    if zero.ndim or not np.isfinite(zero):
        raise ValueError(f"origin must be one finite number, got {origin!r}")
    steps = (times.astype(float) - float(zero)) / float(size)
    slack = _rounding(times) / float(size) + 4 * np.finfo(np.float32).eps * abs(steps).max()
    return steps, min(slack, _NEAR)


def _duration(step_size: Any) -> np.timedelta64:
    if not isinstance(step_size, datetime.timedelta | np.timedelta64):
        raise TypeError(
            "times are dates or durations, so step_size must be a duration such as "
            f"datetime.timedelta(days=1), got {step_size!r}"
        )
    if not (size := np.timedelta64(step_size)) > 0 * size:
        raise ValueError(f"step_size must be positive, got {step_size!r}")
    return size


def _of_dates(dates: np.ndarray, size: np.timedelta64) -> np.ndarray:
    """The steps from the first of the `dates` to each of the others."""
    if np.datetime_data(size.dtype)[0] not in "YM":
        return (dates[1:] - dates[0]) / size
    months = dates.astype("M8[M]")
    into, left = dates - months, months + np.timedelta64(1, "M") - dates.astype("M8[D]")
    # A date that is not as far into its month as the origin lies between two steps.
    is_off = (into != into[0]) & (left != left[0])
    return (months[1:] - months[0]) / size + is_off[1:] / 2


def _readings(times: Any, step_size: Any, origin: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The steps and the dates by each way to read them. "1/3/2020" is in January or in March."""
    if not (readings := [x for x in as_dates(times) if x.dtype.kind in "mM"]):
        raise TypeError(f"times must be numbers, dates or durations, got {next(iter(times))!r}")
    size, kind = _duration(step_size), readings[0].dtype.kind
    if origin is None and kind == "M":
        raise ValueError("times are dates, so give origin, the date that start stands for")
    origin = datetime.timedelta(0) if origin is None else origin
    # The origin is read in the same way as the times, or else by itself.
    if not (together := as_dates([origin, *times])):
        zeros = [x for x in as_dates([origin]) if x.dtype.kind == kind]
        together = [np.hstack([zero, x]) for zero in zeros for x in readings]
    if not together:
        raise TypeError(f"origin must be of the same kind as times, got {origin!r}")
    found = [(_of_dates(x, size), x[1:]) for x in together]
    valid = [(x, dates) for x, dates in found if _fault(x, 1e-9, dates) is None]
    # Dates with a time zone are read on the local clock first, and then in UTC.
    is_text = any(isinstance(x, str) for x in (origin, *times))
    if is_text and any((x != valid[0][0]).any() for x, _ in valid):
        raise ValueError(
            f"times could have the day or the month first, as in {next(iter(times))!r}. Convert "
            "them and the origin to dates, or write them as 2020-03-01"
        )
    return valid or found


def _fault(steps: np.ndarray, slack: float, shown: np.ndarray) -> str | None:
    def at(rows: np.ndarray) -> str:
        return f"{shown[rows[0]]} at row {rows[0]}".replace("T00:00:00.000000", "")

    if len(rows := np.flatnonzero(steps < -slack)):
        return f"the time {at(rows)} comes before the origin"
    if len(rows := np.flatnonzero(~(steps <= MOST_STEPS))):
        return f"the time {at(rows)} is over 2**30 steps after the origin"
    if len(rows := np.flatnonzero(abs(steps - steps.round()) > slack)):
        return (
            f"the time {at(rows)} falls between two steps: it is {steps[rows[0]]:.6g} steps after "
            "the origin. Choose an origin and a step_size that reach every time"
        )
    if len(rows := np.flatnonzero(np.diff(steps.round()) < 0)):
        return f"times must not fall, but {shown[rows[0]]} is followed by {at(rows + 1)}"
    return None


def _of_steps(times: np.ndarray) -> np.ndarray:
    name = "each of times, which counts the steps before a row unless you give step_size,"
    times, _ = whole(name, times, 0, MOST_STEPS, np.dtype(np.int32))
    if len(late := np.flatnonzero(np.diff(times) < 0)):
        before, after = times[late[0] : late[0] + 2]
        raise ValueError(f"times must not fall, but {after} follows {before} at row {late[0] + 1}")
    return times


def times_from(given: Any, data: Any, rows: int, step_size: Any, origin: Any) -> Times:
    """For so many `rows` of `data`, of which `given` may name a column."""
    name = given if isinstance(given, str) else "time"
    times = frames.as_numpy(_column(data, given) if isinstance(given, str) else given)
    for option, value in (("times", times), ("step_size", step_size), ("origin", origin)):
        if traced(value):
            raise TypeError(f"{option} must be concrete, got a traced value; close over it")
    are_dates = holds_labels(times)
    if (shape := (len(times),) if are_dates else numeric("times", times).shape) != (rows,):
        raise ValueError(
            f"times must have one entry for each of the {rows:,} rows of data, "
            f"got the shape {shape}"
        )
    if not are_dates and step_size is None and origin is None:
        steps = _of_steps(numeric("times", times))
        return Times(steps, steps, given if isinstance(given, str) else "step")
    if gaps := [i for i, x in enumerate(times) if frames.is_missing(x)]:
        raise ValueError(f"times has no value at row {gaps[0]}")
    if are_dates:
        (steps, shown), slack = _readings(times, step_size, origin)[0], 1e-9
    else:
        shown = numeric("times", times)
        steps, slack = _of_numbers(shown, 1 if step_size is None else step_size, origin or 0)
    if fault := _fault(steps, slack, shown):
        raise ValueError(fault)
    return Times(steps.round().astype(np.int32), shown, name)
