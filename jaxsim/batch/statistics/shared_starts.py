"""The noise that replicas share because they start from the same row of a table.

The rows are a sample, such as a filter's particles. So once a row is used twice, more replicas do
less to lower the error than their number suggests, and at last nothing. If the rows come from
a Markov chain, so many neighbours are `alike` that they are worth one row.
"""

import math
from typing import Any

import jax
import numpy as np

from ..._core import checks
from ..._core.pytree import pytree, static
from .batches import BatchSums, batch_errors, hashed, measure_batches, size_of_errors
from .chunk import Chunk, by_row, fixed
from .estimate import Estimate
from .moments import hypot, root
from .report import Report, with_derived
from .statistic import OnHost, Results, analysed
from .widening import Widening

# Neither statistic holds many more numbers than this.
_ROOM = 2**22
_FEWEST_BATCHES, _MOST_BATCHES = 16, 128
_STRETCH = 10


def batches_for(length: int, alike: int, elements: int) -> int:
    """For a table of this `length`, and so many `elements` in all the rows of the result."""
    most = int(np.clip(_ROOM // max(elements, 1), _FEWEST_BATCHES, _MOST_BATCHES))
    if alike == 1:
        return min(length, most)
    # Stretches of a chain are nearly independent only if each is worth several rows.
    stretch = -(-length // int(np.clip(length // (_STRETCH * alike), 4, most)))
    return -(-length // stretch)


def _beyond_replicas(given: tuple[Any, Any, Any], xp: Any) -> Any:
    """The part of the batches' `errors` that the `variance` of independent replicas leaves over."""
    errors, variance, count = given
    whole = size_of_errors(errors, xp)
    own = root(variance / xp.maximum(by_row(count, variance), 1).astype(variance.dtype), xp)
    return root(xp.maximum(whole - own, 0), xp) * root(whole + own, xp)


@pytree
class SharedStarts(BatchSums, Widening):
    """The rows of the table of this `length` fall into independent `batches`, with their replicas.

    For the mean it also reports the "noise_of_rows", which more replicas would not lower.
    """

    length: int = static()
    alike: int = static()
    batches: int = static()

    @property
    def sets_precision(self) -> bool:  # type: ignore[override]
        return self.of is None

    @property
    def batch_count(self) -> int:
        return self.batches

    def measure_values(self, chunk: Chunk) -> Any:
        batch = (chunk.outcome.starting_rows or {})[self.length]
        if self.alike > 1:
            batch = batch // -(-self.length // self.batches)
        elif self.length > self.batches:  # the table may be sorted, or repeat itself
            batch = (hashed(batch.astype(np.uint32)) >> 8).astype(np.int32) % self.batches
        return measure_batches(chunk, lambda x: chunk.sums_by(batch, x, self.batches))

    def widen(self, total: Any, estimate: Report, earlier: Report, xp: Any) -> Report:
        if earlier["replicas"] * self.alike <= self.length:
            return {}
        errors = batch_errors(total, self.batches, xp)
        count = total[0].sum(-1)
        noise = [
            analysed(xp, _beyond_replicas, (*pair, count))
            for pair in zip(errors, estimate["variance"], strict=True)
        ]

        def with_noise(old: Any) -> list[Any]:
            return [hypot(a, xp.where(b > 0, b, 0), xp) for a, b in zip(old, noise, strict=True)]

        found: Report = {"stderr": with_noise(estimate["stderr"])}
        if self.of is not None:
            return found
        if "noise_of_rows" in earlier:  # of another table, which is independent of this one
            noise = with_noise(earlier["noise_of_rows"])
            errors = [
                _side_by_side(*pair, xp) for pair in zip(errors, earlier["errors"], strict=True)
            ]
        if "selected" in earlier and "difference" in earlier.get(
            "derived", {}
        ):  # which comes from batches too
            pairs = zip(errors, earlier["derived"]["difference"]["stderr"], strict=True)
            wider = [xp.maximum(size_of_errors(x - x[:1], xp), old) for x, old in pairs]
            found |= with_derived(earlier, "difference", {"stderr": wider})
        return found | {
            "errors": errors,
            "bare_stderr": found["stderr"],
            "noise_of_rows": noise,
        }


def _side_by_side(a: Any, b: Any, xp: Any) -> Any:
    """Draws whose mean square is the sum of those of `a` and of `b`."""
    count = a.shape[-1] + b.shape[-1]
    return xp.concatenate([x * math.sqrt(count / x.shape[-1]) for x in (a, b)], -1)


def _correlation(given: tuple[Any, Any], xp: Any) -> Any:
    """Between two replicas of one starting row. The arrays have the axes [passes, rows, ...]."""
    values, used = given
    count = xp.maximum(used.sum((0, 1), keepdims=True), 1).astype(values.dtype)
    gaps = xp.where(used, values, 0)
    unit = abs(gaps).max((0, 1), keepdims=True)
    gaps = gaps / xp.where(unit > 0, unit, 1)
    gaps = xp.where(used, gaps - gaps.sum((0, 1), keepdims=True) / count, 0)
    squares = (gaps**2).sum((0, 1))
    products = (gaps.sum(0) ** 2).sum(0) - squares
    found = products / xp.where(squares > 0, squares * (len(gaps) - 1), 1)
    return xp.clip(xp.nan_to_num(found, nan=1), 0, 1)


@pytree
class SharedQuantiles(OnHost):
    """It widens the errors of quantiles and tails by how alike the replicas of one row are there.

    For that it keeps the first `passes` through the table of this `length`. With fewer than two,
    it takes the replicas of a row to be equal.
    """

    length: int = static()
    alike: int = static()
    passes: int = static()
    levels: tuple[float, ...] = static()

    @staticmethod
    def passes_for(length: int, elements: int) -> int:
        passes = _ROOM // (length * max(elements, 1))
        return passes * (passes > 1)

    def blank(self, replicas: int) -> Results:
        count = min(replicas, self.passes * self.length)
        leaves = [np.zeros((count, *x.shape), x.dtype) for x in self.shapes]
        return Results(leaves, np.zeros(count, bool))

    def _first(self, results: Results, count: int, xp: Any) -> Results:
        """So many `results`, with any rows of a sweep before the replicas, as in a total."""
        axis = results.leaves[0].ndim - 1 - self.shapes[0].ndim
        everyone = xp.ones(results.leaves[0].shape[: axis + 1], bool)
        results = Results(
            results.leaves, everyone if results.selected is None else results.selected
        )
        return jax.tree.map(lambda x: x[:count].swapaxes(0, axis), results)

    def absorb(self, total: Results, done: int, results: Results) -> Results:
        if (room := self.passes * self.length - done) <= 0:
            return total
        axis, new = total.selected.ndim - 1, self._first(results, room, np)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis), total, new)

    def report(self, total: Results, count: Any, earlier: Report, xp: Any) -> Report:
        whole, rest = divmod(replicas := earlier["replicas"], self.length)
        if replicas * self.alike <= self.length:
            return {}
        # How many other replicas start from the row of a given one or from its like, on average.
        others = (whole**2 * self.length + (2 * whole + 1) * rest) / replicas - 1
        others += (self.alike - 1) * replicas / self.length
        size = min(whole, self.passes) * self.length
        total = total if xp is np else self._first(total, size, xp)
        axis, real = total.selected.ndim - 1, np.float64 if xp is np else checks.float_dtype()

        def in_passes(x: Any) -> Any:
            x = xp.moveaxis(x, axis, 0)[:size]
            return x.reshape(size // self.length, self.length, *x.shape[1:])

        def factors(leaf: Any, quantiles: Any) -> list[Any]:
            """For the errors of the quantiles, and for those of the tails."""
            if size < 2 * self.length:
                return [math.sqrt(1 + others)] * 2
            values, found = in_passes(leaf).astype(real), []
            used = xp.broadcast_to(by_row(in_passes(total.selected), values), values.shape)
            for i, level in enumerate(self.levels):
                beyond = (values - quantiles[None, None, ..., i]) * (1 if level >= 0.5 else -1)
                excess = xp.where(beyond > 0, beyond, 0)
                # Where values tie, either of the two counts may be the one that varies.
                both = [(beyond > 0).astype(real), (beyond >= 0).astype(real), excess]
                *counts, tail = (analysed(xp, _correlation, (x, used)) for x in both)
                found.append(xp.stack([xp.maximum(*counts), tail]))
            return list(xp.sqrt(1 + others * xp.stack(found, -1)))

        given = total.leaves, earlier["quantiles"].value
        by_leaf = list(map(factors, *fixed(given, xp)))

        def widened(old: Estimate, place: int) -> Estimate:
            pairs = zip(old.stderr, by_leaf, strict=True)
            return Estimate(old.value, [x * own[place] for x, own in pairs])

        return {
            "quantiles": widened(earlier["quantiles"], 0),
            "tails": widened(earlier["tails"], 1),
        }
