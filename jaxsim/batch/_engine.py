"""Runs a job's replicas: from Python when it can, and in a single round under jit."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from .._core import checks
from .._core.tracing import tracing
from ._checkpoint import Checkpoint
from ._identity import Identity
from ._job import Job, Totals
from ._pace import Pace
from ._progress import bar
from ._rounds import Round, devices, in_one_round, in_rounds, spans_hosts
from ._slices import Slicer
from ._tally import Tally
from ._tolerance import Goal

FilePath = str | os.PathLike[str]
_MAX_ROUND = 2**30


class Options(NamedTuple):
    """How to run, which has no effect on what a replica gives."""

    chunk: int | None
    mesh: Mesh | None
    progress: bool
    checkpoint: Path | None


def options(chunk: Any, mesh: Any, progress: Any, checkpoint: Any) -> Options:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    if chunk is not None:
        chunk = checks.integer("chunk", chunk, 1, _MAX_ROUND // devices(mesh))
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {checkpoint!r}")
    if (checks.flag("progress", progress) or checkpoint is not None) and tracing():
        raise ValueError("progress and checkpoint work only outside jit, vmap and grad")
    return Options(chunk, mesh, progress, None if checkpoint is None else Path(checkpoint))


def run(
    job: Job, count: int, how: Options, pace: Pace, identity: Identity, goal: Goal | None = None
) -> tuple[Totals, int]:
    """The totals of `count` replicas, or of fewer that meet `goal`, and how many they are."""
    if tracing():
        return in_one_round(job, count, _rounds(job, count, how, pace)), count

    saver = None
    if how.checkpoint is not None:
        job = dataclasses.replace(job, samples=identity.by_results)
        saver = Checkpoint(how.checkpoint, job, count, identity, spans_hosts(how.mesh))
    if spans_hosts(how.mesh):
        job = jax.device_get(job)
    tally = Tally(job)
    tally.reserve(0 if goal else count, count)
    runner = _runner(job, count, how, pace, goal is not None)
    with (
        saver.keeping(tally) if saver else contextlib.nullcontext(),
        bar(count, tally.position, how.progress) as show,
    ):
        while tally.done < count and not (goal and goal.stops_at(*tally.progress[:2])):
            end = min(goal.next_check(tally.done), count) if goal else count
            tally.reserve(end, count)
            for _ in runner(tally, end):
                show(tally.position)
                if saver:
                    saver.save(tally)
    totals, done, _ = tally.progress
    if goal:
        goal.warn_unless_met(totals, done)
    return totals._replace(values=tally.kept(done)), done


def _runner(
    job: Job, count: int, how: Options, pace: Pace, stopping: bool
) -> Callable[[Tally, int], Iterator[None]]:
    """A function that brings a tally to a count, with pauses."""
    usual = brief = _rounds(job, count, how, pace)
    if stopping and how.chunk is None:
        # Checks come at multiples of powers of two, which rounds of such widths fit.
        usual = Round(job.in_groups(pace.chunk), 1 << pace.turns.bit_length() - 1, how.mesh)
        brief = Round(job.in_groups(min(pace.brief or pace.chunk, brief.size)), 1, how.mesh)

    @functools.cache
    def slicer(size: int) -> Slicer:
        return Slicer(job, Round(size, 1, how.mesh), pace.slice or 1, how.checkpoint is not None)

    def rounds(tally: Tally, end: int) -> Iterator[None]:
        # A checkpoint may hold replicas under way, though this run would not have paused them.
        flying = sum(len(flight.at) for flight in tally.progress.flights)
        if (sliced := end if pace.slice else min(tally.done + flying, end)) > tally.done:
            size = usual.size if end - tally.done >= usual.width else brief.size
            yield from slicer(size).run(tally, sliced)
        if usual != brief:
            yield from in_rounds(job, tally, end - (end - tally.done) % usual.width, usual)
        yield from in_rounds(job, tally, end, brief)

    return rounds


def _rounds(job: Job, count: int, how: Options, pace: Pace) -> Round:
    share = -(-count // devices(how.mesh))
    if how.chunk is not None:
        return Round(job.in_groups(min(how.chunk, share)), 1, how.mesh)
    # Equal rounds and chunks, so that the last is not mostly padding.
    chunks = -(-share // pace.chunk)
    rounds = -(-chunks // pace.turns)
    turns = -(-chunks // rounds)
    size = -(-share // (rounds * turns))
    # Four significant bits, so that similar counts share a compiled program.
    step = 1 << max(size.bit_length() - 4, 0)
    return Round(job.in_groups(-(-size // step) * step), turns, how.mesh)
