"""What many replicas give: from a job's totals to means, errors and histograms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.parameters import numeric
from .._core.pytree import for_each_leaf, pytree, static
from .._core.tracing import traced, tracing
from .._core.warning import warn
from ..generators._state import State
from ._job import Job, Totals
from ._methods import error_of_groups
from ._moments import estimates
from ._tolerance import Goal, Precision


@pytree
class Summary:
    """What `replicate` returns. Every field but `count` is shaped like one replica's result.

    `variance` divides by count - 1. `invalid` counts the replicas that gave NaN, an infinity or
    the marker of a failed integer draw; the mean is NaN wherever there is one. `histogram` adds a
    last axis and `values` a first one. They are NumPy arrays, the statistics in float64, except
    under a JAX transformation.
    """

    count: int = static()
    mean: Any
    variance: Any
    stderr: Any
    invalid: Any
    histogram: Any
    values: Any


def checked_result(name: str, result: Any) -> Any:
    """What the function `name` returned, as arrays that can be summarised."""
    for leaf in jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, State)):
        if isinstance(leaf, State):
            raise TypeError(f"{name} must return its result alone, without the state")
        numeric(f"each leaf of {name}'s result", leaf)
    if not jax.tree.leaves(result):
        raise TypeError(f"{name} must return an array or a pytree of arrays, got {result!r}")
    return jax.tree.map(jnp.asarray, result)


def _edges(given: Any) -> Array | None:
    if given is None:
        return None
    edges = numeric("histogram", given).astype(checks.float_dtype())
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"histogram must be a vector of at least two bin edges, got {given!r}")
    checks.require(
        edges[1:] > edges[:-1], "histogram's edges must rise, got {edge}", edge=edges[1:]
    )
    return edges


def edges_by_leaf(histogram: Any, example: Any) -> tuple[Array | None, ...]:
    if histogram is None:
        return ()
    listed = isinstance(histogram, list | tuple | range) and all(map(np.isscalar, histogram))
    parts = for_each_leaf(histogram, listed, example, "histogram must be one vector of edges")
    return tuple(map(_edges, parts))


def report_invalid(name: str, invalid: Any, count: int) -> None:
    for at, leaf in jax.tree.leaves_with_path(invalid):
        where = f"{name}{jax.tree_util.keystr(at)} is NaN, infinite or invalid"
        if traced(leaf):
            checks.require(leaf == 0, where.replace("{", "{{").replace("}", "}}"))
        elif np.any(leaf):
            message = f"{where} in {np.max(leaf):,} of {count:,} cases, so its mean is NaN"
            warn(message)


def _estimates(job: Job, totals: Totals, count: int) -> list[tuple[Any, Any, Any, Any]]:
    """For each leaf: the mean, the variance, and the standard error without and with rounding."""
    xp: Any = jnp if tracing() else np
    found = []
    groups = job.structure.flatten_up_to(totals.groups) if job.method != "plain" else None
    for i, moments in enumerate(job.structure.flatten_up_to(totals.moments)):
        mean, variance, sampling = estimates(moments, count, xp)
        stderr = sampling
        if groups is not None:
            stderr = sampling = error_of_groups(job.method, groups[i], count, xp)
            if checks.is_float(job.leaves[i].dtype):
                # These errors can fall below the rounding in a result, which does not average out.
                rounding = mean * (float(np.finfo(checks.float_dtype()).eps) / 4)
                stderr = xp.hypot(sampling, xp.where(variance > 0, rounding, 0))
        found.append((mean, variance, sampling, stderr))
    return found


def goal_for(job: Job, limits: list[np.ndarray], certain: list[Any]) -> Goal:
    def precision(totals: Totals, count: int) -> list[Precision]:
        found = _estimates(job, totals, count)
        return [Precision(bare, stderr, np.sqrt(variance)) for _, variance, bare, stderr in found]

    return Goal(job.example, limits, certain, precision, doubles=job.method == "sobol")


def summary_fields(name: str, job: Job, totals: Totals, count: int) -> tuple[Any, ...]:
    """Those of a `Summary`. It warns of invalid results, which it calls `name`."""
    with np.errstate(all="ignore"):
        columns = zip(*_estimates(job, totals, count), strict=True)
    mean, variance, _, stderr = map(job.structure.unflatten, columns)
    invalid = job.structure.unflatten(
        [moments.invalid for moments in job.structure.flatten_up_to(totals.moments)]
    )
    report_invalid(name, invalid, count)
    return count, mean, variance, stderr, invalid, totals.histogram, totals.values
