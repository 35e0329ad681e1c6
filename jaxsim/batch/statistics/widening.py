"""The base of the statistics that find an error too small, and widen it."""

import abc
from typing import Any

from ..._core.pytree import pytree
from .chunk import Chunk
from .paired import MeanOfDerived
from .report import Report, with_derived
from .statistic import Mergeable


@pytree
class Widening(Mergeable):
    """It is `of` a difference or a derivative, or else of the mean, and reports after that one."""

    of: MeanOfDerived | None

    @abc.abstractmethod
    def measure_values(self, chunk: Chunk) -> Any:
        """`measure`, for a chunk that holds the values which the estimate is the mean of."""

    @abc.abstractmethod
    def widen(self, total: Any, estimate: Report, earlier: Report, xp: Any) -> Report:
        """What changes in the `estimate`, which has a "mean", a "variance" and a "stderr"."""

    def measure(self, chunk: Chunk) -> Any:
        return self.measure_values(chunk if self.of is None else self.of.derived(chunk))

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        if self.of is None:
            return self.widen(total, earlier, earlier, xp)
        estimate = earlier["derived"][self.of.name]
        return with_derived(earlier, self.of.name, self.widen(total, estimate, earlier, xp))
