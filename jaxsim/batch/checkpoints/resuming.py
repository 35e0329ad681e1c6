"""Runs a job: from Python when it can, and as a single round under a JAX transformation."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax

from ..._core import signals
from ..._core.resources import check_memory
from ..._core.tracing import tracing
from ..arguments.options import Options
from ..running.accumulator import Accumulator
from ..running.devices import spans_hosts
from ..running.job import Job, Totals
from ..running.progress_bar import bar
from ..running.rounds import run_traced
from ..running.schedule import Schedule, even_round
from ..running.tiling import tiling_for
from ..running.tolerance import StoppingRule
from ..stepping.pace import Pace
from .checkpoint import Checkpoint
from .identity import Identity


def _fill_in(accumulator: Accumulator, schedule: Schedule, names: set[str]) -> Iterator[None]:
    """Run the replicas that are done again, for the statistics that an older checkpoint lacks."""
    again = Accumulator(accumulator.job, accumulator.block_rows)
    for again.current, block in enumerate(accumulator.blocks):
        yield from schedule.run(again, block.done)
    for block, own in zip(accumulator.blocks, again.blocks, strict=True):
        block.totals.statistics.update({name: own.totals.statistics[name] for name in names})
    accumulator.changes += 1


def _advance(
    accumulator: Accumulator, schedule: Schedule, count: int, rule: StoppingRule | None, stop: int
) -> Iterator[None]:
    """Bring all the blocks to each count at which the run may end, and to `stop` on the way."""
    while True:
        counts = [block.done for block in accumulator.blocks]
        done, furthest = min(counts), max(counts)
        is_even = done == furthest
        if done == count or (rule and is_even and rule.stops_at(accumulator.whole().totals, done)):
            return
        end = max(min(rule.next_check(done), count), furthest) if rule else count
        end = stop if done < stop and furthest <= stop < end else end
        accumulator.reserve(end, count)
        for accumulator.current in range(len(counts)):
            if accumulator.done < end:
                yield from schedule.run(accumulator, end)


def _check_size(job: Job) -> None:
    """Refuse at once a job whose totals could not be held."""
    elements, size = sum(leaf.size for leaf in job.shapes), 4 if tracing() else 8
    what = f"a result of {job.rows:,} rows of" if job.rows > 1 else "a result of"
    what += f" {elements:,} elements"
    # Even the blank totals of one row take memory, so the least that is needed is checked first.
    check_memory(what, job.rows * elements * size * len(job.on_device[:1]) * 6)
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
    tiling = tiling_for(job, count, options, pace)
    if tracing():
        return run_traced(job, count, even_round(job, count, tiling).size, tiling), count

    if spans_hosts(options.mesh):
        job = jax.device_get(job)
    checkpoint = None
    if options.checkpoint is not None:
        assert identity is not None
        job = dataclasses.replace(job, samples=identity.samples)
        checkpoint = Checkpoint(options.checkpoint, job, count, identity, tiling)
    accumulator = Accumulator(job, tiling.rows)
    accumulator.reserve(0 if rule else count, count)
    schedule = Schedule(job, count, tiling, rule is not None, checkpoint is not None)
    with (
        checkpoint.keeping(accumulator) if checkpoint else contextlib.nullcontext(),
        bar(job.rows * count, accumulator.position, options.progress) as show,
    ):
        if checkpoint and checkpoint.lacking:
            for _ in _fill_in(accumulator, schedule, checkpoint.lacking):
                signals.stop_if_terminated()
            checkpoint.save(accumulator)
        stop = checkpoint.whole_passes if checkpoint else 0
        for _ in _advance(accumulator, schedule, count, rule, stop):
            signals.stop_if_terminated()
            show(accumulator.position)
            if checkpoint:
                checkpoint.save(accumulator)
    totals, done, _, rows = accumulator.whole()
    if rule:
        rule.warn_unless_met(totals, done)
    return totals._replace(values=accumulator.kept(rows, 0, done)), done
