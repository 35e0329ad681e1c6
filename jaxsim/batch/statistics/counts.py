"""Counts of the replicas in which something went wrong."""

from typing import Any, ClassVar

import numpy as np

from ..._core import checks
from ..._core.pytree import pytree, static
from ..._programs.failures import Causes, causes_named
from .chunk import Chunk, shortcut
from .report import Report
from .statistic import Mergeable


@pytree
class Flagged(Mergeable):
    """The replicas for which the runner sets the flag of this `name`."""

    def empty(self, real: np.dtype, integer: np.dtype) -> np.ndarray:
        return np.zeros((), integer)

    def measure(self, chunk: Chunk) -> Any:
        flagged = chunk.ran & (chunk.outcome.flags or {})[self.name]
        return flagged.sum(-1, dtype=chunk.integer)

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        return old + new

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        return {"flagged": earlier.get("flagged", {}) | {self.name: total}}

    def check_countable(self, replicas: int) -> None:
        if replicas > np.iinfo(checks.int_dtype()).max:
            raise ValueError(
                f"under jit until works for at most 2**31 - 1 replicas, got {replicas}"
            )


@pytree
class Failures(Mergeable):
    """The replicas in which a draw failed, and the bits of the `causes` that occurred."""

    name: str = static(default="failures", kw_only=True)
    reads_all: ClassVar[bool] = False

    causes: Causes = static()

    def empty(self, real: np.dtype, integer: np.dtype) -> tuple[Any, Any]:
        return np.zeros((), integer), np.zeros((), np.uint32)

    def measure(self, chunk: Chunk) -> tuple[Any, Any]:
        xp, failures, rows = chunk.xp, chunk.outcome.failures, chunk.count.shape

        def counted() -> tuple[Any, Any]:
            bits = xp.where(chunk.ran, failures, np.uint32(0))
            return (bits != 0).sum(-1, dtype=chunk.integer), xp.bitwise_or.reduce(bits, -1)

        none = xp.zeros(rows, chunk.integer), xp.zeros(rows, np.uint32)
        return shortcut(failures != 0, counted, lambda: none, xp)

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> tuple[Any, Any]:
        # The count stops at the largest integer, since a run under jit may have more replicas.
        room = np.iinfo(old[0].dtype).max - old[0]
        return old[0] + xp.minimum(new[0], room), old[1] | new[1]

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        report: Report = {"failed": total[0], "failure_bits": total[1]}
        if xp is np:
            report["causes"] = causes_named(int(np.bitwise_or.reduce(total[1], None)), self.causes)
        return report
