"""Exact quantiles and the means of the tails beyond them, each with its standard error."""

import math
import reprlib
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.parameters import as_written, numeric
from ..._core.pytree import pytree, static
from ..._core.tracing import traced
from . import windows
from .infinities import clipped, restored, with_infinite_tail
from .moments import root
from .statistic import Chunk, Report, Statistic
from .windows import Window, rank_of

# A window keeps this many standard deviations of the quantile's rank on each side.
DEVIATIONS = 7.0
_FIRST_BATCH = 1024
_Z = 1.959963


def quantile_levels(quantiles: Any) -> tuple[float, ...]:
    """From the user's argument. A single level counts as a list of one."""
    if quantiles is None:
        return ()
    if traced(quantiles):
        raise TypeError("quantiles must be concrete, got a traced value; make it static")
    levels = np.atleast_1d(numeric("quantiles", quantiles))
    if levels.ndim != 1 or not len(levels) or levels.dtype == bool:
        raise ValueError(f"quantiles must be a list of levels, got {reprlib.repr(quantiles)}")
    checks.require((levels >= 0) & (levels <= 1), "quantiles must be in [0, 1], got {q}", q=levels)
    return tuple(as_written(levels).tolist())


def _sorted_as(dtype: np.dtype) -> np.dtype:
    if checks.is_float(dtype):
        return checks.working_dtype(dtype)
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype


def _in_windows(count: int) -> int:
    """How many of `count` values have gone into the windows. The rest wait for a full batch."""
    batch = max(_FIRST_BATCH, 1 << count.bit_length() // 2 + 3)
    return count - count % batch


def _room(count: int) -> int:
    """The length of the array for the values that wait, which doubles as they come."""
    waiting = count - _in_windows(count)
    return waiting and 1 << (waiting - 1).bit_length()


class _Total(NamedTuple):
    """For one leaf, whose elements are the first axis after any of rows."""

    waiting: np.ndarray
    windows: list[Window]


def _flat(total: _Total) -> _Total:
    """With a sweep's rows as further elements."""
    axes = total.waiting.ndim - 1
    return jax.tree.map(lambda x: x.reshape(math.prod(x.shape[:axes]), *x.shape[axes:]), total)


class _Found(NamedTuple):
    """For one level: the values at five ranks, and the `windows.sums_beyond` the quantile."""

    # The lower end of the interval, the quantile's two neighbours around it, and the upper end.
    values: list[Any]
    # The sums are of distances that have been divided by the `unit`.
    excess: Any
    unit: Any = 1


def _ranks(level: float, count: int) -> tuple[list[int], float]:
    """The ranks of `_Found`, and the standard deviation of the quantile's rank."""
    rank, deviation = rank_of(level, count), math.sqrt(count * level * (1 - level))
    side = max(math.ceil(_Z * deviation), 1)
    return [min(max(rank + i, 0), count - 1) for i in (-side, -1, 0, 1, side)], deviation


def _from_sorted(values: Any, level: float, xp: Any) -> _Found:
    ranks, real = (
        _ranks(level, values.shape[1])[0],
        np.float64 if xp is np else checks.float_dtype(),
    )
    tail = values[:, ranks[2] :] if level >= 0.5 else values[:, : ranks[2] + 1]
    gaps = abs(tail.astype(real) - values[:, ranks[2], None].astype(real))
    # In this unit, the squares neither overflow nor vanish.
    unit = xp.where((largest := gaps.max(1)) > 0, largest, 1)
    gaps = gaps / unit[:, None]
    return _Found([values[:, i] for i in ranks], xp.stack([gaps.sum(1), (gaps**2).sum(1)], 1), unit)


def _for_few(beyond: float, is_float: bool) -> float:
    """The factor on a tail's error that makes it cover the truth when few replicas lie `beyond`.

    Their spread is then uncertain, and is least just when their mean is too low. The factor was
    fitted by simulation, and fades sooner for counts, whose tails are seldom heavy.
    """
    return 1 + 6 * max(1 / max(beyond, 1) - 1 / (50 if is_float else 20), 0)


def _estimates(found: _Found, level: float, count: int, xp: Any) -> tuple[Any, ...]:
    """The quantile and its error, and the tail's mean and its error, for independent replicas."""
    first, second = found.excess.T
    lowest, before, quantile, after, highest = (x.astype(first.dtype) for x in found.values)
    ranks, deviation = _ranks(level, count)
    # The slope of the values in their ranks gives the error (Woodruff's interval). Where values
    # tie, the interval must reach the further end, since the truth lies on one of a few values.
    span = ranks[4] - ranks[0]
    error = (highest - lowest) * (deviation / span if span and deviation else np.nan)
    ties = ((before == quantile) & (ranks[1] < ranks[2])) | (
        (after == quantile) & (ranks[3] > ranks[2])
    )
    further = xp.maximum(highest - quantile, quantile - lowest) / _Z
    error = xp.where(ties, further, error)

    sign, share = (1, 1 - level) if level >= 0.5 else (-1, level)
    scale = 1 / (share * count) if share else 0.0
    spread = xp.maximum(second - first**2 / count, 0) * (
        count / (count - 1) if count > 1 else np.nan
    )
    # With nothing seen beyond the quantile, the tail is as uncertain as the quantile is.
    scale, few = scale * found.unit, _for_few(share * count, checks.is_float(found.values[2].dtype))
    # A window's sum of squares can vanish, for values near the least of float64.
    tail_error = xp.where(second > 0, root(spread, xp) * scale * few, np.nan)
    return quantile, error, quantile + sign * first * scale, xp.where(first > 0, tail_error, error)


@pytree
class Quantiles(Statistic):
    """At these `levels`. On the host it keeps windows, and under jit it sorts every result.

    The errors are those of independent replicas, which overstates them for Sobol replicas. Those of
    antithetic ones are widened by sqrt(2), as if the two of each pair were equal.
    """

    levels: tuple[float, ...] = static()
    method: str = static()
    deviations: float = static()
    reads_values: ClassVar[bool] = True

    def empty(self, real: np.dtype, integer: np.dtype) -> tuple[()]:
        return ()

    def measure(self, chunk: Chunk) -> tuple[()]:
        return ()

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        return old

    def blank(self, count: int) -> list[_Total]:
        widths = [2 * windows.reach(q, _in_windows(count), self.deviations) for q in self.levels]
        return [
            _Total(
                np.zeros((leaf.size, _room(count)), dtype := _sorted_as(leaf.dtype)),
                [windows.open_window(leaf.size, dtype, width) for width in widths if width],
            )
            for leaf in self.shapes
        ]

    def _into_windows(self, own: list[Window], done: int, values: np.ndarray) -> list[Window]:
        """The windows of `done` values after more, which come in batches that keep them small."""
        own = own or [windows.open_window(len(values), values.dtype, 0)] * len(self.levels)
        while values.shape[1]:
            batch, values = np.split(values, [max(7 * done, _FIRST_BATCH)], 1)
            done += batch.shape[1]
            own = [
                windows.narrowed(windows.with_values(x, batch, q >= 0.5), q, done, self.deviations)
                for x, q in zip(own, self.levels, strict=True)
            ]
        return own

    def _absorb(self, total: _Total, done: int, values: np.ndarray) -> _Total:
        axes, (waiting, own) = total.waiting.shape[:-1], _flat(total)
        new = np.ascontiguousarray(values.reshape(len(values), len(waiting)).T, waiting.dtype)
        count, new = done + len(values), clipped(new)
        before, after = _in_windows(done), _in_windows(count)
        held = waiting[:, : done - before]
        if after > before:
            if held.size:
                own = self._into_windows(own, before, held)
            own = self._into_windows(own, done, new[:, : after - done])
            held, new = held[:, :0], new[:, after - done :]
        # Otherwise the old total is written to only past the values that it counts.
        if after > before or _room(count) != waiting.shape[1]:
            waiting = np.zeros((len(waiting), _room(count)), waiting.dtype)
            waiting[:, : held.shape[1]] = held
        waiting[:, held.shape[1] : count - after] = new
        return jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), _Total(waiting, own))

    def absorb(self, total: list[_Total], done: int, leaves: list[np.ndarray]) -> list[_Total]:
        return [self._absorb(own, done, x) for own, x in zip(total, leaves, strict=True)]

    def _find(self, total: _Total, count: int) -> tuple[list[_Found], Any]:
        """For each level, and the elements of which a window has missed its quantile."""
        waiting, own = _flat(total)
        held, found = waiting[:, : count - _in_windows(count)], []
        missed = np.zeros(len(waiting), bool)
        if not own:
            ordered = np.sort(held, 1)
            return [_from_sorted(ordered, level, np) for level in self.levels], missed
        for window, level in zip(own, self.levels, strict=True):
            window = windows.with_values(window, held, level >= 0.5) if held.size else window
            ranks = _ranks(level, count)[0]
            values = [windows.value_at(window, rank) for rank in ranks]
            found.append(
                _Found(values, windows.excess_over(window, values[2], count, level >= 0.5))
            )
            missed |= ~(windows.holds(window, ranks[0]) & windows.holds(window, ranks[4]))
        return found, missed

    def _by_leaf(
        self, found: list[_Found], invalid: Any, count: int, xp: Any, infinities: Any = None
    ) -> list[Any]:
        def at_level(own: _Found, level: float) -> tuple[Any, ...]:
            if infinities is None:
                return _estimates(own, level, count, xp)
            own = own._replace(values=[restored(x, infinities, xp) for x in own.values])
            return with_infinite_tail(_estimates(own, level, count, xp), infinities, level, xp)

        columns = zip(*map(at_level, found, self.levels), strict=True)
        widening = 2**0.5 if self.method == "antithetic" else 1
        shape, ok = (*invalid.shape, len(self.levels)), (invalid == 0)[..., None]
        results = [
            xp.where(ok, xp.stack(column, -1).reshape(shape) * factor, np.nan)
            for column, factor in zip(columns, (1, widening, 1, widening), strict=True)
        ]
        exact = xp.stack([own.values[2] for own in found], -1).reshape(shape)
        if xp is np and exact.dtype.kind in "iu" and ok.all() and (abs(results[0]) >= 2**53).any():
            results[0] = exact  # float64 would round these
        return results

    def report(self, total: Any, count: int, earlier: Report, xp: Any) -> Report:
        """Under jit, `total` has each leaf's results, with the replicas after any axis of rows."""
        results, any_missed = [], False
        ends = earlier.get("infinities", [None] * len(total))
        for own, leaf, invalid, infinities in zip(
            total, self.shapes, earlier["invalid"], ends, strict=True
        ):
            invalid = invalid - sum(infinities or ())  # an infinity has its rank, but NaN has none
            if xp is np:
                found, missed = self._find(own, count)
                any_missed |= bool((missed & (invalid == 0).ravel()).any())
            else:
                values = jnp.moveaxis(own, -1 - leaf.ndim, -1).reshape(invalid.size, count)
                values = jnp.sort(clipped(values.astype(_sorted_as(leaf.dtype))), 1, stable=False)
                found = [_from_sorted(values, level, jnp) for level in self.levels]
            results.append(self._by_leaf(found, invalid, count, xp, infinities))
        value, error, tail, tail_error = zip(*results, strict=True)
        return {"quantiles": (value, error), "tails": (tail, tail_error), "missed": any_missed}
