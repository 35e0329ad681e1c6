"""What the engine runs: a runner that gives replicas, and the statistics wanted of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._core.tracing import tracing
from ..._execution import layout
from ..arguments.sweep import Sweep
from ..statistics.chunk import Chunk, Outcome
from ..statistics.groups import GROUP_SIZES
from ..statistics.report import Report
from ..statistics.selection import SELECTED
from ..statistics.statistic import (
    Mergeable,
    OnHost,
    Results,
    Shapes,
    Statistic,
    analysed,
    shapes_of,
)
from ..stepping.cases import by_rows, for_cases, run_cases

# A checkpoint's probe has this many replicas and steps, and about this many elements of each leaf.
PROBES, PROBE_STEPS, _PROBE_WIDTH = 16, 64, 256


class Totals(NamedTuple):
    """What is known of some replicas: each statistic's total by name, and their results if wanted.

    In a sweep, the rows are the first axis of the totals and the second of the results.
    """

    statistics: dict[str, Any]
    values: Any = None
    sample: Any = None
    # With the results and `where`, which replicas were selected.
    selected: Any = None

    def with_replicas(self, change: Callable[[Any], Any]) -> "Totals":
        """With a `change` to each array that has an axis of replicas."""
        values, selected = jax.tree.map(change, (self.values, self.selected))
        return self._replace(values=values, selected=selected)

    @property
    def results(self) -> Results:
        return Results(jax.tree.leaves(self.values), self.selected)


def sample_of(values: Array) -> Array:
    """Of the first few results in `values`, some elements spread evenly over each."""
    rows = values[:PROBES].reshape(len(values[:PROBES]), values[0].size)
    return rows[:, :: max(rows.shape[1] // _PROBE_WIDTH, 1)]


def _measure(given: tuple[Any, ...], axis: int, xp: Any) -> dict[str, Any]:
    statistics, outcome, first, count, baseline, variants = given
    shape = outcome.values[0].shape[: axis + 1]
    used = ran = xp.broadcast_to(xp.arange(shape[-1], dtype=np.int32) < count, shape)
    count = xp.broadcast_to(count, shape[:-1])
    if outcome.selected is not None:
        count = (used := ran & outcome.selected).sum(-1, dtype=np.int32)
    chunk = Chunk(outcome, used, count, first, ran, baseline, variants)
    return {statistic.name: statistic.measure(chunk) for statistic in statistics}


@pytree
class Job:
    """`runner(first, size, count)` gives `count` replicas from `first` on, padded to `size`.

    `shapes` and `structure` describe one replica's result. Both `size` and `count` are whole
    groups of the `method`. With `keep` the totals hold every result, and with `samples` a probe.
    With a `sweep`, each replica runs once in each of its cases.
    """

    runner: Any
    mergeable: tuple[Mergeable, ...]
    on_host: tuple[OnHost, ...]
    shapes: Shapes = static()
    structure: Any = static()
    method: str = static(default="plain")
    keep: bool = static(default=False)
    samples: bool = static(default=False)
    sweep: Sweep | None = None

    @classmethod
    def giving(cls, example: Any, runner: Any, statistics: Any, **options: Any) -> "Job":
        assert len({x.name for x in statistics}) == len(statistics), "names must differ"
        mergeable = tuple(x for x in statistics if isinstance(x, Mergeable))
        on_host = tuple(x for x in statistics if isinstance(x, OnHost))
        structure = jax.tree.structure(example)
        return cls(runner, mergeable, on_host, shapes_of(example), structure, **options)

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        return *self.mergeable, *self.on_host

    @property
    def example(self) -> Any:
        return self.structure.unflatten(self.shapes)

    @property
    def leaf_names(self) -> list[str]:
        """What a message calls each leaf of the result."""
        paths = (at for at, _ in jax.tree.leaves_with_path(self.example))
        return [f"the result{jax.tree_util.keystr(at)}" for at in paths]

    @property
    def group(self) -> int:
        return GROUP_SIZES[self.method]

    @property
    def rows(self) -> int:
        return 1 if self.sweep is None else self.sweep.rows

    @property
    def row_axis(self) -> tuple[int, ...]:
        """What the sweep adds to the shape of a result."""
        return () if self.sweep is None else (self.sweep.rows,)

    def in_groups(self, size: int) -> int:
        """`size`, rounded up to whole groups."""
        return size + -size % self.group

    def for_rows(self, rows: Any) -> "Job":
        assert self.sweep is not None
        return dataclasses.replace(self, sweep=self.sweep.take(rows))

    def runner_for_cases(self) -> Any:
        return self.runner if self.sweep is None else for_cases(self.runner, self.sweep.cases())

    def run(self, first: Limbs, size: int, count: Array) -> Outcome:
        if self.sweep is None:
            return self.runner(first, size, count)
        return run_cases(
            self.sweep, lambda cases: for_cases(self.runner, cases)(first, size, count)
        )

    def _for_each_row(self, totals: Any) -> Totals:
        shape = self.row_axis
        return Totals(jax.tree.map(lambda x: np.broadcast_to(x, shape + x.shape), totals))

    def empty(self, real: np.dtype, integer: np.dtype) -> Totals:
        return self._for_each_row({x.name: x.empty(real, integer) for x in self.mergeable})

    def blank(self, count: int) -> Totals:
        """Read-only arrays with the shapes of the host's totals after `count` replicas."""
        return self._for_each_row({x.name: x.blank(count) for x in self.statistics})

    def measure(self, outcome: Outcome, first: Limbs, count: Any, xp: Any = jnp) -> Totals:
        """The totals of the `count` replicas from `first` on, which `outcome` begins with."""
        gives_values, variants, baseline = self.keep or bool(self.on_host), None, None
        if xp is jnp and (
            sum(x.reads_all for x in self.mergeable) > 1 or self.sweep or gives_values
        ):
            # XLA would otherwise repeat the runner's last steps for each statistic.
            outcome = layout.materialize(lambda: outcome)
        outcome = outcome._replace(values=jax.tree.leaves(outcome.values))
        if self.sweep is not None:
            outcome, variants, baseline = by_rows(self.sweep, outcome)
        given = self.mergeable, outcome, first, count, baseline, variants
        totals = Totals(analysed(xp, _measure, given, len(self.row_axis)))
        if self.samples:
            row = (0,) * len(self.row_axis)
            totals = totals._replace(sample=[sample_of(x[row]) for x in outcome.values])
        if gives_values:
            totals = totals._replace(values=outcome.values, selected=outcome.selected)
        return totals.with_replicas(lambda x: x.swapaxes(0, len(self.row_axis)))

    def without_statistics(self) -> "Job":
        """All that the model's own programs depend on."""
        return Job(self.runner, (), (), (), None, self.method, sweep=self.sweep)

    def merge(self, old: Totals, new: Totals, share: Any, xp: Any) -> Totals:
        """The device's statistics of two sets of replicas, of which `new` has this share."""
        a, b = old.statistics, new.statistics
        if SELECTED in a:
            real = np.float64 if xp is np else checks.float_dtype()
            share = b[SELECTED].astype(real) / xp.maximum(a[SELECTED] + b[SELECTED], 1).astype(real)
        return Totals({x.name: x.merge(a[x.name], b[x.name], share, xp) for x in self.mergeable})

    def report(
        self, totals: Totals, replicas: int, wanted: Callable[[Statistic], bool] = lambda _: True
    ) -> Report:
        """What the `wanted` statistics find.

        It also has the "replicas", the "count" of those used, and the "names" of the leaves.
        """
        count, xp = totals.statistics.get(SELECTED, replicas), jnp if tracing() else np
        report: Report = {"replicas": replicas, "count": count, "names": self.leaf_names}
        with np.errstate(all="ignore"):
            for statistic in filter(wanted, self.statistics):
                report |= statistic.report(totals.statistics[statistic.name], count, report, xp)
        return report
