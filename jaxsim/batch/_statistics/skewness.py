"""Whether a result is too skewed for its standard error to be trusted yet."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import checks
from ..._core.pytree import pytree, static
from ..._execution import control
from .statistic import Chunk, OnDevice, Report

# Waiting longer for a sample that looks less skewed would only pick those that lack the far tail.
_ENOUGH = 2**18


class _Shape(NamedTuple):
    """The central moments of `count` values, after the values have been divided by `scale`.

    It has a count of its own, because a checkpoint of an older release does not hold it.
    """

    count: Any
    scale: Any
    mean: Any
    second: Any
    third: Any
    fourth: Any


def _measure(values: Array, used: Array, count: Array) -> _Shape:
    real = checks.float_dtype()
    x = control.where_rows(used, lax.stop_gradient(values).astype(real), 0)
    scale, count = jnp.maximum(abs(x).max(0), np.finfo(real).tiny), count.astype(real)
    x, share = x / scale[None], 1 / jnp.maximum(count, 1)
    mean = x.sum(0) * share
    gaps = control.where_rows(used, x - mean[None], 0)
    powers = ((gaps**power).sum(0) * share for power in (2, 3, 4))
    return _Shape(jnp.broadcast_to(count, mean.shape), scale, mean, *powers)


def _merge(old: _Shape, new: _Shape, xp: Any) -> _Shape:
    count, scale = old.count + new.count, xp.maximum(old.scale, new.scale)
    parts = [(x, x.count / xp.maximum(count, 1), x.scale / scale) for x in (old, new)]
    mean = sum(share * x.mean * unit for x, share, unit in parts)

    def about_the_mean(x: _Shape, share: Any, unit: Any) -> list[Any]:
        gap, (second, third) = x.mean * unit - mean, (x.second * unit**2, x.third * unit**3)
        fourth = x.fourth * unit**4 + gap * (4 * third + gap * (6 * second + gap**2))
        return [share * y for y in (second + gap**2, third + gap * (3 * second + gap**2), fourth)]

    a, b = (about_the_mean(*part) for part in parts)
    return _Shape(count, scale, mean, *(x + y for x, y in zip(a, b, strict=True)))


def _needed(shape: _Shape) -> np.ndarray:
    """How many replicas it takes for 1.96 standard errors to cover the mean about 95% of the time.

    A sample that has missed the far tail has a low mean and a small error, so a run tends to stop
    on just such a sample. The numbers here were chosen by simulating lognormal and Pareto results.
    """
    skewness = abs(shape.third) / shape.second**1.5
    # This is 0 for two values, 2 for the normal and Poisson laws, and 4 for the exponential.
    has_long_tail = shape.fourth / shape.second**2 - skewness**2 - 1 > 6
    return np.where(has_long_tail, np.minimum(20 * skewness**3, _ENOUGH), 0)


@pytree
class Skewness(OnDevice):
    """It reports how many replicas each element "needs" before a run may stop at a tolerance."""

    name: str = static(default="skewness", kw_only=True)
    reads_all: ClassVar[bool] = False

    def empty(self, real: np.dtype, integer: np.dtype) -> list[_Shape]:
        zeros = (np.zeros(leaf.shape, real) for leaf in self.shapes)
        return [_Shape(x, np.full_like(x, np.finfo(real).tiny), x, x, x, x) for x in zeros]

    def measure(self, chunk: Chunk) -> list[_Shape]:
        low, high = chunk.first
        return control.shortcut(
            (high == 0) & (low < _ENOUGH),
            lambda: [_measure(leaf, chunk.used, chunk.used_count) for leaf in chunk.leaves],
            lambda: jax.tree.map(jnp.asarray, self.empty(checks.float_dtype(), checks.int_dtype())),
        )

    def merge(self, old: list[_Shape], new: list[_Shape], share: Any, xp: Any) -> list[_Shape]:
        return [_merge(a, b, xp) for a, b in zip(old, new, strict=True)]

    def report(self, total: list[_Shape], count: Any, earlier: Report, xp: Any) -> Report:
        return {"needs": list(map(_needed, total))}
