"""An error for a derivative or a difference that is 0 only because no replica's result moved."""

from typing import Any

import numpy as np

from ..._core import checks
from ..._core.findings import Kind
from ..._programs.dataflow import Labels
from ..arguments.params import Params
from ..statistics.moments import root
from ..statistics.report import Report, with_derived
from .rare import MANY, UNSEEN
from .trial import Trials, less, over_count


def _likely_jumps(trials: Trials, report: Report) -> list[Any]:
    """How far a replica's result may move, if a parameter moves it at all."""
    xp, jumps = trials.xp, []
    leaves = zip(trials.job.shapes, report["variance"], report["rare_jump"], strict=True)
    for leaf, variance, rare in leaves:
        varied = xp.isfinite(variance) & (variance > 0)
        least = 0 if checks.is_float(leaf.dtype) else 1
        deviation = root(xp.where(varied, variance, 0), xp)
        jumps.append(xp.where(varied, xp.maximum(deviation, least), rare))
    return jumps


def _unmoved(trials: Trials, values: Any, errors: Any) -> list[Any]:
    """For each leaf, the rows in which no element of any replica has moved."""
    pairs = zip(values, errors, strict=True)
    return [trials.by_row((value == 0) & (error == 0)).all(1) for value, error in pairs]


def _at_least(errors: Any, floors: list[Any], rows: list[Any], xp: Any) -> list[Any]:
    """The `errors`, or the `floors` in these `rows` of each leaf."""
    return [
        xp.where(own.reshape(-1, *(1,) * (error.ndim - 1)), floor, error)
        for error, floor, own in zip(errors, floors, rows, strict=True)
    ]


def _report_unmoved(
    trials: Trials, report: Report, stuck: list[Any], asked: list[Any], text: str, is_swept: bool
) -> None:
    """Report a random leaf that is `stuck` in every row in which it was `asked` to move."""
    leaves = zip(trials.job.leaf_names, report["variance"], stuck, asked, strict=True)
    for label, variance, own, should in leaves:
        wrong = (own | ~should).all() & own & should & trials.by_row(variance > 0).any(1)
        message = f"in no replica did {label} {text}"
        if trials.report(Kind.UNMOVED, message, wrong, np.arange(trials.job.rows), is_swept):
            return


def checking_derivative(
    trials: Trials, params: Params, name: Any, report: Report, labels: list[Labels]
) -> Report:
    """`report`, with an error where the parameter `name` could move a leaf but never did."""
    job, xp, place = trials.job, trials.xp, params.differentiated[name][0]
    found = report["derived"][key := f"derivative {place}"]
    unmoved = _unmoved(trials, found["mean"], found["stderr"])
    asked = [np.full(job.rows, place in own) for own in labels]
    advice = (
        f"with {name!r}, so the derivative of 0 has no known error. Use differences with a "
        "larger step, or run more replicas"
    )
    nothing = xp.stack(unmoved).all(0)
    varied = xp.hstack([trials.by_row(x > 0) for x in report["variance"]]).any(1)
    # Without any noise, a step that rounding has swallowed leaves every row as it was.
    wrong = nothing & (varied | (nothing.all() & np.any(asked)))
    text = f"no replica's result changed {advice}"
    if not trials.report(Kind.UNMOVED, text, wrong, np.arange(job.rows), params.is_swept):
        _report_unmoved(trials, report, unmoved, asked, f"change {advice}", params.is_swept)
    if job.sweep is None or place not in job.sweep.ends:
        return report
    upper, lower = job.sweep.ends[place]
    width = less(upper, lower, xp).reshape(job.rows, -1)
    width = xp.where(width > 0, width, 1) * (trials.count / UNSEEN)
    floors = [
        x[..., None] / xp.expand_dims(width, tuple(range(1, x.ndim)))
        for x in _likely_jumps(trials, report)
    ]
    stuck = [x & y for x, y in zip(unmoved, asked, strict=True)]
    return report | with_derived(
        report, key, {"stderr": _at_least(found["stderr"], floors, stuck, xp)}
    )


def checking_rows(trials: Trials, report: Report, labels: list[Labels]) -> Report:
    """`report`, with an error where a row could differ from row 0 in a leaf but never did."""
    job, xp = trials.job, trials.xp
    if job.sweep is None or "difference" not in report.get("derived", {}):
        return report
    found = report["derived"]["difference"]
    unmoved, differing = _unmoved(trials, found["mean"], found["stderr"]), job.sweep.differing()
    asked = [np.zeros(job.rows, bool) for _ in labels]
    for place, differs in differing.items():
        asked = [x | differs if place in own else x for x, own in zip(asked, labels, strict=True)]
    stuck = [x & y for x, y in zip(unmoved, asked, strict=True)]
    if xp is np and not np.any(stuck):
        return report
    if trials.count >= MANY:
        text = (
            f"differ from {job.sweep.partner_name}, so the difference of 0 has no known error. "
            "Move the rows further apart, or run more replicas"
        )
        _report_unmoved(trials, report, unmoved, asked, text, True)
    floors = [over_count(x * UNSEEN, report, xp) for x in _likely_jumps(trials, report)]
    errors = _at_least(found["stderr"], floors, stuck, xp)
    return report | with_derived(report, "difference", {"stderr": errors})
