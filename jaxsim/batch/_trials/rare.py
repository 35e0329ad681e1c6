"""An error for a random result that never varied, such as an event that has not yet happened.

If none of n replicas has differed, then at most 3 in n do, with 95% confidence. So an estimate
gets the standard error of one and a half replicas, each of which differs by a likely jump.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._programs.dataflow import Labels
from .._flow import STATE
from .._statistics.statistic import Report
from .findings import complain
from .trial import Trials, evenly, less, over_count

UNSEEN = 1.5
_REPLICAS, _MOST_ROWS = 128, 64
# With fewer replicas, it is no surprise if they all agree.
MANY = 32


def _never_varied(trials: Trials, stderr: Any, snapshots: bool) -> Any:
    """[rows, elements]. With `snapshots`, an element counts only if that holds at all of them."""
    flat, xp = stderr == 0, trials.xp
    if snapshots:
        flat = xp.broadcast_to(flat.all(len(trials.job.row_axis), keepdims=True), flat.shape)
    return trials.by_row(flat)


def _provoked(trials: Trials, flat: list[Any], report: Report) -> list[Any]:
    """How far the tilted replicas of `trials` move the elements that are `flat`, or 0."""
    job, suspects = trials.job, np.flatnonzero(np.any([x.any(1) for x in flat], 0))
    if not (most := min(job.rows, trials.most(1), _MOST_ROWS)):
        return [np.zeros(x.shape) for x in flat]
    rows = np.resize(suspects[evenly(len(suspects), most)], most)
    cases = trials.at_rows(rows) if job.sweep else {}
    samples, jumps = trials.run(cases, rows, min(trials.replicas(_REPLICAS, most), _REPLICAS)), []
    # Each row that was not tried takes the jump of the next one that was.
    tried, first = np.unique(rows, return_index=True)
    nearest = first[np.searchsorted(tried, np.arange(job.rows)).clip(max=len(tried) - 1)]
    for sample, own, mean in zip(samples, flat, report["mean"], strict=True):
        mean = trials.by_row(mean)
        usual = np.nan_to_num(mean[rows, None]).astype(sample.values.dtype)
        gaps = np.where(sample.usable, abs(less(sample.values, usual, np)), 0)
        # The most extreme replicas go far beyond what a rare event would give.
        ordered, moved = np.sort(np.where(gaps > 0, gaps, np.inf), 1), (gaps > 0).sum(1)
        quartile = np.take_along_axis(ordered, moved[:, None] // 4, 1)[:, 0]
        found = np.where(moved > 0, quartile, 0)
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
        _never_varied(trials, stderr, snapshots) & (STATE in own)
        for stderr, own in zip(report["stderr"], labels, strict=True)
    ]
    is_boolean = [leaf.dtype == bool for leaf in job.shapes]
    jumps = [
        (x & own).astype(y.dtype)
        for x, own, y in zip(flat, is_boolean, report["stderr"], strict=True)
    ]
    if xp is np and any(x.any() for x in flat):
        count = int(np.min(report["count"]))
        warns &= count >= MANY and not any(map(np.any, report["stderr"]))
        # Extreme draws do not bring out every rare event, so a result of zeros is warned of anyway.
        suspects = flat if warns and not any(map(np.any, report["mean"])) else None
        in_doubt = (x.any() and not own for x, own in zip(flat, is_boolean, strict=True))
        if (any(in_doubt) or (warns and not suspects)) and (extreme := tilted()) is not None:
            provoked = _provoked(extreme, flat, report)
            jumps, suspects = list(map(np.maximum, jumps, provoked)), suspects or provoked
        for label, own in zip(job.leaf_names, suspects or (), strict=False):
            text = (
                f"{label} has shown only one value in {count:,} replicas, so its error is not "
                "known. If it is a rare event, run more replicas, or make the event likelier and "
                "weight the results"
            )
            warns = warns and not complain(own > 0, None, text)
    jumps = [x.reshape(y.shape) for x, y in zip(jumps, report["stderr"], strict=True)]
    pairs = zip(report["stderr"], jumps, strict=True)
    stderr = [xp.where(x > 0, over_count(x * UNSEEN, report, xp), error)[()] for error, x in pairs]
    return report | {"stderr": stderr, "rare jump": jumps}
