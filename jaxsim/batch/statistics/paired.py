"""Means of differences between runs of the same replica: between rows, and for derivatives."""

import abc
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.pytree import pytree, static
from .chunk import Chunk, Outcome, by_row
from .estimate import Estimate
from .groups import group_statistics, with_rounding
from .moments import MeanAndVariance, nan_if_marked, with_failures_marked
from .report import Report, with_derived
from .statistic import Mergeable, Shapes

# With a heavy tail, the means of Sobol's 32 scrambles are skewed, and 1.96 of their standard errors
# cover the truth only 88% of the time. This factor makes that 93%, and 98% for normal means.
_SOBOL_WIDENING = 1.25


def _difference(a: Any, b: Any, chunk: Chunk) -> Any:
    """a - b as a float. Integers are subtracted first, so that large ones keep their difference."""
    xp, real = chunk.xp, chunk.real
    if a.dtype.kind in "iu" and a.dtype.itemsize >= real.itemsize:
        size = (xp.maximum(a, b) - xp.minimum(a, b)).astype(f"u{a.dtype.itemsize}").astype(real)
        gap = xp.where(a < b, -size, size)
    else:
        gap = a.astype(real) - b.astype(real)
    return nan_if_marked(nan_if_marked(gap, a, xp), b, xp)


def _differences(a: Outcome, b: Outcome, chunk: Chunk) -> list[Any]:
    first, second = (
        [with_failures_marked(x, side.failures, chunk.xp) for x in jax.tree.leaves(side.values)]
        for side in (a, b)
    )
    return [_difference(x, y, chunk) for x, y in zip(first, second, strict=True)]


def estimate_in(found: Report) -> Estimate:
    return Estimate(list(found["mean"]), list(found["stderr"]))


@pytree
class MeanOfDerived(Mergeable):
    """The mean and standard error of floats that are derived from each replica, by the `method`."""

    method: str = static()

    @property
    def value_shapes(self) -> Shapes:
        """Those of one replica's `values`."""
        return tuple(jax.ShapeDtypeStruct(x.shape, checks.float_dtype()) for x in self.shapes)

    @abc.abstractmethod
    def values(self, chunk: Chunk) -> list[Array]:
        """The floats of each replica. After the chunk's axes, they are shaped as in the report."""

    def _inner(self) -> tuple[Mergeable, ...]:
        shapes: Shapes = tuple(
            jax.ShapeDtypeStruct(x.shape, checks.float_dtype()) for x in self.shapes
        )
        groups = () if self.method == "plain" else group_statistics(shapes, self.method)
        return MeanAndVariance(shapes), *groups

    def derived(self, chunk: Chunk) -> Chunk:
        return chunk.once(self.name, lambda: chunk.of(self.values(chunk)))

    def _measure(self, derived: Chunk) -> Any:
        return [statistic.measure(derived) for statistic in self._inner()]

    def empty(self, real: np.dtype, integer: np.dtype) -> Any:
        return [statistic.empty(real, integer) for statistic in self._inner()]

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        return [x.merge(a, b, share, xp) for x, a, b in zip(self._inner(), old, new, strict=True)]

    def _report(self, total: Any, count: int, xp: Any) -> Report:
        report: Report = {}
        for statistic, own in zip(self._inner(), total, strict=True):
            report |= statistic.report(own, count, report, xp)
        widening = _SOBOL_WIDENING if self.method == "sobol" else 1
        # The rounding of floats does not average out.
        pairs = zip(report["stderr"], report["mean"], report["variance"], strict=True)
        errors = [
            with_rounding(error * widening, xp.where(spread > 0, 4 * mean, 0), xp)
            for error, mean, spread in pairs
        ]
        return report | {"stderr": errors}


@pytree
class Difference(MeanOfDerived):
    """Each row of a sweep less row 0."""

    name: str = static(default="difference", kw_only=True)

    def values(self, chunk: Chunk) -> list[Array]:
        assert chunk.baseline is not None
        return _differences(chunk.outcome, chunk.baseline, chunk)

    def measure(self, chunk: Chunk) -> Any:
        return self._measure(self.derived(chunk))

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        return with_derived(earlier, self.name, self._report(total, count, xp))

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        return {"difference": estimate_in(report["derived"]["difference"])}


@pytree
class Derivative(MeanOfDerived):
    """Of the mean, in the `parameter` at this `place`, which has this `shape`.

    Its elements are the first axis of the total, and the last of the report. With `of_variance`,
    the derivative of the variance is reported too.
    """

    parameter: Any = static()
    place: int = static()
    shape: tuple[int, ...] = static()
    of_variance: bool = static()

    def _ends(self) -> MeanAndVariance:
        return MeanAndVariance(2 * self.shapes if self.of_variance else ())

    def empty(self, real: np.dtype, integer: np.dtype) -> Any:
        problems = np.zeros((), np.uint32), np.zeros((), bool), np.zeros((), bool)
        one = super().empty(real, integer), self._ends().empty(real, integer), problems
        return jax.tree.map(lambda x: np.broadcast_to(x, (math.prod(self.shape), *x.shape)), one)

    def _problems(self, each: Chunk, sides: tuple[Outcome, ...]) -> tuple[Any, ...]:
        """The bits of any failed draws, and whether any replica has each of the flags."""
        xp = each.xp

        def union(arrays: Iterable[Any], dtype: Any) -> Any:
            found = (xp.bitwise_or.reduce(each.only_used(x), -1) for x in arrays if x is not None)
            return functools.reduce(xp.bitwise_or, found, xp.zeros(each.count.shape, dtype))

        flags = ([(x.flags or {}).get(y) for x in sides] for y in ("unfinished", "bad clock"))
        return union((x.failures for x in sides), np.uint32), *(union(x, bool) for x in flags)

    @property
    def value_shapes(self) -> Shapes:
        return tuple(
            x.update(shape=(*x.shape, math.prod(self.shape))) for x in super().value_shapes
        )

    def _slopes(self, chunk: Chunk) -> list[Any]:
        """With the axes [rows, the parameter's elements, replicas, ...]."""
        if self.place not in (variants := chunk.variants or {}):
            tangents = jax.tree.leaves((chunk.outcome.tangents or {})[self.place])
            return [x.astype(chunk.real) for x in tangents]
        upper, lower, width = variants[self.place]
        return [x / by_row(width, x).astype(x.dtype) for x in _differences(upper, lower, chunk)]

    def values(self, chunk: Chunk) -> list[Any]:
        return [chunk.xp.moveaxis(x, chunk.axis, -1) for x in self._slopes(chunk)]

    def measure(self, chunk: Chunk) -> Any:
        each = chunk.widened(math.prod(self.shape))
        sides = (chunk.variants or {}).get(self.place, ())[:2]
        ends = self._ends().measure(each.of([x.values for x in sides] if self.of_variance else []))
        return self._measure(each.of(self._slopes(chunk))), ends, self._problems(each, sides)

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        problems = tuple(a | b for a, b in zip(old[2], new[2], strict=True))
        ends = self._ends().merge(old[1], new[1], share, xp)
        return super().merge(old[0], new[0], share, xp), ends, problems

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        slopes, ends, (bits, unfinished, bad_clock) = total
        report = self._report(slopes, count, xp)
        # A draw that fails only with the parameter moved means that the step has left its domain.
        bits = bits & ~earlier.get("failure_bits", np.zeros(1, np.uint32))[:, None]
        ok = (bits == 0) & ~bad_clock

        def arranged(leaves: Any) -> list[Any]:
            masked = (
                xp.where(ok.reshape(ok.shape + (1,) * (x.ndim - 2)), x, np.nan) for x in leaves
            )
            return [xp.moveaxis(x, 1, -1) for x in masked]

        found: Report = {"mean": arranged(report["mean"]), "stderr": arranged(report["stderr"])}
        found["variance"] = arranged(report["variance"])
        found |= {"new_failure_bits": bits, "unfinished": unfinished.any(1), "ok": ok}
        if self.of_variance:
            variances = self._ends().report(ends, count, {}, xp)["variance"]
            pairs = zip(variances[: len(self.shapes)], variances[len(self.shapes) :], strict=True)
            found["variance_gap"] = arranged(a - b for a, b in pairs)
        return with_derived(earlier, self.name, found)

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        found = report["derived"][self.name]
        pair = (
            [x.reshape(*x.shape[:-1], *self.shape) for x in part]
            for part in (found["mean"], found["stderr"])
        )
        return {"derivative": {self.parameter: Estimate(*pair)}}
