"""When a run is precise enough to stop."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.findings import Kind, report
from ..._core.parameters import numeric
from ..._core.pytree import for_each_leaf
from ..._core.tracing import tracing
from ..statistics.chunk import by_row
from ..statistics.groups import GROUP_SIZES
from ..statistics.skewness import replicas_needed
from ..stepping.pace import FIRST_CHECK
from .job import Job, Totals

_FEWEST_SELECTED = 100
# Chunks move a standard error by rounding. This keeps one that was copied from an earlier run,
# and so equals the tolerance, from falling on either side.
_MARGIN = 1 - 2.0**-14


class Precision(NamedTuple):
    """For one leaf: the mean's standard error, the standard deviation of one replica, the mean."""

    stderr: np.ndarray
    deviation: np.ndarray
    mean: np.ndarray


def _limits_by_leaf(name: str, tolerance: Any, job: Job) -> list[np.ndarray]:
    """One tolerance for all, or a pytree with one (or None) for each leaf, broadcast to them."""
    if tracing():
        raise ValueError(
            f"{name} works only outside jit, vmap and grad, since it decides the count"
        )
    parts = for_each_leaf(tolerance, False, job.example, f"{name} must be a number")
    limits = []
    for part, leaf in zip(parts, job.shapes, strict=True):
        limit = np.asarray(numeric(name, np.inf if part is None else part), np.float64)
        if isinstance(part, bool) or not (limit > 0).all():
            raise ValueError(f"{name} must be positive, got {part!r}")
        try:
            limits.append(np.broadcast_to(limit, job.row_axis + leaf.shape))
        except ValueError:
            shapes = f"{limit.shape} does not broadcast to a result of shape {leaf.shape}"
            raise ValueError(f"{name} of shape {shapes}") from None
    return limits


class StoppingRule:
    """Checks the errors at fixed counts, so that chunks and devices cannot move the stop.

    `precision` gives them from the totals and the count. `constant` says, for each leaf, where the
    result depends on no random draw. The rows of a sweep stop together, and not before they have
    the `least` count.

    `tables` has the lengths of the tables that replicas start from. Their rows may be sorted, so
    the checks come only after whole passes through them.
    """

    def __init__(
        self,
        tolerance: Any,
        job: Job,
        precision: Callable[[Totals, int], list[Precision]],
        constant: Callable[[], list[Any]],
        relative: Any = None,
        least: int = 1,
        tables: tuple[int, ...] = (),
    ) -> None:
        self.absolute = (
            _limits_by_leaf("tolerance", tolerance, job) if tolerance is not None else []
        )
        self.relative = (
            [] if relative is None else _limits_by_leaf("relative_tolerance", relative, job)
        )
        self.job, self.precision, self.constant, self.least = job, precision, constant(), least
        self.period = math.lcm(GROUP_SIZES[job.method], *tables)

    def next_check(self, done: int) -> int:
        """The first count above `done` to check at.

        There are eight for each doubling, or one for Sobol points, which are balanced only then.
        """
        significant_bits = 1 if self.job.method == "sobol" else 4
        done -= done % self.period
        gap = max(1 << max(done.bit_length() - significant_bits, 0), FIRST_CHECK)
        check = (done // gap + 1) * gap
        return check + -check % self.period

    def _limit(self, leaf: int, mean: np.ndarray) -> np.ndarray:
        """The looser of the tolerances that are set, or infinity if none is."""
        limits = [x[leaf] for x in (self.absolute, self.relative) if x]
        is_set = [x < np.inf for x in limits]
        if self.relative:
            limits[-1] = np.where(is_set[-1], limits[-1], 0) * abs(np.nan_to_num(mean))
        return np.where(np.any(is_set, 0), np.where(is_set, limits, 0).max(0), np.inf)

    def _shortfalls(
        self, totals: Totals, done: int, margin: float, excuses_rows: bool
    ) -> Iterator[str]:
        found = self.job.report(totals, done, lambda x: x.sets_precision)
        count, shapes = found["count"], found.get("shapes")
        needs = map(replicas_needed, shapes) if shapes else map(np.zeros_like, found["mean"])
        leaves = zip(
            self.job.leaf_names, self.constant, self.precision(totals, done), needs, strict=True
        )
        for number, (leaf, constant, (error, deviation, mean), needed) in enumerate(leaves):
            limit = self._limit(number, mean)
            if (floor := found.get("noise_of_rows")) and excuses_rows:
                # More replicas would not help then, so they need only be precise enough themselves.
                own = np.sqrt(np.maximum(error**2 - floor[number] ** 2, 0))
                error = np.where(floor[number] > limit, own, error)
            flat = (deviation == 0) & (limit < np.inf) & ~np.asarray(constant)
            skewed = (needed > by_row(count, needed)) & (limit < np.inf)
            # Until then an error may be NaN, or much too small by chance.
            few = (by_row(count, needed) < min(_FEWEST_SELECTED, done)) & (limit < np.inf)
            # More replicas would not cure a NaN, of which there is another warning.
            for wrong in (few, flat, error > limit * margin, skewed):
                if wrong.any():
                    at = np.unravel_index(wrong.argmax(), wrong.shape)
                    name = f"{leaf}{[int(i) for i in at] if at else ''}"
                    if wrong is few:
                        yield f"where has selected too few replicas to judge the error of {name}"
                    elif wrong is flat:
                        yield (
                            f"{name} has shown only one value, so its error is unknown. If it "
                            "is constant, give it the tolerance inf"
                        )
                    elif wrong is skewed:
                        yield f"{name} is too skewed for its error to be trusted yet"
                    else:
                        yield f"{name} has a standard error of {error[at]:.3g}, not {limit[at]:.3g}"

    def stops_at(self, totals: Totals, done: int) -> bool:
        checked = done >= self.least and self.next_check(done - 1) == done
        return checked and next(self._shortfalls(totals, done, _MARGIN, True), None) is None

    def warn_unless_met(self, totals: Totals, done: int) -> None:
        few = "one replica has no standard error" if done == 1 else None
        if (reason := next(self._shortfalls(totals, done, 1, True), few)) is not None:
            text = f"the cap of {done:,} came before the tolerance was met: {reason}"
            report(Kind.TOLERANCE_NOT_MET, text)
        elif (reason := next(self._shortfalls(totals, done, 1, False), None)) is not None:
            text = f"the tolerance cannot be met with so few rows to start from: {reason}. "
            report(Kind.TOLERANCE_NOT_MET, text + "Give starting_from more of them")
