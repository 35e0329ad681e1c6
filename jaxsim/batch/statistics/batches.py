"""The joint error of all the means, from the sums of a few dozen fixed batches of replicas.

The batches are independent, and each replica's number fixes its batch. So the amounts by which they
differ are a sample of the means' errors, with every correlation, in memory that grows only as the
result does.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core.pytree import pytree, static
from .chunk import Chunk, by_row, fixed
from .groups import GROUP_SIZES
from .moments import as_two_floats, root
from .report import Report
from .statistic import Mergeable

# For each method: how many batches there are, and how many consecutive replicas share one.
_BATCHES = {"plain": (64, 1), "antithetic": (64, 2), "sobol": (GROUP_SIZES["sobol"], 1)}
# The means of Sobol's scrambles are few, and often skewed. With this factor, 1.96 errors cover the
# truth 96% of the time for normal means, and 94% for those of a lognormal result.
_SOBOL_WIDENING = 1.1


class _Sums(NamedTuple):
    """`sums` has a first axis of batches. It is of the distances from one replica's `centre`."""

    centre: Any
    sums: Any


# The count of each batch, and the sums of each leaf.
Total = tuple[Any, list[_Sums]]


def size_of_errors(errors: Any, xp: Any) -> Any:
    """The root mean square along the last axis, without overflow."""
    unit = abs(errors).max(-1, keepdims=True)
    unit = xp.where(unit > 0, unit, 1)
    return root(((errors / unit) ** 2).mean(-1), xp) * unit[..., 0]


def hashed(words: Any) -> Any:
    """Fixed uint32 words whose high bits look independent."""
    for _ in range(3):
        words = (words ^ words >> 16) * np.uint32(0x45D9F3B)
    return words


def fixed_signs(shape: tuple[int, ...], leaf: int, xp: Any) -> Any:
    """Fixed signs that look independent."""
    words = xp.arange(np.prod(shape), dtype=np.uint32) + np.uint32(leaf * 0x9E3779B9 % 2**32)
    return xp.where(hashed(words).reshape(shape) >> 31 == 0, 1.0, -1.0)


def measure_batches(chunk: Chunk, by_batch: Callable[[Any], Any]) -> Total:
    """`by_batch` sums an array of replicas within each batch."""
    xp, axis = chunk.xp, chunk.axis
    first = None if chunk.outcome.selected is None else chunk.used.argmax(-1, keepdims=True)

    def sums(leaf: Any) -> _Sums:
        # From a common centre, the sums keep their precision beside a large mean.
        one = chunk.cut(leaf, slice(1))
        one = one if first is None else xp.take_along_axis(leaf, by_row(first, leaf), axis)
        centre = xp.where(by_row(chunk.count, one) > 0, fixed(one, xp).astype(chunk.real), 0)
        high, low = as_two_floats(leaf, chunk)
        gaps = high - centre if low is None else high - centre + low
        return _Sums(centre.squeeze(axis), by_batch(chunk.only_used(gaps)))

    return by_batch(chunk.used.astype(chunk.integer)), list(map(sums, chunk.leaves))


def batch_errors(total: Total, filled: int, xp: Any, widening: float = 1) -> list[Any]:
    """For each leaf, a draw from its mean's error from each of the first `filled` batches."""
    (counts, leaves), axis = total, total[0].ndim - 1

    def errors(own: _Sums) -> Any:
        sizes = by_row(counts, own.sums).astype(own.sums.dtype)
        count = xp.maximum(sizes.sum(axis, keepdims=True), 1)
        shares = sizes / count
        residuals = (own.sums - shares * own.sums.sum(axis, keepdims=True)) / count
        # As with n - 1, the residuals are a little too small, since they add up to zero.
        freedom = (shares * (1 - shares)).sum(axis, keepdims=True)
        scale = xp.where(freedom > 0, filled / xp.where(freedom > 0, freedom, 1), np.nan)
        return xp.moveaxis(residuals * (xp.sqrt(scale) * widening), axis, -1)[..., :filled]

    return list(map(errors, leaves))


class BatchSums(Mergeable):
    """The total of a statistic that sums its replicas in batches."""

    @property
    @abc.abstractmethod
    def batch_count(self) -> int: ...

    def empty(self, real: np.dtype, integer: np.dtype) -> Total:
        batches = self.batch_count
        return np.zeros(batches, integer), [
            _Sums(np.zeros(x.shape, real), np.zeros((batches, *x.shape), real)) for x in self.shapes
        ]

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Total:
        axis = old[0].ndim - 1

        def merged(a: _Sums, b: _Sums) -> _Sums:
            centre = xp.where(by_row(old[0].any(axis), a.centre), a.centre, b.centre)
            shift = xp.expand_dims(b.centre - centre, axis)
            return _Sums(
                centre, a.sums + b.sums + by_row(new[0], shift).astype(shift.dtype) * shift
            )

        return old[0] + new[0], list(map(merged, old[1], new[1]))


@pytree
class Batches(BatchSums):
    """It reports "errors": for each leaf, draws from its mean's error on a last axis.

    If the user has asked for them, with `joint`, they are a field of the result.
    """

    name: str = static(default="batches", kw_only=True)
    method: str = static()
    joint: bool = static()

    @property
    def batch_count(self) -> int:
        return _BATCHES[self.method][0]

    def settings(self) -> dict[str, Any]:
        return {"joint": True} if self.joint else {}

    def measure(self, chunk: Chunk) -> Total:
        batches, run = _BATCHES[self.method]
        xp, axis = chunk.xp, chunk.axis
        turn = (xp.asarray(chunk.first[0]) // run % batches).astype(np.int32)

        def by_batch(x: Any) -> Any:
            more = -x.shape[axis] % (batches * run)
            x = xp.pad(x, [(0, more * (i == axis)) for i in range(x.ndim)]) if more else x
            turns = x.shape[axis] // (batches * run)
            x = x.reshape(*x.shape[:axis], turns, batches, run, *x.shape[axis + 1 :])
            return xp.roll(x.sum(axis, dtype=x.dtype).sum(axis + 1, dtype=x.dtype), turn, axis)

        return measure_batches(chunk, by_batch)

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        batches, run = _BATCHES[self.method]
        widening = _SOBOL_WIDENING if self.method == "sobol" else 1
        return {
            "errors": batch_errors(total, min(batches, earlier["replicas"] // run), xp, widening)
        }

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        """Where a mean's own error was widened, as for a rare event, these get as much more."""

        def widened(leaf: int, errors: Any, stderr: Any, bare: Any) -> Any:
            xp = np if isinstance(errors, np.ndarray) else jnp
            more = root(xp.maximum(stderr - bare, 0), xp) * root(stderr + bare, xp)
            return errors + more[..., None] * fixed_signs(errors.shape, leaf, xp).astype(
                errors.dtype
            )

        if not self.joint:
            return {}
        leaves = report["errors"], report["stderr"], report["bare_stderr"]
        return {"joint": list(map(widened, range(len(self.shapes)), *leaves))}
