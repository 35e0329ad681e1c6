"""From the statistics' report to the fields of a result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.tracing import tracing
from ...generators._state import State
from .._derivatives import may_be_differentiated
from .._job import Job
from .._params import Params
from .._statistics.groups import with_rounding
from .._statistics.statistic import Report
from . import problems
from .gradients import with_gradients
from .summary import Estimate

_ESTIMATES = ("mean", "variance", "stderr", "quantiles", "tails", "difference")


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


def _unless_clock_is_bad(fields: dict[str, Any], bad: Any, xp: Any) -> dict[str, Any]:
    """A boolean has no invalid value that would spoil the mean, so each estimate is made NaN."""
    if xp is np and not bad.any():
        return fields

    def masked(x: Any, bad: Any = bad) -> Any:
        return xp.where(bad.reshape(bad.shape + (1,) * (x.ndim - bad.ndim)) > 0, np.nan, x)

    fields = fields | jax.tree.map(masked, {x: fields[x] for x in _ESTIMATES if x in fields})
    if "difference" in fields:
        fields["difference"] = jax.tree.map(lambda x: masked(x, bad[:1]), fields["difference"])
    return fields


def result_fields(
    name: str, job: Job, report: Report, count: int, parent: State, params: Params, causes: Any
) -> dict[str, Any]:
    """It warns of any problem. `name` is that of the function that gave the results."""
    xp: Any = jnp if tracing() else np
    failed = problems.failed_in(report, count, job.row_axis, parent)
    problems.report_bad_clocks(bad_clocks := report.get("bad clock", np.zeros((), int)), count)
    problems.report_coarse_clocks(report.get("coarse clock", np.zeros((), int)), count)
    if tracing() or not np.any(bad_clocks):
        problems.report_invalid(name, job.structure.unflatten(report["invalid"]), count)

    # Until the end, each field is a list of leaves, or a pair of them for an `Estimate`.
    fields = {x: report[x] for x in (*_ESTIMATES, "invalid", "histogram", "values") if x in report}
    if "bad clock" in report:
        fields = _unless_clock_is_bad(fields, bad_clocks, xp)
    found = {x: report[f"derivative {place}"] for x, (place, _) in params.differentiated.items()}
    for parameter, own in found.items():
        place = params.differentiated[parameter][0]
        pathwise, shape = bool(job.sweep and place in job.sweep.pathwise), params.types[place].shape
        problems.report_derivative(parameter, report, own, causes, pathwise)
        pair = jax.tree.map(
            lambda x, shape=shape: x.reshape(*x.shape[:-1], *shape), (own["mean"], own["stderr"])
        )
        fields.setdefault("derivative", {})[parameter] = pair
    for parameter, (place, given) in params.differentiated.items():
        if job.sweep and place in job.sweep.ends and may_be_differentiated(given):
            upper, lower = job.sweep.ends[place]
            values, width = (
                jnp.broadcast_to(x, upper.shape).reshape(job.rows, -1)
                for x in (given, upper - lower)
            )
            fields = with_gradients(fields, found[parameter], values, width, job.method == "plain")

    def estimate(pair: Any) -> Estimate:
        return Estimate(*map(job.structure.unflatten, pair))

    result: dict[str, Any] = {"histogram": None, "values": None, "failed": failed}
    for field, leaves in fields.items():
        if field == "derivative":
            result[field] = {parameter: estimate(pair) for parameter, pair in leaves.items()}
        elif field in ("quantiles", "tails", "difference"):
            result[field] = estimate(leaves)
        else:
            result[field] = job.structure.unflatten(leaves)
    result["unfinished"] = report.get("unfinished", xp.zeros(job.row_axis, int))
    if params.swept is None:
        result = jax.tree.map(lambda x: x[0], result) if job.sweep else result
        result |= {x: int(result[x]) for x in ("failed", "unfinished") if xp is np}
    return result | {"count": count, "sweep": params.swept}
