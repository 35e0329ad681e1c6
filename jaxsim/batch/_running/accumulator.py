"""How far a run has come: totals on the host in float64, and the replicas that are under way."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.resources import check_memory
from .._job import Job, Totals


class PausedChunk(NamedTuple):
    """Consecutive replicas that began together. They are the rows `at` of each of `leaves`."""

    leaves: list[Any]
    at: np.ndarray
    # In replicas: two that are each half done count as one.
    work_done: float = 0.0

    def rows(self) -> list[np.ndarray]:
        return [np.asarray(leaf)[self.at] for leaf in self.leaves]


class Progress(NamedTuple):
    """Replaced atomically, so that an interrupt leaves it consistent.

    The `paused` replicas follow those that are `done`.
    """

    totals: Totals
    done: int = 0
    paused: tuple[PausedChunk, ...] = ()


def _without_first(paused: tuple[PausedChunk, ...], count: int) -> tuple[PausedChunk, ...]:
    while paused and count >= len(paused[0].at):
        count, paused = count - len(paused[0].at), paused[1:]
    if not (paused and count):
        return paused
    leaves, at, work_done = paused[0]
    return PausedChunk(leaves, at[count:], work_done * (1 - count / len(at))), *paused[1:]


class Accumulator:
    """Merges the devices' totals in the order of their replicas, and stores the kept results."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.progress = Progress(job.empty(np.float64, np.int64))
        self.values: Any = None
        # A few of the first results, by which a checkpoint can recognise the function.
        self.sample: Any = None
        self._room = 0

    @property
    def done(self) -> int:
        return self.progress.done

    @property
    def position(self) -> float:
        return self.done + sum(chunk.work_done for chunk in self.progress.paused)

    def reserve(self, count: int, most: int) -> None:
        """Make room for the results of `count` replicas, in a run of up to `most`."""
        if not self.job.keep or count <= self._room:
            return
        room = min(max(count, 2 * self._room), most)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in self.job.shapes)
        check_memory("keeping every replica's result", room * size)
        values = jax.tree.map(lambda x: np.zeros((room, *x.shape), x.dtype), self.job.example)
        for new, old in zip(*map(jax.tree.leaves, (values, self.values)), strict=False):
            new[: self.done] = old[: self.done]
        self.values, self._room = values, room

    def kept(self, count: int) -> Any:
        return jax.tree.map(lambda store: store[:count], self.values)

    def add(self, new: Totals, count: int) -> None:
        """Take in the totals of the next `count` replicas."""
        old, start, paused = self.progress
        done = start + count
        for store, values in zip(*map(jax.tree.leaves, (self.values, new.values)), strict=True):
            store[start:done] = values[:count]
        if not start and new.sample is not None:
            self.sample = jax.tree.map(lambda rows: rows[:count], new.sample)
        wide = jax.tree.map(lambda a, b: np.asarray(b, a.dtype), old.statistics, new.statistics)
        with np.errstate(all="ignore"):
            totals = self.job.merge(old, Totals(wide), count / done, np)
        self.progress = Progress(totals, done, _without_first(paused, count))

    def add_devices(self, stacked: Totals, count: int, per_device: int) -> None:
        """Take in `count` replicas, of which each device in turn ran up to `per_device`."""
        arrays = jax.tree.map(np.asarray, stacked)
        for device, begin in enumerate(range(0, count, per_device)):
            own = jax.tree.map(operator.itemgetter(device), arrays)
            self.add(own, min(per_device, count - begin))

    def record_paused(self, chunk: PausedChunk) -> None:
        """Record the latest state of the replicas that come next."""
        later = _without_first(self.progress.paused, len(chunk.at))
        self.progress = self.progress._replace(paused=(chunk, *later))
