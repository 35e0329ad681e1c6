"""Exact quantiles and the means of the tails beyond them, each with its standard error.

A replica that was not selected gets the dtype's last value on the side away from the tail. Every
row then has equally many values, and only the ranks differ.
"""

import dataclasses
import functools
import math
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import checks, findings
from ..._core.findings import Kind
from ..._core.parameters import as_written, numeric
from ..._core.pytree import pytree, static
from ..._core.tracing import traced
from . import order, windows
from .chunk import by_row
from .estimate import Estimate
from .infinities import Infinities, clipped, restored, with_infinite_tail
from .order import Found
from .report import Report
from .statistic import OnHost, Results, Shapes, Statistic
from .windows import Window, rank_of

# A window keeps this many standard deviations of the quantile's rank on each side.
DEVIATIONS = 7.0
_FIRST_BATCH, _FEWEST_BEYOND = 1024, 5
# The values that are worked on at a time. The work on each takes several times its memory.
_BLOCK = 2**20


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


class _Values(NamedTuple):
    """[elements, replicas], and with `where` which of them were selected."""

    values: Any
    selected: Any

    @classmethod
    def of(cls, leaf: Any, selected: Any, xp: Any) -> "_Values":
        """From a leaf of `Results`. NumPy's arrays stay views."""
        selected = None if selected is None else xp.broadcast_to(by_row(selected, leaf), leaf.shape)
        return jax.tree.map(lambda x: x.reshape(len(x), x[0].size).T, cls(leaf, selected))

    def part(self, start: int, stop: int | None) -> "_Values":
        return jax.tree.map(lambda x: x[:, start:stop], self)

    def in_order_of_sorting(self, xp: Any) -> "_Values":
        dtype = _sorted_as(self.values.dtype)
        values = np.ascontiguousarray(self.values, dtype) if xp is np else self.values.astype(dtype)
        return self._replace(values=clipped(values))

    def filled(self, upper: bool, xp: Any) -> Any:
        """The values, with those that were not selected out of the way of this tail."""
        if self.selected is None:
            return self.values
        info: Any = (np.finfo if self.values.dtype.kind == "f" else np.iinfo)(self.values.dtype)
        end = self.values.dtype.type(info.min if upper else info.max)
        return xp.where(self.selected, self.values, end)


class _Total(NamedTuple):
    """For one leaf, whose elements are the first axis after any of rows."""

    waiting: _Values
    windows: list[Window]
    # With `where`, how many of the values in the windows were selected.
    selected: np.ndarray | None


def _flat(total: _Total) -> _Total:
    """With a sweep's rows as further elements."""
    axes = total.waiting.values.ndim - 1
    return jax.tree.map(lambda x: x.reshape(math.prod(x.shape[:axes]), *x.shape[axes:]), total)


def _in_blocks(function: Callable[..., Any], width: int, *arrays: Any) -> Any:
    """`function(*arrays)`, for a few elements at a time. Each has about `width` values."""
    size, height, whole = len(jax.tree.leaves(arrays)[0]), max(_BLOCK // max(width, 1), 1), None
    if size <= height:
        return function(*arrays)
    for cut in (slice(top, top + height) for top in range(0, size, height)):
        part = function(*jax.tree.map(lambda x, cut=cut: x[cut], arrays))
        whole = whole or jax.tree.map(lambda x: np.empty((size, *x.shape[1:]), x.dtype), part)
        for array, own in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
            array[cut] = own
    return whole


def _left_out_below(level: float, replicas: int, count: Any) -> Any:
    """How far the replicas that were not selected move the ranks."""
    return (replicas - count) * (level >= 0.5)


def quantile_statistics(
    shapes: Shapes, levels: tuple[float, ...], method: str, has_where: bool
) -> list[Statistic]:
    return [Infinities(shapes), Quantiles(shapes, levels, method, has_where, DEVIATIONS)]


@pytree
class Quantiles(OnHost):
    """At these `levels`. On the host it keeps windows, and under jit it sorts every result.

    The errors are those of independent replicas, which overstates them for Sobol replicas. Those of
    antithetic ones are widened by sqrt(2), as if the two of each pair were equal.
    """

    name: str = static(default="quantiles", kw_only=True)
    levels: tuple[float, ...] = static()
    method: str = static()
    has_where: bool = static()
    deviations: float = static()

    def settings(self) -> dict[str, Any]:
        return {"quantiles": self.levels}

    def _waiting(self, elements: int, dtype: np.dtype, replicas: int) -> _Values:
        shape = elements, _room(replicas)
        return _Values(np.zeros(shape, dtype), np.zeros(shape, bool) if self.has_where else None)

    def blank(self, replicas: int) -> list[_Total]:
        widths = [2 * windows.reach(q, _in_windows(replicas), self.deviations) for q in self.levels]
        return [
            _Total(
                self._waiting(leaf.size, dtype := _sorted_as(leaf.dtype), replicas),
                [windows.open_window(leaf.size, dtype, width) for width in widths if width],
                np.zeros(leaf.size, np.int64) if self.has_where else None,
            )
            for leaf in self.shapes
        ]

    def _into_windows(self, done: int, own: list[Window], selected: Any, *parts: _Values) -> Any:
        """The windows of `done` values and their count of the selected, after these `parts`.

        The values come in batches that keep the windows small.
        """
        for rest in (part.in_order_of_sorting(np) for part in parts):
            first = windows.open_window(len(rest.values), rest.values.dtype, 0)
            while size := min(rest.values.shape[1], max(7 * done, _FIRST_BATCH)):
                batch, rest, done = rest.part(0, size), rest.part(size, None), done + size
                selected = None if selected is None else selected + batch.selected.sum(1)
                pairs = zip(own or [first] * len(self.levels), self.levels, strict=True)
                own = [self._narrowed(x, level, batch, done, selected) for x, level in pairs]
        return own, selected

    def _narrowed(self, old: Window, level: float, new: _Values, done: int, count: Any) -> Window:
        count, upper = done if count is None else count, level >= 0.5
        rank = rank_of(level, count) + _left_out_below(level, done, count)
        window = windows.with_values(old, new.filled(upper, np), upper)
        return windows.narrowed(
            window, rank, windows.reach(level, done, self.deviations), done, upper
        )

    def _absorb(self, total: _Total, done: int, new: _Values) -> _Total:
        axes, (waiting, own, selected) = total.waiting.values.shape[:-1], _flat(total)
        replicas = done + new.values.shape[1]
        before, after = _in_windows(done), _in_windows(replicas)
        held = waiting.part(0, done - before)
        if after > before:
            more = functools.partial(self._into_windows, before)
            parts = held, new.part(0, after - done)
            own, selected = _in_blocks(more, after - before, own, selected, *parts)
            held, new = held.part(0, 0), new.part(after - done, None)
        # Otherwise the old total is written to only past the values that it counts.
        if after > before or _room(replicas) != waiting.values.shape[1]:
            waiting = self._waiting(len(held.values), held.values.dtype, replicas)
            jax.tree.map(np.copyto, waiting.part(0, held.values.shape[1]), held)
        free = waiting.part(held.values.shape[1], replicas - after)
        jax.tree.map(np.copyto, free, new.in_order_of_sorting(np))
        return jax.tree.map(
            lambda x: x.reshape(*axes, *x.shape[1:]), _Total(waiting, own, selected)
        )

    def absorb(self, total: list[_Total], done: int, results: Results) -> list[_Total]:
        new = (_Values.of(leaf, results.selected, np) for leaf in results.leaves)
        return [self._absorb(own, done, x) for own, x in zip(total, new, strict=True)]

    def _by_sorting(self, values: _Values, count: Any, xp: Any) -> list[Found]:
        ordered = xp.sort(values.in_order_of_sorting(xp).filled(False, xp), 1, stable=False)
        count = ordered.shape[1] if count is None else count
        return [order.from_sorted(ordered, count, level, xp) for level in self.levels]

    def _find(self, replicas: int, total: _Total, count: Any) -> tuple[list[Found], Any]:
        """For each level, and the elements of which a window has missed its quantile."""
        held, found = total.waiting.part(0, replicas - _in_windows(replicas)), []
        missed = np.zeros(len(held.values), bool)
        if not total.windows:
            return self._by_sorting(held, count, np), missed
        count = replicas if count is None else count
        for window, level in zip(total.windows, self.levels, strict=True):
            upper, shift = level >= 0.5, _left_out_below(level, replicas, count)
            if held.values.size:
                window = windows.with_values(window, held.filled(upper, np), upper)
            ranks = [rank + shift for rank in order.ranks_of(level, count)[0]]
            values = [windows.value_at(window, rank) for rank in ranks]
            excess = windows.excess_over(window, values[2], replicas, upper)
            found.append(Found(values, excess, np.ones(len(excess))))
            missed |= ~(windows.holds(window, ranks[0]) & windows.holds(window, ranks[4]))
        return found, missed

    def _by_leaf(
        self, found: list[Found], ok: Any, count: Any, xp: Any, infinities: Any
    ) -> list[Any]:
        def at_level(own: Found, level: float) -> tuple[Any, ...]:
            if infinities is None:
                return order.estimates(own, level, count, xp)
            own = own._replace(values=[restored(x, infinities, xp) for x in own.values])
            return with_infinite_tail(order.estimates(own, level, count, xp), infinities, level, xp)

        columns = zip(*map(at_level, found, self.levels), strict=True)
        widening = 2**0.5 if self.method == "antithetic" else 1
        shape, ok = (*ok.shape, len(self.levels)), ok[..., None]
        results = [
            xp.where(ok, xp.stack(column, -1).reshape(shape) * factor, np.nan)
            for column, factor in zip(columns, (1, widening, 1, widening), strict=True)
        ]
        exact = xp.stack([own.values[2] for own in found], -1).reshape(shape)
        if xp is np and exact.dtype.kind in "iu" and ok.all() and (abs(results[0]) >= 2**53).any():
            results[0] = exact  # float64 would round these
        return results

    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        results, any_missed, replicas = [], False, earlier["replicas"]
        for i, (invalid, infinities) in enumerate(
            zip(earlier["invalid"], earlier["infinities"], strict=True)
        ):
            ok, counts = (
                invalid == sum(infinities or ()),
                None,
            )  # an infinity has a rank, unlike NaN
            if self.has_where:
                counts = xp.broadcast_to(by_row(count, ok), ok.shape).ravel()
                ok &= counts.reshape(ok.shape) > 0
            if xp is np:
                find, own = functools.partial(self._find, replicas), _flat(total[i])
                found, missed = _in_blocks(find, _room(replicas) + _FIRST_BATCH, own, counts)
                any_missed |= bool((missed & ok.ravel()).any())
            else:
                found = self._by_sorting(
                    _Values.of(total.leaves[i], total.selected, xp), counts, xp
                )
            own_count = replicas if counts is None else counts
            results.append(self._by_leaf(found, ok, own_count, xp, infinities))
        value, error, tail, tail_error = map(list, zip(*results, strict=True))
        quantiles, tails = Estimate(value, error), Estimate(tail, tail_error)
        return {"quantiles": quantiles, "tails": tails, "missed": any_missed}

    def for_another_try(self, report: Report) -> "Quantiles | None":
        """A window misses its quantile about once in 10**10 times."""
        wider = dataclasses.replace(self, deviations=8 * self.deviations)
        return wider if report["missed"] else None

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        levels = np.array(self.levels) * np.ones((*rows, 1))
        return {"quantiles": report["quantiles"], "tails": report["tails"], "levels": levels}

    def warn(self, found: Report) -> None:
        counts = np.array(found["replicas"] if traced(found["count"]) else found["count"])
        count = int(counts[counts > 0].min(initial=found["replicas"]))
        thin = [q for q in self.levels if round(count * min(q, 1 - q), 6) < _FEWEST_BEYOND]
        if thin and counts.any():
            findings.report(
                Kind.THIN_TAIL,
                f"too few replicas lie beyond the quantiles {thin} for their errors to mean "
                f"anything: there are {count:,} in all, and each quantile needs {_FEWEST_BEYOND} "
                "beyond it",
            )
