"""How far a run has come: totals on the host in float64, and the replicas that are under way."""

import itertools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import checks
from ..._core.resources import check_memory
from .job import Job, Totals


class PausedChunk(NamedTuple):
    """Consecutive replicas that began together. They lie `at` these places in each of `leaves`."""

    leaves: list[Any]
    at: np.ndarray
    # In replicas: two that are each half done count as one.
    work_done: float = 0.0

    def arrays(self) -> list[np.ndarray]:
        return [np.asarray(leaf)[self.at] for leaf in self.leaves]

    def part(self, start: int, count: int) -> "PausedChunk":
        at = self.at[start : start + count]
        return PausedChunk(self.leaves, at, self.work_done * len(at) / len(self.at))


class Progress(NamedTuple):
    """Of some `rows`. It is replaced atomically, so that an interrupt leaves it consistent.

    The `paused` replicas follow those that are `done`.
    """

    totals: Totals
    done: int = 0
    paused: tuple[PausedChunk, ...] = ()
    rows: range = range(1)

    @property
    def work_done(self) -> float:
        return len(self.rows) * (self.done + sum(chunk.work_done for chunk in self.paused))


def _without_first(paused: tuple[PausedChunk, ...], count: int) -> tuple[PausedChunk, ...]:
    while paused and count >= len(paused[0].at):
        count, paused = count - len(paused[0].at), paused[1:]
    if not (paused and count):
        return paused
    return paused[0].part(count, len(paused[0].at)), *paused[1:]


def in_stretches(
    progress: Progress, start: int, stop: int
) -> Iterator[tuple[int, int, PausedChunk | None]]:
    """The replicas from `start` to `stop`, cut into those of each paused chunk and the rest."""
    for chunk in _without_first(progress.paused, start - progress.done):
        if count := min(len(chunk.at), stop - start):
            yield start, (start := start + count), chunk.part(0, count)
    if start < stop:
        yield start, stop, None


def _widened(x: np.ndarray) -> np.ndarray:
    is_count = x.dtype.kind == "i"
    return np.asarray(x, np.float64 if checks.is_float(x.dtype) else np.int64 if is_count else None)


def joined(blocks: list[Progress]) -> Progress:
    """Consecutive blocks that have come equally far, as one."""
    if len(blocks) == 1:
        return blocks[0]
    totals = jax.tree.map(lambda *parts: np.concatenate(parts), *(x.totals for x in blocks))
    return Progress(totals, blocks[0].done, (), range(blocks[0].rows.start, blocks[-1].rows.stop))


class Accumulator:
    """Merges the devices' totals in the order of their replicas, and stores the kept results.

    Each block of a sweep has its own `Progress`, and the `current` one takes in what comes. A job
    without a sweep is one block.
    """

    def __init__(self, job: Job, block_rows: int) -> None:
        self.job, self.block_rows = job, block_rows
        self.values: Any = None
        # A few of the first results, by which a checkpoint can recognise the function.
        self.sample: Any = None
        self.changes = self._room = 0
        self.restore([Progress(job.blank(0), rows=range(job.rows))])

    def restore(self, parts: list[Progress]) -> None:
        """Go on from the progress of these consecutive sets of rows."""
        self.blocks, self.current = [], 0
        for part in parts:
            for start in range(0, len(part.rows), self.block_rows):
                cut, totals = slice(start, start + self.block_rows), part.totals
                if len(part.rows) > self.block_rows:
                    totals = jax.tree.map(operator.itemgetter(cut), totals)
                self.blocks.append(part._replace(totals=totals, rows=part.rows[cut]))
        self.position = sum(block.work_done for block in self.blocks)

    def parts(self) -> list[Progress]:
        """The blocks, with neighbours joined where they have come equally far."""
        runs = itertools.groupby(self.blocks, lambda x: (x.done, x.paused and x.rows.start + 1))
        return [joined(list(blocks)) for _, blocks in runs]

    def whole(self) -> Progress:
        """The progress of all the rows, which must have come equally far."""
        return joined(self.blocks)

    @property
    def progress(self) -> Progress:
        return self.blocks[self.current]

    @property
    def done(self) -> int:
        return self.progress.done

    def _replace(self, progress: Progress) -> None:
        self.changes += 1
        self.position += progress.work_done - self.progress.work_done
        self.blocks[self.current] = progress

    def reserve(self, count: int, most: int) -> None:
        """Make room for the results of `count` replicas, in a run of up to `most`."""
        if not self.job.keep or count <= self._room:
            return
        room, axis = min(max(count, 2 * self._room), most), self.job.row_axis
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in self.job.shapes)
        check_memory("keeping every replica's result", self.job.rows * room * size)
        values = jax.tree.map(
            lambda x: np.zeros((*axis, room, *x.shape), x.dtype), self.job.example
        )
        for new, old in zip(*map(jax.tree.leaves, (values, self.values)), strict=False):
            new[(*map(slice, axis), slice(self._room))] = old
        self.values, self._room = values, room

    def kept(self, rows: range, start: int, stop: int) -> Any:
        """A view of the results of some replicas. In a sweep, the rows are its first axis."""
        cut = (slice(rows.start, rows.stop),) * len(self.job.row_axis) + (slice(start, stop),)
        return jax.tree.map(operator.itemgetter(cut), self.values)

    def add(self, new: Totals, count: int) -> None:
        """Take in the totals of the next `count` replicas."""
        old, start, paused, rows = self.progress
        done, new = start + count, new.with_replicas(lambda x: x[:count])
        statistics = new.statistics
        if self.job.sweep is not None:
            statistics = jax.tree.map(lambda x: x[: len(rows)], statistics)
            new = new.with_replicas(lambda x: x[:, : len(rows)])
        stores = jax.tree.leaves(self.kept(rows, start, done))
        for store, x in zip(stores, new.results.leaves, strict=False):
            store[...] = x.swapaxes(0, len(self.job.row_axis))
        if not (start or rows.start) and new.sample is not None:
            self.sample = jax.tree.map(lambda x: x[:count], new.sample)
        with np.errstate(all="ignore"):
            totals = Totals(jax.tree.map(_widened, statistics))
            totals = self.job.merge(old, totals, count / done, np) if start else totals
            for x in self.job.on_host:
                totals.statistics[x.name] = x.absorb(old.statistics[x.name], start, new.results)
        self._replace(Progress(totals, done, _without_first(paused, count), rows))

    def record_paused(self, chunks: tuple[PausedChunk, ...]) -> None:
        """Record the latest state of the replicas that come next."""
        later = _without_first(self.progress.paused, sum(len(x.at) for x in chunks))
        self._replace(self.progress._replace(paused=chunks + later))
