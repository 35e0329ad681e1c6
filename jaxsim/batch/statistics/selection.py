"""What `where` adds: the count of the selected replicas, and the errors of conditional means.

A conditional mean is a ratio of two sums, so neither the means of groups nor the mean of paired
differences gives its error. The batches do.
"""

from typing import Any, ClassVar, Final

import numpy as np

from ..._core import checks, findings
from ..._core.findings import Kind
from ..._core.pytree import pytree, static
from .batches import Batches, size_of_errors
from .chunk import Chunk, by_row
from .groups import with_floor, with_rounding
from .moments import root
from .paired import estimate_in
from .report import Report, with_derived
from .statistic import Mergeable

SELECTED: Final = "selected"


@pytree
class Selected(Mergeable):
    """The job gives this count to the other statistics, in place of the number of replicas."""

    name: str = static(default=SELECTED, kw_only=True)

    def settings(self) -> dict[str, Any]:
        return {"where": True}

    def empty(self, real: np.dtype, integer: np.dtype) -> np.ndarray:
        return np.zeros((), integer)

    def measure(self, chunk: Chunk) -> Any:
        return chunk.count.astype(chunk.integer)

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        return old + new

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        return {SELECTED: total}

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        return {SELECTED: report[SELECTED]}

    def warn(self, found: Report) -> None:
        def message() -> str:
            row = f" in row {np.argmin(count)}" if np.size(count) > 1 else ""
            return (
                f"where selected none of the {found['replicas']:,} replicas{row}, so the "
                "estimates are NaN. Run more replicas, or loosen the condition"
            )

        count = found[SELECTED]
        findings.report(Kind.NONE_SELECTED, message, count == 0)

    def check_countable(self, replicas: int) -> None:
        if replicas > np.iinfo(checks.int_dtype()).max:
            raise ValueError(
                f"under jit where works for at most 2**31 - 1 replicas, got {replicas}"
            )


@pytree
class ConditionalErrors(Batches):
    """The errors of antithetic and Sobol replicas, and the differences of `paired` rows."""

    paired: bool = static()
    # The row that each is compared with, as the bytes of int32s, unless that is row 0.
    partners: bytes | None = static()
    sets_precision: ClassVar[bool] = True

    def _floored(self, errors: Any, variance: Any, count: Any, xp: Any) -> Any:
        """Selection is itself a jump, of about a standard deviation."""
        deviation = root(variance, xp)
        count = xp.maximum(by_row(count, deviation), 1).astype(deviation.dtype)
        return with_floor(errors, deviation, deviation, count, xp)

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        report = super().report(total, count, earlier, xp)
        errors, means, variances = report["errors"], earlier["mean"], earlier["variance"]
        if self.method != "plain":
            report["bare_stderr"] = bare = [size_of_errors(x, xp) for x in errors]
            pairs = zip(bare, variances, strict=True)
            report["stderr"] = [self._floored(*pair, count, xp) for pair in pairs]
        if self.paired:
            partners = slice(1) if self.partners is None else np.frombuffer(self.partners, np.int32)
            values = [mean - mean[partners] for mean in means]
            bare = [size_of_errors(x - x[partners], xp) for x in errors]
            # The two means are rounded apart, unlike the two results of one replica.
            rounded = (xp.where(x > 0, 4 * mean, 0) for x, mean in zip(bare, means, strict=True))
            pairs = zip(bare, rounded, strict=True)
            stderr = [with_rounding(*pair, xp) for pair in pairs]
            report |= with_derived(earlier, "difference", {"mean": values, "stderr": stderr})
        return report

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        found = super().fields(report, rows)
        if self.paired:
            found["difference"] = estimate_in(report["derived"]["difference"])
        return found
