"""Checking a pathwise derivative against how far the same replicas really move."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.findings import Kind
from ..arguments.params import Params
from ..arguments.sweep import evenly
from ..statistics.report import Report, with_derived
from ..statistics.statistic import analysed
from .bias import matters, widened
from .smoothness import MOST_ROUNDING, precision_of
from .trial import Sample, Trials, less

# The parameter moves by these shares of its value towards zero, where its domain seldom ends.
_MOVES = np.array([0, 0.015, 0.03])
_REPLICAS, _MOST_ROWS, _FEWEST_JUMPS = 4096, 16, 3


class _Missed(NamedTuple):
    """For one leaf, with the axes [rows, elements], as changes over the whole move."""

    # The mean of the jumps, or 0 if they were few.
    jumps: Any
    # An estimate of the true slope, which allows for jumps, and its standard error.
    slope: Any
    stderr: Any


def _missed(sample: Sample, move: Any, precision: float, xp: Any) -> _Missed:
    shape = (len(move), len(_MOVES), *sample.values.shape[1:])
    tangents = sample.tangents.reshape(*shape, move.shape[1])
    usable = sample.usable.reshape(shape) & xp.isfinite(tangents).all(-1)
    usable = usable.all(1, keepdims=True)
    values = xp.where(usable, sample.values.reshape(shape), 0)
    tangents = xp.where(usable[..., None], tangents, 0)
    slopes = less((tangents * move[:, None, None, None]).sum(-1), 0, xp)
    before, after = (x / (len(_MOVES) - 1) for x in (slopes[:, :-1], slopes[:, 1:]))
    excess = less(values[:, 1:], values[:, :-1], xp) - (before + after) / 2
    size = abs(less(values, 0, xp)).mean((1, 2), keepdims=True)
    # A kink or a bend explains as much as the slope changes, and rounding a little more.
    explained = abs(after - before) + abs(after + before) / 20 + MOST_ROUNDING * precision * size
    is_jump = abs(excess) > explained
    count, jumps = shape[2], xp.where(is_jump, excess, 0).sum(1).mean(1)
    enough = is_jump.any(1).sum(1) >= min(_FEWEST_JUMPS, count)
    true = slopes[:, 0] + excess.sum(1)
    unit = xp.where((largest := abs(true).max(1)) > 0, largest, 1)
    stderr = (true / unit[:, None]).std(1) * unit / math.sqrt(count)
    return _Missed(xp.where(enough, abs(jumps), 0), true.mean(1), stderr)


def _missed_in_leaves(
    given: tuple[list[Sample], Any], precisions: tuple[float, ...], xp: Any
) -> list[_Missed]:
    samples, move = given
    return [_missed(x, move, own, xp) for x, own in zip(samples, precisions, strict=True)]


def checking_pathwise(trials: Trials, params: Params, name: Any, report: Report) -> Report:
    """`report`, with any jumps that the pathwise derivative in `name` has missed allowed for."""
    job, xp, place = trials.job, trials.xp, params.differentiated[name][0]
    size = math.prod(params.types[place].shape)
    cases = len(_MOVES) * (1 + size)
    if not size or not len(rows := evenly(job.rows, min(trials.most(cases), _MOST_ROWS))):
        return report
    own = trials.at_rows(np.repeat(rows, len(_MOVES)))
    start = own[place].reshape(len(rows), len(_MOVES), size)
    # The elements move by unequal shares, since a model may depend only on their ratios.
    shares = (1 - np.arange(size) * (5**0.5 - 1) / 2 % 1 * 0.7).astype(start.dtype)
    direction = xp.where(start == 0, 1, -start) * shares[None, None]
    points = start + direction * _MOVES.astype(start.dtype)[None, :, None]
    own[place] = points.reshape(own[place].shape)
    replicas = trials.replicas(_REPLICAS, len(rows) * cases)
    samples = trials.run(own, np.repeat(rows, len(_MOVES)), replicas, (place,))

    move = less(points[:, -1], points[:, 0], xp)
    precisions = tuple(precision_of(leaf.dtype) for leaf in job.shapes)
    missed = analysed(xp, _missed_in_leaves, (samples, move), precisions)
    found, errors, has_warned = report["derived"][key := f"derivative {place}"], [], False
    leaves = zip(job.leaf_names, job.shapes, found["mean"], found["stderr"], missed, strict=True)
    for label, leaf, value, stderr, (jumps, slope, noise) in leaves:
        flat = (job.rows, leaf.size, size)
        claimed = (value.reshape(flat)[rows] * move[:, None]).sum(-1)
        error = abs(stderr.reshape(flat)[rows] * move[:, None]).sum(-1)
        # A steep slope looks like a jump, but then the run's derivative agrees with the trial.
        bias = xp.where(abs(slope - claimed) > 2 * noise, jumps, 0)
        each = bias[..., None] / xp.where(move == 0, 1, abs(move))[:, None]
        errors.append(widened(stderr, flat, (rows,), each, xp))
        text = (
            f"{label} jumps in some replicas as {name!r} moves by up to 3%, as at a threshold or a "
            "barrier. The pathwise derivative misses those jumps, so it is wrong, and its standard "
            f"error has been widened. Use differences, as in derivatives=[{name!r}]"
        )
        wrong = matters(bias, claimed, error, xp)
        has_warned = has_warned or trials.report(Kind.BIASED, text, wrong, rows, params.is_swept)
    return report | with_derived(report, key, {"stderr": errors})
