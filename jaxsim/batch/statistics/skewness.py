"""The error of a mean whose values are too skewed for the usual one to hold.

A sample that has missed the far tail has both a low mean and a small error. Its skewness is the one
sign of that. The numbers here were chosen by simulating lognormal, Pareto and rare results, and
`tests/batch/test_skewness.py` repeats those simulations.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.findings import Kind, report
from ..._core.pytree import pytree, static
from .chunk import Chunk, by_row, fixed
from .moments import Centred, of_each_leaf, root
from .report import Report
from .statistic import analysed
from .widening import Widening

# Waiting longer for a sample that looks less skewed would only pick those that lack the far tail.
_ENOUGH = 2**18
# Fewer values cannot have a skewness of 3, from which on an error is widened.
FEWEST_SKEWED = 12


class Shape(NamedTuple):
    """The central moments of `count` values, after the values have been divided by `scale`.

    It has a count of its own, because an older checkpoint holds it for few replicas or for none.
    """

    count: Any
    scale: Any
    mean: Any
    second: Any
    third: Any
    fourth: Any

    def standardised(self, xp: Any) -> tuple[Any, Any]:
        """The size of the skewness, and the kurtosis. Both are 0 for values that never varied."""
        varies = self.second > 2.0**-60
        second = xp.where(varies, self.second, 1)
        ratios = abs(self.third) / second / xp.sqrt(second), self.fourth / second / second
        return xp.where(varies, ratios[0], 0), xp.where(varies, ratios[1], 0)


def _shape_of(own: Centred, xp: Any) -> Shape:
    x, count = own.deviations, xp.broadcast_to(own.count, own.scale.shape)
    squares = x * x
    powers = (own.mean_product(*pair) for pair in ((x, x), (squares, x), (squares, squares)))
    return fixed(Shape(count, own.scale, own.rough + own.error, *powers), xp)


def _merge(old: Shape, new: Shape, xp: Any) -> Shape:
    count, scale = old.count + new.count, xp.maximum(old.scale, new.scale)
    parts = [(x, x.count / xp.maximum(count, 1), x.scale / scale) for x in (old, new)]
    # This form gives two equal means exactly, so a constant shows no gap between its chunks.
    first, second = (x.mean * unit for x, _, unit in parts)
    mean = first + (second - first) * parts[1][1]

    def about_the_mean(x: Shape, share: Any, unit: Any) -> list[Any]:
        gap, (second, third) = x.mean * unit - mean, (x.second * unit**2, x.third * unit**3)
        fourth = x.fourth * unit**4 + gap * (4 * third + gap * (6 * second + gap**2))
        return [share * y for y in (second + gap**2, third + gap * (3 * second + gap**2), fourth)]

    a, b = (about_the_mean(*part) for part in parts)
    return Shape(count, scale, mean, *(x + y for x, y in zip(a, b, strict=True)))


def _tail_length(skewness: Any, kurtosis: Any) -> Any:
    """This is 0 for two values, 2 for the normal and Poisson laws, and 4 for the exponential."""
    return kurtosis - skewness**2 - 1


def replicas_needed(shape: Shape) -> np.ndarray:
    """How many replicas it takes for 1.96 plain errors to cover the mean about 95% of the time."""
    skewness, kurtosis = shape.standardised(np)
    is_long = _tail_length(skewness, kurtosis) > 6
    return np.where(is_long, np.minimum(20 * skewness**3, _ENOUGH), 0)


def widened(given: tuple[Shape, Any, Any, Any], xp: Any) -> tuple[Any, Any]:
    """From a shape and its mean, variance and error: the wider error, and where even that fails."""

    def ramp(x: Any, low: float, high: float) -> Any:
        return xp.clip((x - low) / (high - low), 0, 1)

    shape, mean, variance, stderr = given
    skewness, kurtosis = shape.standardised(xp)
    length = _tail_length(skewness, kurtosis)
    # For independent replicas this is 1 / sqrt(n), and so `skew` is the skewness of their mean.
    noise = stderr / xp.where(variance > 0, root(variance, xp), np.inf)
    skew = skewness * noise
    # A rare event of one size needs as much as the exact interval for a Poisson count gives.
    more = xp.maximum(1.2 * ramp(skew, 0.25, 1), 3.5 * ramp(length, 1, 6) * ramp(skew, 0.2, 0.5))
    # A small sample can be somewhat skewed by chance.
    more = xp.nan_to_num(more * ramp(skewness, 3, 4))
    # About the share of the variance that the furthest replica holds, squared.
    top = kurtosis * noise**2
    is_ruled = (top > 0.5) | ((top > 0.2) & (stderr > 0.2 * abs(mean)))
    is_ruled &= (kurtosis > 60) & (length > kurtosis / 1000)
    return stderr * (1 + fixed(more, xp)), is_ruled


def _rows_in_doubt(given: tuple[Any, Any], axes: int, xp: Any) -> Any:
    """Of thousands of elements one has an outlier by chance, so they must matter to their leaf."""
    is_ruled, variance = given
    spread = xp.nan_to_num(variance)
    matters = 10 * xp.where(is_ruled, spread, 0).sum() >= spread.sum()
    return matters & is_ruled.any(tuple(range(is_ruled.ndim - axes, is_ruled.ndim)))


@pytree
class Skewness(Widening):
    """It also reports the "shapes", and for each leaf the rows that have a "heavy_tail"."""

    name: str = static(default="skewness", kw_only=True)

    @property
    def sets_precision(self) -> bool:  # type: ignore[override]
        return self.of is None

    def empty(self, real: np.dtype, integer: np.dtype) -> list[Shape]:
        zeros = (np.zeros(leaf.shape, real) for leaf in self.shapes)
        return [Shape(x, np.full_like(x, np.finfo(real).tiny), x, x, x, x) for x in zeros]

    def measure_values(self, chunk: Chunk) -> list[Shape]:
        return [
            x._replace(count=chunk.xp.where(by_row(chunk.count, x.count) > 0, x.count, 0))
            for x in of_each_leaf(_shape_of, chunk)
        ]

    def merge(self, old: list[Shape], new: list[Shape], share: Any, xp: Any) -> list[Shape]:
        return [_merge(a, b, xp) for a, b in zip(old, new, strict=True)]

    def widen(self, total: list[Shape], estimate: Report, earlier: Report, xp: Any) -> Report:
        leaves = zip(total, estimate["mean"], estimate["variance"], estimate["stderr"], strict=True)
        stderr, are_ruled = zip(*(analysed(xp, widened, x) for x in leaves), strict=True)
        triples = zip(are_ruled, estimate["variance"], self.shapes, strict=True)
        heavy = [analysed(xp, _rows_in_doubt, (x, y), leaf.ndim) for x, y, leaf in triples]
        return {"stderr": list(stderr), "shapes": total, "heavy_tail": heavy}

    def warn(self, found: Report) -> None:
        if self.of is not None:
            return
        for name, rows in zip(found["names"], found["heavy_tail"], strict=True):
            text = (
                f"a few replicas hold most of the variance of {name}, so its error cannot be "
                "trusted, although it has been widened. Its mean may not even exist. Run more "
                "replicas, make large values likelier and weight the results, or estimate quantiles"
            )
            if report(Kind.HEAVY_TAIL, text, rows):
                return
