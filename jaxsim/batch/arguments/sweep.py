"""The rows of a sweep, and the cases that must be run for them.

A *case* is one set of parameter values. Each row is a case. A central difference adds two for
each row and each element of the parameter, and row 0 is added where the rows are compared with it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.pytree import pytree, static
from ..._core.tracing import traced
from ..._execution import control

# Arrays of `params` by their places in its flat list.
Case = dict[int, Any]
# The cases of a large parameter's derivative would fill memory as the square of its size, so only
# about this many of their values exist at a time.
_MOST_VALUES = 2**22


def row_key(length: int) -> int:
    """Where a case holds the replica's row in a table of this `length`. No parameter is there."""
    return -length


def with_case(params: list[Any], case: Case) -> list[Any]:
    return [case.get(place, array) for place, array in enumerate(params)]


class Cases(NamedTuple):
    """Cases on the first axis. `streams` has each one's stream, unless all use the same numbers."""

    values: Case
    streams: Array | None

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self)[0])


@pytree
class Sweep:
    """Each array has the rows on its first axis, and each dict is keyed as a `Case` is.

    `ends` has the upper and lower values for central differences. If the rows are `paired` and row
    0 of the whole sweep is not the first here, `baseline` has its values.

    If only some rows share their numbers, each is compared with its own one of the `partners`. That
    is the number of a row, or past the rows that of one in `baseline`. If those that share
    `are_adjacent`, a block of rows needs only one more in its baseline.
    """

    columns: Case
    streams: Any
    ends: dict[int, tuple[Any, Any]]
    baseline: Case | None
    rows: int = static()
    paired: bool = static()
    pathwise: tuple[int, ...] = static()
    partners: Any = None
    are_adjacent: bool = static(default=True)

    def of_partners(self, x: Any) -> Any:
        """For each row of a whole sweep, the row of `x` that it is compared with."""
        return (
            x[:1]
            if self.partners is None
            else (jnp.asarray(x) if traced(self.partners) else x)[self.partners]
        )

    @property
    def partner_name(self) -> str:
        return "row 0" if self.partners is None else "the first row with the same numbers"

    def elements(self, place: int) -> int:
        return math.prod(self.columns[place].shape[1:])

    @property
    def cases_per_row(self) -> int:
        return 1 + 2 * sum(map(self.elements, self.ends))

    @property
    def work_per_row(self) -> int:
        """The cost of a row, in runs of the model."""
        return self.cases_per_row * (1 + sum(map(self.elements, self.pathwise)))

    @property
    def is_on_host(self) -> bool:
        """Whether its arrays are NumPy's, as they are unless they are traced or hold keys."""
        return all(isinstance(x, np.ndarray) for x in jax.tree.leaves(self))

    def differing(self) -> dict[int, Any]:
        """For each column, the rows in which it is not the same as in their partners."""
        masks = {place: x != self.of_partners(x) for place, x in self.columns.items()}
        flat = {i: x.reshape(self.rows, x.size // self.rows).any(1) for i, x in masks.items()}
        return {place: x if traced(x) else np.asarray(x) for place, x in flat.items()}

    def take(self, rows: Any) -> "Sweep":
        """The sweep of these consecutive `rows`, which may be traced and may repeat the last."""
        xp: Any = np if isinstance(rows, np.ndarray) and not traced(self) else jnp
        arrays: Any = self.columns, self.streams, self.ends, self.partners
        if not isinstance(rows, np.ndarray):
            arrays = jax.tree.map(jnp.asarray, arrays)
        columns, streams, ends, partners = jax.tree.map(lambda x: x[rows], arrays)
        baseline, count = self.baseline, len(rows)
        if partners is not None:
            outside = partners[:1] if self.are_adjacent else partners
            baseline = jax.tree.map(lambda x: x[outside], self._with_baseline(xp))
            inside = xp.where(partners == partners[0], count, partners - rows[0].astype(np.int32))
            partners = (inside if self.are_adjacent else count + xp.arange(count)).astype(np.int32)
        elif self.paired and baseline is None:
            baseline = jax.tree.map(lambda x: x[:1], self.columns)
        fixed = count, self.paired, self.pathwise
        return Sweep(columns, streams, ends, baseline, *fixed, partners, self.are_adjacent)

    def _with_baseline(self, xp: Any) -> Case:
        parts = [self.columns, *filter(None, [self.baseline])]
        return jax.tree.map(lambda *x: (xp if self.is_on_host else jnp).concatenate(x), *parts)

    @property
    def baseline_rows(self) -> int:
        return len(jax.tree.leaves(self.baseline)[0]) if self.baseline else 0

    @property
    def case_count(self) -> int:
        return self.rows * self.cases_per_row + self.baseline_rows

    @property
    def at_once(self) -> int:
        """So many cases may be made at a time. Each has a copy of every column's row."""
        return max(
            _MOST_VALUES // max(sum(map(self.elements, self.columns)), 1),
            self.rows + max(self.baseline_rows, 1),
        )

    @property
    def can_pause(self) -> bool:
        """Paused replicas have no tangents, and need all their cases at once."""
        return not self.pathwise and self.case_count <= self.at_once

    def cases(self, numbers: Any = None) -> Cases:
        """The rows, then the rows for each end of each difference, and then the baseline.

        With `numbers`, it gives only those.
        """
        is_known = self.is_on_host and not isinstance(numbers, Array)
        xp: Any = np if is_known else jnp
        if numbers is None and not self.ends:
            values, streams = (
                self._with_baseline(xp) if self.baseline else self.columns,
                self.streams,
            )
            if self.baseline and streams is not None:
                streams = xp.concatenate([streams, streams[: self.baseline_rows]])
            return Cases(*jax.tree.map(xp.asarray, (values, streams)))
        numbers = xp.arange(self.case_count, dtype=np.int32) if numbers is None else numbers
        variants, rows = xp.divmod(numbers, np.int32(self.rows))

        def of_rows(tree: Any) -> Any:
            return jax.tree.map(lambda x: x[rows], tree) if is_known else control.gather(tree, rows)

        (values, streams), start = of_rows((self.columns, self.streams)), 1
        for place, ends in sorted(self.ends.items()):
            count, shape = self.elements(place), self.columns[place].shape[1:]
            for end in of_rows(ends):
                moves = variants[:, None] - start == xp.arange(count, dtype=np.int32)[None]
                values[place] = xp.where(moves.reshape(len(rows), *shape), end, values[place])
                start += count
        for place, first in (self.baseline or {}).items():
            is_baseline = (variants == self.cases_per_row).reshape(-1, *(1,) * (first.ndim - 1))
            first = of_rows(first) if len(first) > 1 else first
            values[place] = xp.where(is_baseline, first, values[place])
        return Cases(values, streams)


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` of the numbers below `count`, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
