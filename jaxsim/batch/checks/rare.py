"""An error for a random result that never varied, such as an event that has not yet happened.

If none of n replicas has differed, then at most 3 in n do, with 95% confidence. So an estimate
gets the standard error of one and a half replicas, each of which differs by a likely jump.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import findings
from ..._core.findings import Kind
from ..._core.reporting import unchecked
from ..._core.tracing import inside_program, traced
from ..._execution import control
from ..._execution.executables import compiled_per_program
from ..._programs.dataflow import Labels
from ..arguments.derivatives import without_gradient
from ..model.flow import STATE
from ..statistics.report import Report
from .trial import Trials, less, over_count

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


def _provoked(trials: Trials, flat: list[Any], means: list[Any]) -> list[Any]:
    """How far the tilted replicas of `trials` move the elements that are `flat`, or 0.

    The arrays have the axes [rows, elements].
    """
    job, xp = trials.job, trials.xp
    if not (most := min(job.rows, trials.most(1), _MOST_ROWS)):
        return list(map(xp.zeros_like, means))
    # So many rows, spread evenly over those that have a flat element.
    suspects = xp.cumsum(xp.hstack(flat).any(1))
    ranks = xp.rint(xp.linspace(0, 1, most) * (suspects[-1] - 1).astype(float))
    rows = xp.minimum(xp.searchsorted(suspects, ranks.astype(suspects.dtype) + 1), job.rows - 1)
    cases = trials.at_rows(rows) if job.sweep else {}
    samples, jumps = trials.run(cases, rows, min(trials.replicas(_REPLICAS, most), _REPLICAS)), []
    # Each row that was not tried takes the jump of the next one that was.
    nearest = xp.minimum(xp.searchsorted(rows, xp.arange(job.rows, dtype=rows.dtype)), most - 1)
    for sample, own, mean in zip(samples, flat, means, strict=True):
        usual = xp.nan_to_num(mean[rows, None]).astype(sample.values.dtype)
        gaps = xp.where(sample.usable, abs(less(sample.values, usual, xp)), 0)
        # The most extreme replicas go far beyond what a rare event would give.
        ordered, moved = xp.sort(xp.where(gaps > 0, gaps, np.inf), 1), (gaps > 0).sum(1)
        quartile = xp.take_along_axis(ordered, moved[:, None] // 4, 1)[:, 0]
        jumps.append(xp.where(own, xp.where(moved > 0, quartile, 0)[nearest], 0).astype(mean.dtype))
    return jumps


@compiled_per_program()
@unchecked
def _provoked_if(trials: Trials, flat: list[Any], means: list[Any], is_needed: Any) -> list[Any]:
    """Under jit. Extreme draws may well fail, which is no fault of the model's."""
    return control.branch(
        is_needed,
        lambda: _provoked(trials, flat, means),
        lambda: list(map(jnp.zeros_like, means)),
    )


def _jumps_by_trial(
    tilted: Callable[[], Trials | None], flat: list[Any], means: list[Any], is_needed: Any
) -> list[Any] | None:
    if not (traced(is_needed) or is_needed) or (trials := tilted()) is None:
        return None
    if trials.xp is np:
        return _provoked(trials, flat, means)
    return _provoked_if(*jax.tree.map(without_gradient, (trials, flat, means)), is_needed)


def _any(xp: Any, arrays: Iterable[Any]) -> Any:
    return xp.stack([xp.asarray(False), *(xp.any(x) for x in arrays)]).any()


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
    extreme draws tell them apart. A boolean gets its error without them.
    """
    job, xp, errors = trials.job, trials.xp, report["stderr"]
    are_random = [STATE in own for own in labels]
    flat = [
        _never_varied(trials, x, snapshots) & y for x, y in zip(errors, are_random, strict=True)
    ]
    means, are_boolean = (
        list(map(trials.by_row, report["mean"])),
        [x.dtype == bool for x in job.shapes],
    )
    jumps = [(x & own).astype(y.dtype) for x, own, y in zip(flat, are_boolean, errors, strict=True)]
    count = report["count"] if isinstance(report["count"], int) else report["count"].min()
    is_still = _any(xp, flat) & ~_any(xp, errors) & (count >= MANY) & warns
    # Extreme draws do not bring out every rare event, so a result of zeros is reported anyway.
    is_zero = ~_any(xp, means)
    suspects = [x.any(1) & is_zero for x in flat]
    numbers = [x for x, y, z in zip(flat, are_random, are_boolean, strict=True) if y and not z]
    # Under jit a trial is compiled whether or not it will be needed. It is not worth that for a
    # boolean, which has its error already, or inside the replicas of another run.
    if xp is np or (numbers and not inside_program.value):
        is_needed = _any(xp, numbers) | (is_still & ~is_zero)
        if provoked := _jumps_by_trial(tilted, flat, means, is_needed):
            jumps = list(map(xp.maximum, jumps, provoked))
            suspects = [x | (y > 0).any(1) for x, y in zip(suspects, provoked, strict=True)]
    for label, rows in zip(job.leaf_names, suspects, strict=True):
        text = (
            f"{label} has shown only one value in {trials.count if traced(count) else count:,} "
            "replicas, so its error is not known. If it is a rare event, run more replicas, or "
            "use exceedance_probability or hitting_probability"
        )
        if findings.report(Kind.NEVER_VARIED, text, rows & is_still):
            break
    jumps = [x.reshape(y.shape) for x, y in zip(jumps, errors, strict=True)]
    pairs = zip(errors, jumps, strict=True)
    stderr = [xp.where(x > 0, over_count(x * UNSEEN, report, xp), error)[()] for error, x in pairs]
    return report | {"stderr": stderr, "rare_jump": jumps}
