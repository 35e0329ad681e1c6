"""Errors for what no replica has shown: a result that never varied, or that never moved.

If none of n replicas has differed, then at most 3 in n do, with 95% confidence. So an estimate
gets the standard error of one and a half replicas, each of which differs by a likely jump.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core import checks
from ..._programs.dataflow import Labels
from .._flow import STATE
from .._params import Params
from .._statistics.moments import root
from .._statistics.statistic import Report
from .findings import complain, leaf_names
from .trial import Trials, evenly, less

_UNSEEN = 1.5
_REPLICAS, _MOST_ROWS = 128, 64
# With fewer replicas, it is no surprise if they all agree.
_MANY = 32


def _by_row(trials: Trials, x: Any) -> Any:
    return x.reshape(trials.job.rows, x.size // trials.job.rows)


def _never_varied(trials: Trials, variance: Any, snapshots: bool) -> Any:
    """[rows, elements]. With `snapshots`, an element counts only if that holds at all of them."""
    flat, xp = variance == 0, trials.xp
    if snapshots:
        flat = xp.broadcast_to(flat.all(len(trials.job.row_axis), keepdims=True), flat.shape)
    return _by_row(trials, flat)


def _provoked(trials: Trials, flat: list[Any], report: Report) -> list[Any]:
    """How far the tilted replicas of `trials` move the elements that are `flat`, or 0."""
    job, suspects = trials.job, np.flatnonzero(np.any([x.any(1) for x in flat], 0))
    if not (most := min(job.rows, trials.most(1), _MOST_ROWS)):
        return [np.zeros(x.shape) for x in flat]
    rows = np.resize(suspects[evenly(len(suspects), most)], most)
    cases = trials.at_rows(rows) if job.sweep else {}
    samples, jumps = trials.run(cases, rows, min(trials.replicas(_REPLICAS, most), _REPLICAS)), []
    for sample, own, mean in zip(samples, flat, report["mean"], strict=True):
        mean = _by_row(trials, mean)
        usual = np.nan_to_num(mean[rows, None]).astype(sample.values.dtype)
        gaps = np.where(sample.usable, abs(less(sample.values, usual, np)), 0)
        # The most extreme replicas go far beyond what a rare event would give.
        ordered, moved = np.sort(np.where(gaps > 0, gaps, np.inf), 1), (gaps > 0).sum(1)
        quartile = np.take_along_axis(ordered, moved[:, None] // 4, 1)[:, 0]
        found = np.where(moved > 0, quartile, 0)
        # Each row that was not tried takes the jump of the next one that was.
        tried, first = np.unique(rows, return_index=True)
        nearest = first[np.searchsorted(tried, np.arange(job.rows)).clip(max=len(tried) - 1)]
        jumps.append(np.where(own, found[nearest], 0))
    return jumps


def checking_rare_events(
    trials: Trials,
    report: Report,
    labels: list[Labels],
    snapshots: bool,
    tilted: Callable[[], Trials | None],
    warns: bool,
) -> Report:
    """`report`, with an error for each random result that never varied.

    Such a result may be a rare event, or a constant such as a conserved total. Replicas with
    extreme draws tell them apart. A boolean gets its error without them, and so under jit too.
    """
    job, xp = trials.job, trials.xp
    flat = [
        _never_varied(trials, variance, snapshots) & (STATE in own)
        for variance, own in zip(report["variance"], labels, strict=True)
    ]
    is_boolean = [leaf.dtype == bool for leaf in job.shapes]
    jumps = [
        (x & own).astype(y.dtype)
        for x, own, y in zip(flat, is_boolean, report["stderr"], strict=True)
    ]
    if xp is np and any(x.any() for x in flat):
        nothing_varied = not any(np.any(x) for x in report["variance"])
        warns &= nothing_varied and trials.count >= _MANY
        needed = warns or any(x.any() and not own for x, own in zip(flat, is_boolean, strict=True))
        if needed and (extreme := tilted()) is not None:
            provoked = _provoked(extreme, flat, report)
            jumps = list(map(np.maximum, jumps, provoked))
            for label, own in zip(leaf_names(job), provoked, strict=True):
                text = (
                    f"{label} has shown only one value in {trials.count:,} replicas, but rarer "
                    "draws give others. Its standard error is a rough bound. Run more replicas, or "
                    "make the event likelier and weight the results"
                )
                warns = warns and not complain(own > 0, None, text)
    jumps = [x.reshape(y.shape) for x, y in zip(jumps, report["stderr"], strict=True)]
    pairs = zip(report["stderr"], jumps, strict=True)
    stderr = [xp.where(x > 0, x * (_UNSEEN / trials.count), error)[()] for error, x in pairs]
    return report | {"stderr": stderr, "rare jump": jumps}


def _likely_jumps(trials: Trials, report: Report) -> list[Any]:
    """How far a replica's result may move, if a parameter moves it at all."""
    xp, jumps = trials.xp, []
    leaves = zip(trials.job.shapes, report["variance"], report["rare jump"], strict=True)
    for leaf, variance, rare in leaves:
        varied = xp.isfinite(variance) & (variance > 0)
        least = 0 if checks.is_float(leaf.dtype) else 1
        deviation = root(xp.where(varied, variance, 0), xp)
        jumps.append(xp.where(varied, xp.maximum(deviation, least), rare))
    return jumps


def _unmoved(trials: Trials, values: Any, errors: Any) -> list[Any]:
    """For each leaf, the rows in which no element of any replica has moved."""
    pairs = zip(values, errors, strict=True)
    return [_by_row(trials, (value == 0) & (error == 0)).all(1) for value, error in pairs]


def _at_least(errors: Any, floors: list[Any], rows: list[Any], xp: Any) -> list[Any]:
    """The `errors`, or the `floors` in these `rows` of each leaf."""
    return [
        xp.where(own.reshape(-1, *(1,) * (error.ndim - 1)), floor, error)
        for error, floor, own in zip(errors, floors, rows, strict=True)
    ]


def _warn_of_unmoved(
    trials: Trials, report: Report, stuck: list[Any], asked: list[Any], rows: Any, text: str
) -> bool:
    """Warn of a random leaf that is `stuck` in every row in which it was `asked` to move."""
    leaves = zip(leaf_names(trials.job), report["variance"], stuck, asked, strict=True)
    for label, variance, own, should in leaves:
        varied = _by_row(trials, variance > 0).any(1)
        if (own | ~should).all() and complain(
            own & should & varied, rows, text.replace("%", label)
        ):
            return True
    return False


def checking_unmoved_derivative(
    trials: Trials, params: Params, name: Any, report: Report, labels: list[Labels]
) -> Report:
    """`report`, with an error where the parameter `name` could move a leaf but never did."""
    job, xp, place = trials.job, trials.xp, params.differentiated[name][0]
    found = report[key := f"derivative {place}"]
    unmoved = _unmoved(trials, found["mean"], found["stderr"])
    asked = [np.full(job.rows, place in own) for own in labels]
    if xp is np:
        rows = params.row_numbers(np.arange(job.rows))
        advice = (
            f"with {name!r}, so the derivative of 0 has no known error. Use differences with a "
            "larger step, or run more replicas"
        )
        nothing, varied = np.all(unmoved, 0), [_by_row(trials, x > 0) for x in report["variance"]]
        # Without any noise, a step that rounding has swallowed leaves every row as it was.
        suspect = np.hstack(varied).any(1) | (nothing.all() & np.any(asked))
        if not complain(nothing & suspect, rows, f"no replica's result changed {advice}"):
            _warn_of_unmoved(
                trials, report, unmoved, asked, rows, f"in no replica did % change {advice}"
            )
    if job.sweep is None or place not in job.sweep.ends:
        return report
    upper, lower = job.sweep.ends[place]
    width = less(upper, lower, xp).reshape(job.rows, -1)
    width = xp.where(width > 0, width, 1) * (trials.count / _UNSEEN)
    floors = [
        x[..., None] / xp.expand_dims(width, tuple(range(1, x.ndim)))
        for x in _likely_jumps(trials, report)
    ]
    stuck = [x & y for x, y in zip(unmoved, asked, strict=True)]
    return report | {key: found | {"stderr": _at_least(found["stderr"], floors, stuck, xp)}}


def checking_unmoved_rows(trials: Trials, report: Report, labels: list[Labels]) -> Report:
    """`report`, with an error where a row could differ from row 0 in a leaf but never did."""
    job, xp = trials.job, trials.xp
    if job.sweep is None or "difference" not in report:
        return report
    values, errors = report["difference"]
    unmoved, differing = _unmoved(trials, values, errors), job.sweep.differing()
    asked = [np.zeros(job.rows, bool) for _ in labels]
    for place, differs in differing.items():
        asked = [x | differs if place in own else x for x, own in zip(asked, labels, strict=True)]
    stuck = [x & y for x, y in zip(unmoved, asked, strict=True)]
    if xp is np and trials.count >= _MANY:
        text = (
            "in no replica did % differ from row 0, so the difference of 0 has no known error. "
            "Move the rows further apart, or run more replicas"
        )
        _warn_of_unmoved(trials, report, unmoved, asked, np.arange(job.rows), text)
    floors = [x * (_UNSEEN / trials.count) for x in _likely_jumps(trials, report)]
    return report | {"difference": (values, _at_least(errors, floors, stuck, xp))}
