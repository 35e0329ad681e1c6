"""The rows of a sweep, and the cases that must be run for them.

A *case* is one set of parameter values. Each row is a case. A central difference adds two for
each row and each element of the parameter, and row 0 is added where the rows are compared with it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution import control
from ._statistics.statistic import Outcome, Variants

# Arrays of `params` by their places in its flat list.
Case = dict[int, Any]
T = TypeVar("T")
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

    def _elements(self, place: int) -> int:
        return math.prod(self.columns[place].shape[1:])

    @property
    def cases_per_row(self) -> int:
        return 1 + 2 * sum(map(self._elements, self.ends))

    @property
    def work_per_row(self) -> int:
        """The cost of a row, in runs of the model."""
        return self.cases_per_row * (1 + sum(map(self._elements, self.pathwise)))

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
    def _case_count(self) -> int:
        return self.rows * self.cases_per_row + bool(self.baseline)

    @property
    def _at_once(self) -> int:
        """So many cases may be made at a time. Each has a copy of every column's row."""
        return max(_MOST_VALUES // max(sum(map(self._elements, self.columns)), 1), self.rows + 1)

    @property
    def can_pause(self) -> bool:
        """Paused replicas have no tangents, and need all their cases at once."""
        return not self.pathwise and self._case_count <= self._at_once

    def cases(self, numbers: Any = None) -> Cases:
        """The rows, then the rows for each end of each difference, and then the baseline.

        With `numbers`, it gives only those.
        """
        if numbers is None and not self.ends:
            values = self.columns
            if self.baseline:
                values = jax.tree.map(lambda *x: jnp.concatenate(x), values, self.baseline)
            return Cases(*jax.tree.map(jnp.asarray, (values, self.streams)))
        numbers = jnp.arange(self._case_count, dtype=jnp.int32) if numbers is None else numbers
        variants, rows = jnp.divmod(numbers, np.int32(self.rows))
        (values, streams), start = control.gather((self.columns, self.streams), rows), 1
        for place, ends in sorted(self.ends.items()):
            count, shape = self._elements(place), self.columns[place].shape[1:]
            for end in control.gather(ends, rows):
                moves = variants[:, None] - start == jnp.arange(count, dtype=jnp.int32)[None]
                values[place] = jnp.where(moves.reshape(len(rows), *shape), end, values[place])
                start += count
        if self.baseline:
            values = control.where_rows(variants == self.cases_per_row, self.baseline, values)
        return Cases(values, streams)

    def run(self, runner: Callable[[Cases], Outcome]) -> Outcome:
        """The outcome of all the cases, with the tangents of its values for `pathwise`."""
        if self._case_count <= self._at_once:
            return self._with_tangents(runner, self.cases())
        numbers = jnp.arange(self._case_count, dtype=jnp.int32)
        return _in_blocks(
            lambda x: self._with_tangents(runner, self.cases(x)), numbers, self._at_once
        )

    def _with_tangents(self, runner: Callable[[Cases], Outcome], cases: Cases) -> Outcome:
        def along(place: int, element: Array) -> tuple[Outcome, Any]:
            def values(column: Array) -> tuple[Any, Outcome]:
                outcome = runner(cases._replace(values=cases.values | {place: column}))
                return outcome.values, outcome

            column = cases.values[place]
            direction = jnp.arange(self._elements(place), dtype=jnp.int32) == element
            direction = direction.astype(column.dtype).reshape(column.shape[1:])
            tangent = jnp.broadcast_to(direction, column.shape)
            primal, tangents, outcome = jax.jvp(values, (column,), (tangent,), has_aux=True)
            return outcome, jax.tree.map(_zero_for_integers, primal, tangents)

        def tangent_of(place: int, element: Array) -> Any:
            return along(place, element)[1]

        outcome, tangents = None, {}
        for place in self.pathwise:
            elements = jnp.arange(self._elements(place), dtype=jnp.int32)
            if len(elements) <= (most := max(self._at_once // cases.length, 1)):
                outcome, found = jax.vmap(functools.partial(along, place), 0, (None, 0))(elements)
            else:
                outcome = runner(cases)
                found = _in_blocks(jax.vmap(functools.partial(tangent_of, place)), elements, most)
            tangents[place] = jax.tree.map(lambda x: x.swapaxes(0, 1), found)
        return runner(cases) if outcome is None else outcome._replace(tangents=tangents)

    def split(self, outcome: Outcome) -> tuple[Outcome, dict[int, Variants], Outcome | None]:
        """From the outcome of the cases: that of the rows, their variants, and that of row 0."""

        def part(start: int, count: int) -> Outcome:
            """`count` cases for each row, on a second axis."""
            cut = slice(start * self.rows, (start + count) * self.rows)
            return jax.tree.map(
                lambda x: x[cut].reshape(count, self.rows, *x.shape[1:]).swapaxes(0, 1), plain
            )

        plain, variants, start = outcome._replace(tangents=None), {}, 1
        for place, (upper, lower) in sorted(self.ends.items()):
            count = self._elements(place)
            width = (upper - lower).reshape(self.rows, count)
            variants[place] = Variants(part(start, count), part(start + count, count), width)
            start += 2 * count
        baseline = jax.tree.map(lambda x: x[-1 if self.baseline else 0], plain)
        own = jax.tree.map(lambda x: x[: self.rows], outcome)
        return own, variants, baseline if self.paired else None


def _in_blocks(function: Callable[[Array], T], numbers: Array, most: int) -> T:
    """`function(numbers)`, for at `most` so many at a time. Its results have them as first axis."""
    count = len(numbers)
    blocks = -(-count // most)
    padded = jnp.pad(numbers, (0, -count % blocks)).reshape(blocks, -1)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], jax.lax.map(function, padded))


def _zero_for_integers(primal: Array, tangent: Array) -> Array:
    return jnp.zeros(primal.shape, float) if tangent.dtype == jax.dtypes.float0 else tangent


def for_cases(runner: Any, cases: Cases) -> Any:
    """The runner of `replicate` or `simulate`, set to run its replicas in each of `cases`."""
    return dataclasses.replace(runner, replicas=dataclasses.replace(runner.replicas, cases=cases))
