"""Infinite results, which have a rank among the others although they spoil a mean.

The quantiles are found among values that are clipped to the finite floats. The counts here then
say which of those were infinite.
"""

from typing import Any

import jax
import numpy as np

from ..._core import checks
from ..._core.pytree import pytree, static
from .chunk import Chunk, shortcut
from .report import Report
from .statistic import Mergeable


@pytree
class Infinities(Mergeable):
    """For each element of a float leaf, how many results were -inf, and how many were +inf."""

    name: str = static(default="infinities", kw_only=True)

    def empty(self, real: np.dtype, integer: np.dtype) -> list[Any]:
        return [
            (np.zeros(leaf.shape, integer),) * 2 if checks.is_float(leaf.dtype) else None
            for leaf in self.shapes
        ]

    def measure(self, chunk: Chunk) -> list[Any]:
        xp, axis, integer = chunk.xp, chunk.axis, chunk.integer

        def counts(leaf: Any) -> tuple[Any, ...]:
            x = chunk.only_used(leaf)
            return shortcut(
                xp.isinf(x),
                lambda: tuple((x == end).sum(axis, dtype=integer) for end in (-np.inf, np.inf)),
                lambda: (xp.zeros(x.shape[:axis] + x.shape[axis + 1 :], integer),) * 2,
                xp,
            )

        return [counts(leaf) if checks.is_float(leaf.dtype) else None for leaf in chunk.leaves]

    def merge(self, old: list[Any], new: list[Any], share: Any, xp: Any) -> list[Any]:
        return jax.tree.map(xp.add, old, new)

    def report(self, total: list[Any], count: Any, earlier: Report, xp: Any) -> Report:
        return {"infinities": total}


def clipped(values: Any) -> Any:
    if not checks.is_float(values.dtype):
        return values
    return values.clip(np.finfo(values.dtype).min, np.finfo(values.dtype).max)


def restored(values: Any, infinities: Any, xp: Any) -> Any:
    """One `clipped` value for each element, as it was."""
    top, (below, above) = np.finfo(values.dtype).max, (x.ravel() > 0 for x in infinities)
    values = xp.where(below & (values == -top), -np.inf, values)
    return xp.where(above & (values == top), np.inf, values)


def with_infinite_tail(columns: tuple[Any, ...], infinities: Any, level: float, xp: Any) -> Any:
    """A quantile, its tail's mean and their errors, once any infinity in the tail counts."""
    quantile, error, tail, tail_error = columns
    end = np.inf if level >= 0.5 else -np.inf
    in_tail, from_other_end = infinities[level >= 0.5].ravel() > 0, quantile == -end
    tail = xp.where(in_tail, xp.where(from_other_end, np.nan, end), tail)
    tail = xp.where(from_other_end & ~in_tail, -end, tail)
    return quantile, error, tail, xp.where(xp.isfinite(tail), tail_error, np.nan)
