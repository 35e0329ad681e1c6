"""What the engine runs: a runner that gives replicas, and the statistics wanted of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import tracing
from .._execution import layout
from .._execution.compiling import compiled
from ._statistics.groups import GROUP_SIZES
from ._statistics.statistic import Chunk, Outcome, Report, Shapes, Statistic
from ._sweep import Sweep, for_cases

# A checkpoint's probe has this many replicas and steps, and about this many elements of each leaf.
PROBES, PROBE_STEPS, _PROBE_WIDTH = 16, 64, 256


class Totals(NamedTuple):
    """What is known of some replicas: a total for each statistic, and results that are kept.

    In a sweep, the rows are the first axis of the totals and the second of the results.
    """

    statistics: tuple[Any, ...]
    values: Any = None
    sample: Any = None


def sample_of(values: Array) -> Array:
    """Of the first few results in `values`, some elements spread evenly over each."""
    rows = values[:PROBES].reshape(len(values[:PROBES]), values[0].size)
    return rows[:, :: max(rows.shape[1] // _PROBE_WIDTH, 1)]


def shapes_of(example: Any) -> Shapes:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(example))


@compiled()
def _measure(statistics: tuple[Statistic, ...], chunk: Chunk) -> tuple[Any, ...]:
    return tuple(statistic.measure(chunk) for statistic in statistics)


@pytree
class Job:
    """`runner(first, size, count)` gives `count` replicas from `first` on, padded to `size`.

    `shapes` and `structure` describe one replica's result. Both `size` and `count` are whole
    groups of the `method`. With `keep` the totals hold every result, and with `samples` a probe.
    With a `sweep`, each replica runs once in each of its cases.
    """

    runner: Callable[[Limbs, int, Array], Outcome]
    statistics: tuple[Statistic, ...]
    shapes: Shapes = static()
    structure: Any = static()
    method: str = static(default="plain")
    keep: bool = static(default=False)
    samples: bool = static(default=False)
    sweep: Sweep | None = None

    @classmethod
    def giving(cls, example: Any, runner: Any, statistics: Any, **options: Any) -> "Job":
        structure = jax.tree.structure(example)
        return cls(runner, tuple(statistics), shapes_of(example), structure, **options)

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
        return self.sweep.run(lambda cases: for_cases(self.runner, cases)(first, size, count))

    def _for_each_row(self, totals: Any) -> Totals:
        shape = self.row_axis
        return Totals(jax.tree.map(lambda x: np.broadcast_to(x, shape + x.shape), tuple(totals)))

    def empty(self, real: np.dtype, integer: np.dtype) -> Totals:
        return self._for_each_row(x.empty(real, integer) for x in self.statistics)

    def blank(self, count: int) -> Totals:
        """Read-only arrays with the shapes of the host's totals after `count` replicas."""
        return self._for_each_row(x.blank(count) for x in self.statistics)

    def measure(self, outcome: Outcome, first: Limbs, count: Array) -> Totals:
        """The totals of the `count` replicas from `first` on, which `outcome` begins with."""
        gives_values = self.keep or any(x.reads_values for x in self.statistics)
        if sum(x.entry == "totals" for x in self.statistics) > 1 or self.sweep or gives_values:
            # XLA would otherwise repeat the runner's last steps for each statistic.
            outcome = layout.materialize(lambda: outcome)
        size = jax.tree.leaves(outcome.values)[0].shape[len(self.row_axis)]
        used = jnp.arange(size, dtype=jnp.int32) < count
        if self.sweep is None:
            totals = _measure(self.statistics, Chunk(outcome, used, count, first))
            sample = jax.tree.map(sample_of, outcome.values) if self.samples else None
            return Totals(totals, outcome.values if gives_values else None, sample)

        def of_row(own: Outcome, variants: Any) -> Any:
            return _measure(self.statistics, Chunk(own, used, count, first, baseline, variants))

        rows, variants, baseline = self.sweep.split(outcome)
        values = jax.tree.map(lambda x: x.swapaxes(0, 1), rows.values) if gives_values else None
        return Totals(jax.vmap(of_row)(rows, variants), values)

    def merge(self, old: Totals, new: Totals, share: Any, xp: Any) -> Totals:
        """The statistics of two sets of replicas, of which `new` has this share."""
        triples = zip(self.statistics, old.statistics, new.statistics, strict=True)
        return Totals(tuple(statistic.merge(a, b, share, xp) for statistic, a, b in triples))

    def report(self, totals: Totals, count: int, entries: tuple[str, ...] | None = None) -> Report:
        """The results of all the statistics, or of those that are saved under these `entries`."""
        report: Report = {}
        with np.errstate(all="ignore"):
            for statistic, total in zip(self.statistics, totals.statistics, strict=True):
                if entries is None or statistic.entry in entries:
                    report |= statistic.report(total, count, report, jnp if tracing() else np)
        return report
