"""What the engine runs: a runner that gives replicas, and the statistics wanted of them."""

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
from ._statistics.statistic import Chunk, Report, Shapes, Statistic

# A checkpoint's probe has this many replicas and steps, and about this many elements of each leaf.
PROBES, PROBE_STEPS, _PROBE_WIDTH = 16, 64, 256


class Outcome(NamedTuple):
    """What a runner gives for some replicas, which lie on the first axis of each array."""

    values: Any
    # Which replicas ran out of steps, if they can.
    unfinished: Array | None = None
    # The bits of `_programs.failures`, if a draw can fail.
    failures: Array | None = None


class Totals(NamedTuple):
    """What is known of some replicas: a total for each statistic, and results that are kept."""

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
    """

    runner: Callable[[Limbs, int, Array], Outcome]
    statistics: tuple[Statistic, ...]
    shapes: Shapes = static()
    structure: Any = static()
    method: str = static(default="plain")
    keep: bool = static(default=False)
    samples: bool = static(default=False)

    @classmethod
    def giving(cls, example: Any, runner: Any, statistics: Any, **options: Any) -> "Job":
        structure = jax.tree.structure(example)
        return cls(runner, tuple(statistics), shapes_of(example), structure, **options)

    @property
    def example(self) -> Any:
        return self.structure.unflatten(self.shapes)

    @property
    def group(self) -> int:
        return GROUP_SIZES[self.method]

    def in_groups(self, size: int) -> int:
        """`size`, rounded up to whole groups."""
        return size + -size % self.group

    def empty(self, real: Any, integer: Any) -> Totals:
        return Totals(tuple(x.empty(np.dtype(real), np.dtype(integer)) for x in self.statistics))

    def measure(self, outcome: Outcome, first: Limbs, count: Array) -> Totals:
        """The totals of the `count` replicas from `first` on, which `outcome` begins with."""
        if sum(x.entry == "totals" for x in self.statistics) > 1:
            # XLA would otherwise repeat the runner's last steps for each statistic.
            outcome = layout.materialize(lambda: outcome)
        leaves = jax.tree.leaves(outcome.values)
        used = jnp.arange(len(leaves[0]), dtype=jnp.int32) < count
        chunk = Chunk(leaves, outcome.unfinished, outcome.failures, used, count, first)
        kept = outcome.values if self.keep else None
        sample = jax.tree.map(sample_of, outcome.values) if self.samples else None
        return Totals(_measure(self.statistics, chunk), kept, sample)

    def merge(self, old: Totals, new: Totals, share: Any, xp: Any) -> Totals:
        """The statistics of two sets of replicas, of which `new` has this share."""
        triples = zip(self.statistics, old.statistics, new.statistics, strict=True)
        return Totals(tuple(statistic.merge(a, b, share, xp) for statistic, a, b in triples))

    def report(self, totals: Totals, count: int) -> Report:
        report: Report = {}
        with np.errstate(all="ignore"):
            for statistic, total in zip(self.statistics, totals.statistics, strict=True):
                report |= statistic.report(total, count, report, jnp if tracing() else np)
        return report
