"""Checking the estimates that are differences: central ones, and those between rows."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.findings import Kind
from ..arguments.params import Params
from ..arguments.sweep import evenly
from ..statistics.report import Report, with_derived
from .bias import matters, widened
from .smoothness import MOST_ROUNDING, Flaws, flaws_between, most_segments, precision_of
from .trial import Trials

# Two rows are checked only if they differ by less than so many rounding errors of the result for
# each step, and if the difference is at least so many times its standard error.
_CLOSE, _PRECISE = 200, 10
_FEWEST_STEPS, _MOST_STEPS = 250, 5000
_ROWS = 4
_ALLOWED = "Its standard error has been widened to allow for that"


def _causes(name: Any, flaws: Flaws, precision: float) -> dict[str, Any]:
    """Each cause of a biased derivative, with its way out, and where it is the main one."""
    is_rough = 10 * flaws.roughness > flaws.bend
    is_rounding = is_rough & (flaws.roughness < MOST_ROUNDING * precision * flaws.size)
    return {
        f"rounding in the model swallows much of the step. {_ALLOWED}. Give {name!r} a larger "
        'step or "pathwise", or turn x64 on': is_rounding,
        f"the mean jumps within the step. {_ALLOWED}. If {name!r} is a whole number, give an "
        f"integer step, as in derivatives={{{name!r}: 1}}, and else a smaller one": (
            is_rough & ~is_rounding
        ),
        f"the mean bends within the step. {_ALLOWED}. Give {name!r} a smaller step": ~is_rough,
    }


def _with_bias(
    trials: Trials, params: Params, name: Any, found: Report, at: np.ndarray, flaws: list[Flaws]
) -> Report:
    """`found`, the report of one derivative. `at` has the row and the element of each segment."""
    job, xp, (rows, elements) = trials.job, trials.xp, at.T
    assert job.sweep is not None
    upper, lower = job.sweep.ends[params.differentiated[name][0]]
    width = (upper - lower).reshape(job.rows, -1)[rows, elements][:, None]
    errors, has_warned = [], False
    leaves = zip(job.leaf_names, job.shapes, found["mean"], found["stderr"], flaws, strict=True)
    for label, leaf, value, stderr, own in leaves:
        flat, index = (job.rows, leaf.size, stderr.shape[-1]), (rows, slice(None), elements)
        change, precision = xp.maximum(own.bend, own.roughness), precision_of(leaf.dtype)
        bias = change / xp.where(width > 0, width, 1).astype(change.dtype)
        errors.append(widened(stderr, flat, index, bias, xp))
        wrong = matters(bias, value.reshape(flat)[index], stderr.reshape(flat)[index], xp)
        # A result that truly stays the same, such as a conserved total, still moves by rounding.
        wrong &= change > 16 * precision * own.size
        for cause, where in _causes(name, own, precision).items():
            text = f"the derivative of {label} in {name!r} is biased, because {cause}"
            has_warned = has_warned or trials.report(
                Kind.BIASED, text, wrong & where, rows, params.is_swept
            )
    return found | {"stderr": errors}


def _is_fine(column: Any) -> bool:
    return checks.is_float(column.dtype) and column.dtype.itemsize >= 4


def _joined(parts: list[Any]) -> Any:
    return (np if all(isinstance(x, np.ndarray) for x in parts) else jnp).concatenate(parts)


def checking_derivatives(trials: Trials, params: Params, report: Report) -> Report:
    """`report`, with the bias of its central differences allowed for."""
    sweep, xp = trials.job.sweep, trials.xp
    if sweep is None:
        return report
    # Half precision has too few values within a step.
    places = [i for i in sorted(sweep.ends.keys() - params.whole) if _is_fine(sweep.columns[i])]
    if not (places and (most := most_segments(trials) // len(places))):
        return report
    segments, ends = {}, []
    for place in places:
        size = math.prod(shape := sweep.columns[place].shape[1:])
        segments[place] = at = np.stack(np.divmod(evenly(sweep.rows * size, most), size), 1)
        own = trials.at_rows(at[:, 0])
        moves = (np.arange(size) == at[:, 1:]).reshape(len(at), *shape)
        both = (xp.where(moves, xp.asarray(x)[at[:, 0]], own[place]) for x in sweep.ends[place])
        ends.append([own | {place: end} for end in both])
    upper, lower = (
        {i: _joined([x[i] for x in side]) for i in sweep.columns}
        for side in zip(*ends, strict=True)
    )
    rows = np.concatenate([at[:, 0] for at in segments.values()])
    if (flaws := flaws_between(trials, lower, upper, rows, 3)) is None:
        return report
    names, start = {place: name for name, (place, _) in params.differentiated.items()}, 0
    for place, at in segments.items():
        cut, key = slice(start, start := start + len(at)), f"derivative {place}"
        part = [Flaws(*(x[cut] for x in leaf)) for leaf in flaws]
        found = _with_bias(trials, params, names[place], report["derived"][key], at, part)
        report = report | with_derived(report, key, found)
    return report


def _closest_rows(trials: Trials, report: Report, steps: int) -> np.ndarray:
    """The few rows whose difference from row 0 is most at risk from rounding."""
    job, closeness = trials.job, np.full(trials.job.rows, np.inf)
    assert job.sweep is not None
    found = report["derived"]["difference"]
    differences = found["mean"], found["stderr"]
    leaves = zip(job.shapes, report["mean"], report["variance"], *differences, strict=True)
    for leaf, mean, variance, value, stderr in leaves:
        size = np.hypot(mean, np.sqrt(variance)) * precision_of(leaf.dtype)
        ratio = np.hypot(value, stderr * trials.count**0.5) / size
        ratio = np.where(abs(value) > _PRECISE * stderr, ratio, np.inf).reshape(job.rows, -1)
        closeness = np.fmin(closeness, ratio.min(1, initial=np.inf))
    # There may be nothing between two rows that differ in an integer, or in whole numbers alone.
    fractional = np.zeros(job.rows, bool)
    for place, differs in job.sweep.differing().items():
        if _is_fine(column := job.sweep.columns[place]):
            is_whole = (np.floor(column := np.asarray(column)) == column).reshape(job.rows, -1)
            fractional |= differs & ~(is_whole.all(1) & job.sweep.of_partners(is_whole).all(1))
        else:
            closeness[differs] = np.inf
    rows = np.flatnonzero(
        fractional & (closeness < _CLOSE * np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
    )
    return rows[np.argsort(closeness[rows])[: min(_ROWS, most_segments(trials))]]


def checking_rows(trials: Trials, report: Report, steps: int) -> Report:
    """`report`, with any rounding of its differences between rows allowed for.

    Rounding can add up over the `steps`. Whether it needs a trial depends on the results, so this
    is not for use under jit.
    """
    job = trials.job
    if "difference" not in report.get("derived", {}) or not len(
        rows := _closest_rows(trials, report, steps)
    ):
        return report
    rows = np.resize(rows, min(_ROWS, job.rows - 1))  # so that new values compile nothing
    # Rows may be far apart, and the higher degree keeps a smooth curve out of the residuals.
    assert job.sweep is not None
    partners = np.broadcast_to(job.sweep.of_partners(np.arange(job.rows)), job.rows)[rows]
    flaws = flaws_between(trials, trials.at_rows(partners), trials.at_rows(rows), rows, 5)
    if flaws is None:
        return report
    found, errors, has_warned = report["derived"]["difference"], [], False
    leaves = zip(job.leaf_names, job.shapes, found["mean"], found["stderr"], flaws, strict=True)
    for label, leaf, value, stderr, own in leaves:
        precision, flat = precision_of(leaf.dtype), (job.rows, leaf.size)
        bias = np.where(own.roughness < MOST_ROUNDING * precision * own.size, own.roughness, 0)
        errors.append(widened(stderr, flat, (rows,), bias, np))
        wrong = matters(bias, value.reshape(flat)[rows], stderr.reshape(flat)[rows], np)
        text = (
            f"the difference of {label} from {job.sweep.partner_name} is biased, because rounding "
            f"in the model swallows much of the change in the parameters. {_ALLOWED}. Move the "
            "rows further apart, or turn x64 on"
        )
        wrong &= bias > 16 * precision * own.size
        has_warned = has_warned or trials.report(Kind.BIASED, text, wrong, rows, True)
    return report | with_derived(report, "difference", {"stderr": errors})
