"""Taking a job to its end: from any checkpoint, until any tolerance, or in one trace under jit."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax

from ..._core.resources import check_memory
from ..._core.tracing import tracing
from ..arguments.options import Options
from ..running.devices import spans_hosts
from ..running.job import Job, Totals
from ..running.progress_bar import bar
from ..running.rounds import run_traced
from ..running.run import Run
from ..running.tiling import tiling_for
from ..running.tolerance import StoppingRule
from ..stepping.pace import Pace
from .checkpoint import Checkpoint
from .identity import Identity


def _fill_in(own: Run, names: set[str]) -> None:
    """Run the replicas that are done again, for the statistics that an older checkpoint lacks."""
    again = Run(
        own.job, own.most, own.options._replace(progress=False), own.pace, own.may_stop_early
    )
    blocks = own.accumulator.blocks
    for count in sorted({block.done for block in blocks}):
        again.extend(count)
        for block, found in zip(blocks, again.accumulator.blocks, strict=True):
            if block.done == count:
                block.totals.statistics.update({x: found.totals.statistics[x] for x in names})
    own.accumulator.changes += 1


def _counts_to_reach(own: Run, rule: StoppingRule | None, stop: int) -> Iterator[int]:
    """Each count at which the run may end, and `stop` on the way."""
    accumulator = own.accumulator
    while True:
        counts = [block.done for block in accumulator.blocks]
        done, furthest = min(counts), max(counts)
        is_even = done == furthest
        if done == own.most or (
            rule and is_even and rule.stops_at(accumulator.whole().totals, done)
        ):
            return
        end = max(min(rule.next_check(done), own.most), furthest) if rule else own.most
        yield stop if done < stop and furthest <= stop < end else end


def _check_size(job: Job) -> None:
    """Refuse at once a job whose totals could not be held."""
    elements, size = sum(leaf.size for leaf in job.shapes), 4 if tracing() else 8
    what = f"a result of {job.rows:,} rows of" if job.rows > 1 else "a result of"
    what += f" {elements:,} elements"
    # Even the blank totals of one row take memory, so the least that is needed is checked first.
    check_memory(what, job.rows * elements * size * len(job.mergeable[:1]) * 6)
    check_memory(what, size * sum(x.size for x in jax.tree.leaves(job.blank(0))))


def run(
    job: Job,
    count: int,
    options: Options,
    pace: Pace,
    identity: Identity | None = None,
    rule: StoppingRule | None = None,
) -> tuple[Totals, int]:
    """The totals of `count` replicas, or of fewer that satisfy `rule`, and how many they are.

    In a sweep, the kept results have the rows on their first axis.
    """
    _check_size(job)
    if job.on_host:  # a round then sends all its results to the host, so it is kept small
        pace = pace._replace(chunks=min(pace.chunks, 8))
    if tracing():
        return run_traced(job, count, tiling_for(job, count, options, pace)), count
    if spans_hosts(options.mesh):
        job = jax.device_get(job)
    if options.checkpoint and identity:
        job = dataclasses.replace(job, samples=identity.samples)
    own, checkpoint = Run(job, count, options, pace, rule is not None), None
    accumulator = own.accumulator
    accumulator.reserve(0 if rule else count, count)
    if options.checkpoint and identity:
        checkpoint = Checkpoint(options.checkpoint, own, identity)
    with (
        checkpoint.keeping(accumulator) if checkpoint else contextlib.nullcontext(),
        bar(job.rows * count, accumulator.position, options.progress) as show,
    ):

        def on_progress() -> None:
            show(accumulator.position)
            if checkpoint:
                checkpoint.save(accumulator)

        if checkpoint and checkpoint.lacking:
            _fill_in(own, checkpoint.lacking)
            on_progress()
        for end in _counts_to_reach(own, rule, checkpoint.whole_passes if checkpoint else 0):
            own.extend(end, on_progress)
    totals, done = own.totals()
    if rule:
        rule.warn_unless_met(totals, done)
    return totals, done
