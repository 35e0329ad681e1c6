"""What the statistics of a run have found. Each adds its own entries, and may read earlier ones."""

from collections.abc import Sequence
from typing import Any, TypedDict

from .estimate import Estimate

# An array for each leaf of the result. In a sweep, the rows are its first axis.
ByLeaf = Sequence[Any]


class Report(TypedDict, total=False):
    """An entry is there only if the job has the statistic that gives it."""

    # The replicas that ran, and those that the estimates are made from. With `where` that count is
    # an array, with an element for each row.
    replicas: int
    count: Any
    selected: Any
    # What a message calls each leaf.
    names: list[str]

    mean: ByLeaf
    variance: ByLeaf
    invalid: ByLeaf
    # Later statistics and the trials may widen `stderr`. They leave `bare_stderr` as it is.
    stderr: ByLeaf
    bare_stderr: ByLeaf
    # Draws from each mean's error, on a last axis.
    errors: ByLeaf
    # The part of the error that comes from a table to start from, which no more replicas lower.
    noise_of_rows: ByLeaf
    # The central moments, and the rows in which a few replicas hold most of the variance.
    shapes: ByLeaf
    heavy_tail: ByLeaf
    # How far a result that is not continuous jumps, and how far one that never varied might.
    jump: ByLeaf
    rare_jump: ByLeaf
    # The only value that was seen, or the largest float if there were several.
    only_value: ByLeaf

    histogram: ByLeaf
    infinities: ByLeaf
    quantiles: Estimate
    tails: Estimate
    # Whether a window has missed its quantile.
    missed: bool

    # For each row: by a flag's name the replicas that have it, and those with a failed draw.
    flagged: dict[str, Any]
    failed: Any
    failure_bits: Any
    causes: list[str]

    # By the statistic's name, the reports of the difference and of each derivative.
    derived: dict[str, "Report"]
    # For each row and each element of a derivative's parameter: whether the model stays sound as it
    # moves, and the draws that fail only then. For each row, whether a replica is then unfinished.
    ok: Any
    new_failure_bits: Any
    unfinished: Any
    # How far the variance moves from one end of a central difference to the other.
    variance_gap: ByLeaf


def with_derived(report: Report, name: str, changes: Report) -> Report:
    """The entry `derived` of `report`, with these `changes` to the report of this `name`."""
    derived = report.get("derived", {})
    return {"derived": derived | {name: derived.get(name, {}) | changes}}
