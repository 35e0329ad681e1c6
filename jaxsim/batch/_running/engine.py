"""Runs a job: from Python when it can, and as a single round under a JAX transformation."""

import contextlib
import dataclasses

import jax

from ..._core import signals
from ..._core.tracing import tracing
from .._checkpoints.checkpoint import Checkpoint
from .._checkpoints.identity import Identity
from .._job import Job, Totals
from .._statistics.tolerance import StoppingRule
from .accumulator import Accumulator
from .devices import spans_hosts
from .options import Options
from .pace import Pace
from .progress_bar import bar
from .rounds import run_traced
from .schedule import Schedule, even_round


def run(
    job: Job,
    count: int,
    options: Options,
    pace: Pace,
    identity: Identity,
    rule: StoppingRule | None = None,
) -> tuple[Totals, int]:
    """The totals of `count` replicas, or of fewer that satisfy `rule`, and how many they are."""
    if tracing():
        size = even_round(job, count, options, pace).size
        return run_traced(job, count, size, options.mesh), count

    if spans_hosts(options.mesh):
        job = jax.device_get(job)
    checkpoint = None
    if options.checkpoint is not None:
        job = dataclasses.replace(job, samples=identity.samples)
        checkpoint = Checkpoint(options.checkpoint, job, count, identity, options.mesh)
    accumulator = Accumulator(job)
    accumulator.reserve(0 if rule else count, count)
    schedule = Schedule(job, count, options, pace, rule is not None)
    with (
        checkpoint.keeping(accumulator) if checkpoint else contextlib.nullcontext(),
        bar(count, accumulator.position, options.progress) as show,
    ):
        while accumulator.done < count and not (rule and rule.stops_at(*accumulator.progress[:2])):
            end = min(rule.next_check(accumulator.done), count) if rule else count
            accumulator.reserve(end, count)
            for _ in schedule.run(accumulator, end):
                signals.stop_if_terminated()
                show(accumulator.position)
                if checkpoint:
                    checkpoint.save(accumulator)
    totals, done, _ = accumulator.progress
    if rule:
        rule.warn_unless_met(totals, done)
    return totals._replace(values=accumulator.kept(done)), done
