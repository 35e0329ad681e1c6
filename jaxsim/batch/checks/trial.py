"""Running a trial, which keeps every result and computes no statistic."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.findings import Kind, report
from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._core.tracing import traced, tracing
from ..arguments.derivatives import without_gradient
from ..arguments.options import Options
from ..arguments.sweep import Case, Sweep
from ..checkpoints.resuming import run
from ..running.job import Job, Totals
from ..statistics.chunk import Outcome, by_row
from ..statistics.moments import nan_if_marked
from ..statistics.report import Report
from ..stepping.pace import Pace, power_of_two

# A trial holds at most about this many numbers, and is left out if too few replicas would fit.
_ROOM, _FEWEST = 2**23, 8
# Beyond its least size, a trial has one replica for so many of the run's.
_SHARE = 64


class Sample(NamedTuple):
    """One leaf of a trial's results, with the axes [cases, replicas, the leaf's elements].

    A value is not `usable` if it is invalid, or if its replica has failed, is unfinished or was not
    selected. The `tangents` of a pathwise trial have a last axis for the elements of the parameter.
    """

    values: Any
    usable: Any
    tangents: Any = None


def _kept_as(dtype: np.dtype) -> np.dtype:
    return checks.float_dtype() if checks.is_float(dtype) else checks.int_dtype()


def _samples(outcome: Outcome, axes: int, xp: Any) -> list[Sample]:
    """Of an outcome whose replicas, and any cases, are the first `axes`."""
    given = [*map((outcome.flags or {}).get, ("unfinished", "bad clock")), outcome.failures]
    flags = [x.astype(bool) for x in given if x is not None]
    flags += [] if outcome.selected is None else [~outcome.selected]
    leaves, samples = jax.tree.leaves(outcome.values), []
    tangents = jax.tree.leaves(outcome.tangents) or [None] * len(leaves)
    for leaf, tangent in zip(leaves, tangents, strict=True):
        leaf = leaf.reshape(shape := (*leaf.shape[:axes], math.prod(leaf.shape[axes:])))
        usable = xp.isfinite(nan_if_marked(leaf.astype(checks.float_dtype()), leaf, xp))
        for flag in flags:
            usable &= ~flag[..., None]
        if tangent is not None:
            tangent = xp.moveaxis(tangent, 1, -1).reshape(*shape, tangent.shape[1])
            tangent = tangent.astype(checks.float_dtype())
        samples.append(Sample(leaf.astype(_kept_as(leaf.dtype)), usable, tangent))
    return samples


@pytree
class _Trial(Job):
    def measure(self, outcome: Outcome, first: Limbs, count: Any, xp: Any = jnp) -> Totals:
        axis = len(self.row_axis)
        samples = _samples(outcome, axis + 1, xp)
        return Totals({}, jax.tree.map(lambda x: x.swapaxes(0, axis), samples))


def over_count(x: Any, report: Report, xp: Any) -> Any:
    """`x`, divided by the number of replicas that the estimates of its row are made from."""
    if isinstance(count := report["count"], int):
        return x / float(count)
    return x / xp.maximum(by_row(count, x), 1).astype(x.dtype)


def less(a: Any, b: Any, xp: Any) -> Any:
    """a - b as floats. Integers are subtracted first, so that large ones keep their difference."""
    return (a - b).astype(np.float64 if xp is np else checks.float_dtype())


@pytree
class Trials:
    """For the `job` of a run of `count` replicas, with its `pace` and `options`."""

    job: Job
    count: int = static()
    pace: Pace = static()
    options: Options = static()

    @property
    def xp(self) -> Any:
        return jnp if tracing() else np

    @property
    def elements(self) -> int:
        return max(sum(leaf.size for leaf in self.job.shapes), 1)

    def by_row(self, x: Any) -> Any:
        """An array of the run's report, with the axes [rows, elements]."""
        return x.reshape(self.job.rows, x.size // self.job.rows)

    def most(self, cases: int) -> int:
        """How many sets of so many `cases` there is room for."""
        return _ROOM // (cases * self.elements * self.job.in_groups(_FEWEST))

    def replicas(self, least: int, cases: int) -> int:
        """How many replicas to run in so many `cases`: at `least` so many, if the run had them."""
        wanted = min(max(least, self.count // _SHARE), _ROOM // (cases * self.elements))
        return min(self.job.in_groups(power_of_two(wanted)), self.count)

    def at_rows(self, rows: np.ndarray) -> Case:
        """The values of the parameters in these `rows` of the run."""
        assert self.job.sweep is not None
        columns = (
            jax.tree.map(jnp.asarray, self.job.sweep.columns)
            if traced(rows)
            else self.job.sweep.columns
        )
        return {i: without_gradient(x)[rows] for i, x in columns.items()}

    def report(self, kind: Kind, text: str, wrong: Any, rows: np.ndarray, is_swept: bool) -> bool:
        """Report a finding if any is `wrong`, and say whether that has warned.

        Its first axis stands for these `rows`. A warning names the first, if the run `is_swept`.
        """
        wrong = wrong.any(tuple(range(1, wrong.ndim)))
        if traced(wrong):
            return report(kind, text, jnp.zeros(self.job.rows, bool).at[rows].max(wrong))
        found = rows[np.asarray(wrong)]
        text = f"in row {found[0]}, {text}" if is_swept and len(found) else text
        return report(kind, text, np.isin(np.arange(self.job.rows), found))

    def run(
        self, cases: Case, rows: np.ndarray, replicas: int, pathwise: tuple[int, ...] = ()
    ) -> list[Sample]:
        """The first `replicas` in each of the `cases`, on the random numbers of those `rows`."""
        job, sweep = self.job, None
        if job.sweep is not None:
            streams = None if job.sweep.streams is None else job.sweep.streams[rows]
            sweep = Sweep(cases, streams, {}, None, len(rows), False, pathwise)

        def example(leaf: jax.ShapeDtypeStruct) -> Sample:
            tangents = [(leaf.size, math.prod(cases[i].shape[1:])) for i in pathwise]
            return Sample(
                jax.ShapeDtypeStruct((leaf.size,), _kept_as(leaf.dtype)),
                jax.ShapeDtypeStruct((leaf.size,), bool),
                *(jax.ShapeDtypeStruct(shape, checks.float_dtype()) for shape in tangents),
            )

        shapes = list(map(example, job.shapes))
        trial = _Trial.giving(shapes, job.runner, (), method=job.method, keep=True, sweep=sweep)
        if traced(trial):
            trial = jax.tree.map(without_gradient, trial)
        # A trial may well leave the domain of the model, and such results are not used.
        with jax.debug_nans(False), jax.debug_infs(False):
            samples = run(trial, replicas, self.options, self.pace)[0].values
        return samples if sweep else jax.tree.map(lambda x: x[None], samples)
