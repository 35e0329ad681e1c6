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
    """

    columns: Case
    streams: Any
    ends: dict[int, tuple[Any, Any]]
    baseline: Case | None
    rows: int = static()
    paired: bool = static()
    pathwise: tuple[int, ...] = static()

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
        """For each column, the rows in which it is not the same as in row 0."""
        masks = {place: x != x[:1] for place, x in self.columns.items()}
        flat = {i: x.reshape(self.rows, x.size // self.rows).any(1) for i, x in masks.items()}
        return {place: x if traced(x) else np.asarray(x) for place, x in flat.items()}

    def take(self, rows: Any) -> "Sweep":
        """The sweep of these `rows`, which may be traced."""
        arrays: Any = self.columns, self.streams, self.ends
        if not isinstance(rows, np.ndarray):
            arrays = jax.tree.map(jnp.asarray, arrays)
        columns, streams, ends = jax.tree.map(lambda x: x[rows], arrays)
        baseline = self.baseline
        if self.paired and baseline is None:
            baseline = jax.tree.map(lambda x: x[:1], self.columns)
        return Sweep(columns, streams, ends, baseline, len(rows), self.paired, self.pathwise)

    @property
    def case_count(self) -> int:
        return self.rows * self.cases_per_row + bool(self.baseline)

    @property
    def at_once(self) -> int:
        """So many cases may be made at a time. Each has a copy of every column's row."""
        return max(_MOST_VALUES // max(sum(map(self.elements, self.columns)), 1), self.rows + 1)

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
            values = self.columns
            if self.baseline:
                values = jax.tree.map(lambda *x: xp.concatenate(x), values, self.baseline)
            return Cases(*jax.tree.map(xp.asarray, (values, self.streams)))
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
            values[place] = xp.where(is_baseline, first, values[place])
        return Cases(values, streams)


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` of the numbers below `count`, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
