"""The standard error of antithetic and Sobol replicas, which are independent only as groups."""

from typing import Any

import numpy as np

from ..._core import checks
from ..._core.pytree import pytree, static
from ...generators._sobol import SCRAMBLES
from . import moments
from .chunk import Chunk, Outcome
from .jumps import Jumps
from .moments import MeanAndVariance, Moments, hypot
from .report import Report
from .statistic import Mergeable, Shapes

# Consecutive replicas make a group: a mirrored pair, or one point of each scramble.
GROUP_SIZES = {"plain": 1, "antithetic": 2, "sobol": SCRAMBLES}


def group_statistics(shapes: Shapes, method: str) -> tuple[Mergeable, ...]:
    """What a job needs for the standard error of a `method` other than "plain"."""
    return Jumps(shapes), GroupMeans(shapes, method)


def with_rounding(stderr: Any, mean: Any, xp: Any, more: float = 0.0) -> Any:
    """`stderr` with a float result's rounding, which does not average out, and a share `more`."""
    return hypot(stderr, mean * (float(np.finfo(checks.float_dtype()).eps) / 4 + more), xp)


def with_floor(stderr: Any, deviation: Any, jump: Any, count: Any, xp: Any) -> Any:
    """Groups agree closely if few of their replicas fall beyond a jump, or none does by chance.

    Each that does adds (jump / count)**2 to the squared error. Two more are allowed for, which
    keeps the coverage of a small count near 95%. From 32 on the groups show the error well.
    """
    each = jump / count
    allowed = xp.minimum(hypot(stderr, 2**0.5 * each, xp), 32**0.5 * each)
    return xp.maximum(xp.where(stderr == 0, deviation / count, stderr), allowed)


@pytree
class GroupMeans(MeanAndVariance):
    """The moments of the means of pairs, or those of each scramble."""

    name: str = static(default="groups", kw_only=True)

    method: str = static()

    def empty(self, real: np.dtype, integer: np.dtype) -> list[Moments]:
        scrambles = (SCRAMBLES,) if self.method == "sobol" else ()
        return [moments.no_moments(scrambles + leaf.shape, real, integer) for leaf in self.shapes]

    def measure(self, chunk: Chunk) -> list[Moments]:
        size, axis, xp = GROUP_SIZES[self.method], chunk.axis, chunk.xp
        groups = Chunk(Outcome([]), chunk.used[..., ::size], chunk.count // size, chunk.first)

        def of_leaf(leaf: Any) -> Moments:
            x = moments.with_failures_marked(leaf, chunk.outcome.failures, xp)
            x = x.reshape(*groups.used.shape, size, *x.shape[axis + 1 :])
            return moments.moments_of(moments.centred(x, groups, self.method == "antithetic"), xp)

        return list(map(of_leaf, chunk.leaves))

    def _estimates(self, total: Moments, axes: int, count: int, xp: Any) -> tuple[Any, ...]:
        """The mean, the variance of a pair's mean or within a scramble, the error and the NaNs."""
        if self.method == "sobol":  # the scrambles lie just before the leaf's own `axes`
            total = Moments(*(xp.moveaxis(x, -1 - axes, 0) for x in total))
        mean, variance, stderr = moments.estimates(total, count // GROUP_SIZES[self.method], xp)
        if self.method == "antithetic":
            return mean, variance, stderr, total.invalid
        gaps, scale = (total.mean - total.mean[:1]) + total.mean_error, total.scale.max(0)
        stderr = moments.root((gaps / scale[None]).var(0, ddof=1) / SCRAMBLES, xp) * scale
        return total.mean[0] + gaps.mean(0), variance.mean(0), stderr, total.invalid.sum(0)

    def report(self, total: list[Moments], count: Any, earlier: Report, xp: Any) -> Report:
        pairs = zip(total, self.shapes, strict=True)
        mean, variance, bare, invalid = zip(
            *(self._estimates(x, leaf.ndim, count, xp) for x, leaf in pairs), strict=True
        )
        # The moments of single replicas are better, if the job has measured them.
        report: Report = {"mean": mean, "variance": variance, "invalid": invalid}
        report |= earlier
        stderr = []
        for i, (leaf, error) in enumerate(zip(self.shapes, bare, strict=True)):
            spread = xp.nan_to_num(report["variance"][i])
            deviation = moments.root(spread, xp)
            # Rare jumps of size J move the mean from the usual value by variance / J.
            shift = abs(xp.nan_to_num(report["mean"][i]) - earlier["only_value"][i])
            shift = xp.maximum(shift, xp.where(spread > 0, deviation * count**-0.5, 1))
            rare = spread / shift
            if not checks.is_float(leaf.dtype):  # as floats, large integers can show no gap
                rare = xp.where(abs(earlier["only_value"][i]) < 2**23, rare, 0)
                rare = xp.where(spread > 0, xp.maximum(rare, 1), 0)
            jump = xp.maximum(earlier["jump"][i], rare)
            stderr.append(with_floor(error, deviation, jump, float(count), xp))
        return report | {"stderr": stderr, "bare_stderr": bare}
