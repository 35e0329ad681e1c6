"""Means of differences between runs of the same replica: between rows, and for derivatives."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.pytree import pytree, static
from .estimate import Estimate
from .groups import group_statistics, with_rounding
from .moments import MeanAndVariance, with_failures_marked
from .statistic import Chunk, OnDevice, Outcome, Report, Shapes

# With a heavy tail, the means of Sobol's 32 scrambles are skewed, and 1.96 of their standard errors
# cover the truth only 88% of the time. This factor makes that 93%, and 98% for normal means.
_SOBOL_WIDENING = 1.25


def _difference(a: Array, b: Array) -> Array:
    """a - b as a float. Integers are subtracted first, so that large ones keep their difference."""
    dtype = checks.float_dtype()
    if not jnp.issubdtype(a.dtype, jnp.integer):
        return a.astype(dtype) - b.astype(dtype)
    size = (
        (jnp.maximum(a, b) - jnp.minimum(a, b)).astype(f"uint{8 * a.dtype.itemsize}").astype(dtype)
    )
    invalid = checks.is_marked_integer(a) | checks.is_marked_integer(b)
    return jnp.where(invalid, np.nan, jnp.where(a < b, -size, size))


def _differences(a: Outcome, b: Outcome) -> list[Array]:
    pairs = zip(
        *(
            [with_failures_marked(x, side.failures) for x in jax.tree.leaves(side.values)]
            for side in (a, b)
        ),
        strict=True,
    )
    return [_difference(*pair) for pair in pairs]


def estimate_in(found: Report) -> Estimate:
    return Estimate(list(found["mean"]), list(found["stderr"]))


@pytree
class MeanOfDerived(OnDevice):
    """The mean and standard error of floats that are derived from each replica, by the `method`."""

    method: str = static()

    @property
    def value_shapes(self) -> Shapes:
        """Those of one replica's `values`."""
        return tuple(jax.ShapeDtypeStruct(x.shape, checks.float_dtype()) for x in self.shapes)

    @abc.abstractmethod
    def values(self, chunk: Chunk) -> list[Array]:
        """The floats of each replica. After that first axis, they are shaped as in the report."""

    def _inner(self) -> tuple[OnDevice, ...]:
        shapes: Shapes = tuple(
            jax.ShapeDtypeStruct(x.shape, checks.float_dtype()) for x in self.shapes
        )
        groups = () if self.method == "plain" else group_statistics(shapes, self.method)
        return MeanAndVariance(shapes), *groups

    def _measure(self, chunk: Chunk, leaves: list[Array]) -> Any:
        derived = Chunk(Outcome(leaves), chunk.used, chunk.used_count, chunk.first)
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
        return _differences(chunk.outcome, chunk.baseline)

    def measure(self, chunk: Chunk) -> Any:
        return self._measure(chunk, self.values(chunk))

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        return {self.name: self._report(total, count, xp)}

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        return {"difference": estimate_in(report["difference"])}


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

    def _problems(self, used: Array, *sides: Outcome) -> tuple[Array, ...]:
        """The bits of any failed draws, and whether any replica has each of the flags."""
        bits = jnp.uint32(0)
        for side in sides:
            if side.failures is not None:
                bits |= jnp.bitwise_or.reduce(jnp.where(used, side.failures, 0))
        return bits, *(
            jnp.array(
                [(used & (side.flags or {}).get(flag, False)).any() for side in sides], bool
            ).any()
            for flag in ("unfinished", "bad clock")
        )

    @property
    def value_shapes(self) -> Shapes:
        return tuple(
            x.update(shape=(*x.shape, math.prod(self.shape))) for x in super().value_shapes
        )

    def _slopes(self, chunk: Chunk) -> list[Array]:
        """With the axes [the parameter's elements, replicas, ...]."""

        def by_differences(upper: Outcome, lower: Outcome, width: Array) -> list[Array]:
            return [x / width.astype(x.dtype) for x in _differences(upper, lower)]

        if self.place in (variants := chunk.variants or {}):
            return jax.vmap(by_differences)(*variants[self.place])
        tangents = jax.tree.leaves((chunk.outcome.tangents or {})[self.place])
        return [x.astype(checks.float_dtype()) for x in tangents]

    def values(self, chunk: Chunk) -> list[Array]:
        return [jnp.moveaxis(x, 0, -1) for x in self._slopes(chunk)]

    def measure(self, chunk: Chunk) -> Any:
        def of_element(slopes: list[Array], sides: tuple[Outcome, ...]) -> Any:
            both = Outcome([side.values for side in sides] if self.of_variance else [])
            ends = self._ends().measure(chunk._replace(outcome=both))
            return self._measure(chunk, slopes), ends, self._problems(chunk.used, *sides)

        sides = (chunk.variants or {}).get(self.place, ())[:2]
        return jax.vmap(of_element)(self._slopes(chunk), sides)

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        problems = tuple(a | b for a, b in zip(old[2], new[2], strict=True))
        ends = self._ends().merge(old[1], new[1], share, xp)
        return super().merge(old[0], new[0], share, xp), ends, problems

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        slopes, ends, (bits, unfinished, bad_clock) = total
        report = self._report(slopes, count, xp)
        # A draw that fails only with the parameter moved means that the step has left its domain.
        bits = bits & ~earlier.get("failure bits", np.zeros(1, np.uint32))[:, None]
        ok = (bits == 0) & ~bad_clock

        def arranged(leaves: Any) -> list[Any]:
            masked = (
                xp.where(ok.reshape(ok.shape + (1,) * (x.ndim - 2)), x, np.nan) for x in leaves
            )
            return [xp.moveaxis(x, 1, -1) for x in masked]

        found = {name: arranged(report[name]) for name in ("mean", "variance", "stderr")}
        found |= {"new failure bits": bits, "unfinished": unfinished.any(1), "ok": ok}
        if self.of_variance:
            variances = self._ends().report(ends, count, {}, xp)["variance"]
            pairs = zip(variances[: len(self.shapes)], variances[len(self.shapes) :], strict=True)
            found["variance gap"] = arranged(a - b for a, b in pairs)
        return {self.name: found}

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        pair = (
            [x.reshape(*x.shape[:-1], *self.shape) for x in report[self.name][part]]
            for part in ("mean", "stderr")
        )
        return {"derivative": {self.parameter: Estimate(*pair)}}
