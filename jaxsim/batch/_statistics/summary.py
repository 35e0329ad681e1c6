"""The result of `replicate` and `simulate`: which statistics it needs, and how it reads them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.parameters import numeric
from ..._core.pytree import added, pytree, static
from ..._core.tracing import traced, tracing
from ..._core.warning import warn
from ...generators._state import State
from .._job import Job, Totals, shapes_of
from .counts import Failures, Unfinished
from .groups import group_statistics, with_rounding
from .histogram import Histogram
from .moments import MeanAndVariance
from .statistic import Report, Statistic
from .tolerance import Precision, StoppingRule


@pytree
class Summary:
    """What `replicate` returns. All but `count` and `failed` are shaped like one replica's result.

    `variance` divides by count - 1. `invalid` counts the replicas that gave NaN, an infinity or
    the marker of a failed integer draw; the mean is NaN wherever there is one. `histogram` adds a
    last axis and `values` a first one. They are NumPy arrays, the statistics in float64, except
    under a JAX transformation.

    `failed` counts the replicas in which any draw had a bad parameter. They still count in the
    mean. It is None in a result that was stored by a release without it.
    """

    count: int = static()
    mean: Any
    variance: Any
    stderr: Any
    invalid: Any
    histogram: Any
    values: Any
    failed: Any = added()


def checked_result(name: str, result: Any) -> Any:
    """What the function `name` returned, as arrays that can be summarised."""
    for leaf in jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, State)):
        if isinstance(leaf, State):
            raise TypeError(f"{name} must return its result alone, without the state")
        numeric(f"each leaf of {name}'s result", leaf)
    if not jax.tree.leaves(result):
        raise TypeError(f"{name} must return an array or a pytree of arrays, got {result!r}")
    return jax.tree.map(jnp.asarray, result)


def statistics_for(
    example: Any, method: str, edges: list[Any], causes: tuple[str, ...], stops: bool = False
) -> list[Statistic]:
    """Those that a summary needs, in the order in which checkpoints hold them."""
    shapes = shapes_of(example)
    return [
        MeanAndVariance(shapes, "totals"),
        *([Histogram.of(shapes, edges)] if edges else []),
        *(group_statistics(shapes, method) if method != "plain" else []),
        *([Unfinished(shapes, "totals")] if stops else []),
        *([Failures(shapes, "failures", causes)] if causes else []),
    ]


def _report(job: Job, totals: Totals, count: int) -> Report:
    report, xp = job.report(totals, count), jnp if tracing() else np
    if job.method != "plain":  # only these errors can fall below the rounding
        leaves = zip(job.shapes, report["stderr"], report["mean"], report["variance"], strict=True)
        report["stderr"] = [
            with_rounding(error, xp.where(variance > 0, mean, 0), xp)
            if checks.is_float(leaf.dtype)
            else error
            for leaf, error, mean, variance in leaves
        ]
    return report


def stopping_rule(tolerance: Any, job: Job, constant: Callable[[], Any]) -> StoppingRule | None:
    def precision(totals: Totals, count: int) -> list[Precision]:
        report = _report(job, totals, count)
        return list(map(Precision, report["stderr"], map(np.sqrt, report["variance"])))

    return None if tolerance is None else StoppingRule(tolerance, job, precision, constant)


def report_invalid(name: str, invalid: Any, count: int) -> None:
    for at, leaf in jax.tree.leaves_with_path(invalid):
        where = f"{name}{jax.tree_util.keystr(at)} is NaN, infinite or invalid"
        if traced(leaf):
            checks.require(leaf == 0, where.replace("{", "{{").replace("}", "}}"))
        elif np.any(leaf):
            warn(f"{where} in {np.max(leaf):,} of {count:,} cases, so its mean is NaN")


def _failed(report: Report, count: int, parent: State) -> Any:
    """Every draw from a state with a bad seed or index has failed too."""
    failed, causes = report.get("failed", 0), report.get("causes")
    if tracing():
        integer = checks.int_dtype()
        return jnp.where(parent.valid, failed, integer.type(min(count, np.iinfo(integer).max)))
    if not parent.valid:
        failed, causes = count, ["the state comes from a seed or an index that was out of range"]
    if failed:
        warn(
            f"a draw failed in {failed:,} of {count:,} replicas, which still count in the mean. "
            + ". ".join(causes or [])
        )
    return failed


def summary_fields(name: str, job: Job, totals: Totals, count: int, parent: State) -> Report:
    """The fields of a result. It warns of failed draws, and of invalid results of `name`."""
    report = _report(job, totals, count)
    fields = {"count": count, "values": totals.values, "failed": _failed(report, count, parent)}
    for field in ("mean", "variance", "stderr", "invalid", "histogram"):
        fields[field] = job.structure.unflatten(report[field]) if field in report else None
    report_invalid(name, fields["invalid"], count)
    return fields | {field: report[field] for field in report.keys() & {"unfinished"}}
