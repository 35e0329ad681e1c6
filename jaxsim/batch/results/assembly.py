"""From the statistics' report to the fields of a result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.tracing import tracing
from ...generators._state import State
from ..arguments.derivatives import may_be_differentiated
from ..arguments.params import Params
from ..checks import counts as problems
from ..running.job import Job
from ..statistics.chunk import by_row
from ..statistics.estimate import Estimate
from ..statistics.groups import with_rounding
from ..statistics.report import Report
from .gradients import with_gradients


def allowing_for_rounding(job: Job, report: Report) -> Report:
    """Only the errors of antithetic and Sobol replicas can fall below the rounding of a float."""
    if job.method == "plain":
        return report
    xp: Any = jnp if tracing() else np
    leaves = zip(job.shapes, report["stderr"], report["mean"], report["variance"], strict=True)
    stderr = [
        with_rounding(error, xp.where(variance > 0, mean, 0), xp)
        if checks.is_float(leaf.dtype)
        else error
        for leaf, error, mean, variance in leaves
    ]
    return report | {"stderr": stderr}


def _unless_clock_is_bad(fields: dict[str, Any], bad: Any, sweep: Any, xp: Any) -> dict[str, Any]:
    """A boolean has no invalid value that would spoil the mean, so each estimate is made NaN."""
    if xp is np and not bad.any():
        return fields

    def masked(tree: Any, bad: Any) -> Any:
        return jax.tree.map(lambda x: xp.where(by_row(bad, x) > 0, np.nan, x), tree)

    names = [name for name, x in fields.items() if isinstance(x, Estimate)]
    fields = fields | masked({x: fields[x] for x in ("mean", "variance", "stderr", *names)}, bad)
    if "difference" in fields:
        fields["difference"] = masked(fields["difference"], sweep.of_partners(bad))
    return fields


def _from_statistics(job: Job, report: Report) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for statistic in job.statistics:
        statistic.warn(report)
        for name, x in statistic.fields(report, job.row_axis).items():
            fields[name] = fields.get(name, {}) | x if isinstance(x, dict) else x
    return fields


def result_fields(
    name: str, job: Job, report: Report, kept: Any, parent: State, params: Params, causes: Any
) -> dict[str, Any]:
    """It warns of any problem. `name` is that of the function that gave the results."""
    xp: Any = jnp if tracing() else np
    count = report["replicas"]
    failed = problems.failed_in(report, count, job.row_axis, parent)
    bad_clocks = (flagged := report.get("flagged", {})).get("bad clock", 0)
    problems.report_clocks(bad_clocks, flagged.get("coarse clock", 0), count)
    if tracing() or not np.any(bad_clocks):
        invalid = job.structure.unflatten(report["invalid"])
        problems.report_invalid(name, invalid, count, job.row_axis)

    # Until the end, a list has an array for each leaf.
    fields = {"histogram": None, "values": kept} | _from_statistics(job, report)
    if "bad clock" in flagged:
        fields = _unless_clock_is_bad(fields, bad_clocks, job.sweep, xp)
    for parameter, (place, given) in params.differentiated.items():
        assert job.sweep is not None
        found, pathwise = report["derived"][f"derivative {place}"], place in job.sweep.pathwise
        problems.report_derivative(parameter, report, found, causes, pathwise)
        if not pathwise and may_be_differentiated(given):
            upper, lower = job.sweep.ends[place]
            values, width = (
                jnp.broadcast_to(x, upper.shape).reshape(job.rows, -1)
                for x in (given, upper - lower)
            )
            fields = with_gradients(fields, found, values, width, job.method == "plain", job.sweep)

    def structured(field: Any) -> Any:
        if isinstance(field, dict):
            return {name: structured(x) for name, x in field.items()}
        if isinstance(field, Estimate):
            return Estimate(structured(field.value), structured(field.stderr))
        return job.structure.unflatten(field) if isinstance(field, list) else field

    result = structured(fields) | {"failed": failed}
    result["unfinished"] = flagged.get("unfinished", xp.zeros(job.row_axis, int))
    if params.swept is None:
        result = jax.tree.map(lambda x: x[0], result) if job.sweep else result
        counts = result.keys() & {"failed", "unfinished", "selected"}
        result |= {x: int(result[x]) for x in counts if xp is np}
    return result | {"count": count, "sweep": params.shown}
