"""How far a run has come: totals on the host in float64, and the replicas that are under way."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.resources import check_memory
from ._job import Job, Totals, combine, empty_totals


class Flight(NamedTuple):
    """Consecutive replicas that began together. They are rows `at` of each of `leaves`."""

    leaves: list[Any]
    at: np.ndarray
    # Their work so far, in replicas.
    worth: float = 0.0

    def rows(self) -> list[np.ndarray]:
        return [np.asarray(leaf)[self.at] for leaf in self.leaves]


class Progress(NamedTuple):
    """One value, which Ctrl-C cannot split. The flights follow the replicas that are `done`."""

    totals: Totals
    done: int = 0
    flights: tuple[Flight, ...] = ()


def _without_first(flights: tuple[Flight, ...], count: int) -> tuple[Flight, ...]:
    while flights and count >= len(flights[0].at):
        count, flights = count - len(flights[0].at), flights[1:]
    if not (flights and count):
        return flights
    leaves, at, worth = flights[0]
    return Flight(leaves, at[count:], worth * (1 - count / len(at))), *flights[1:]


class Tally:
    """Devices' totals are added in the order of their replicas."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.progress = Progress(empty_totals(job, np.dtype(np.float64), np.dtype(np.int64)))
        self.values: Any = None
        self.sample: Any = None
        self._room = 0

    @property
    def done(self) -> int:
        return self.progress.done

    @property
    def position(self) -> float:
        return self.done + sum(flight.worth for flight in self.progress.flights)

    def reserve(self, count: int, most: int) -> None:
        """Make room for the results of `count` replicas, in a run of up to `most`."""
        if not self.job.keep or count <= self._room:
            return
        room = min(max(count, 2 * self._room), most)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in self.job.leaves)
        check_memory("keeping every replica's result", room * size)
        values = jax.tree.map(lambda x: np.zeros((room, *x.shape), x.dtype), self.job.example)
        for new, old in zip(*map(jax.tree.leaves, (values, self.values)), strict=False):
            new[: self.done] = old[: self.done]
        self.values, self._room = values, room

    def kept(self, count: int) -> Any:
        return jax.tree.map(lambda store: store[:count], self.values)

    def add(self, new: Totals, count: int) -> None:
        old, start, flights = self.progress
        done = start + count
        for store, values in zip(*map(jax.tree.leaves, (self.values, new.values)), strict=True):
            store[start:done] = values[:count]
        if not start and self.job.samples:
            self.sample = jax.tree.map(lambda rows: rows[:count], new.sample)
        new = new._replace(values=None, sample=None)
        wide = jax.tree.map(lambda a, b: np.asarray(b, a.dtype), old, new)
        with np.errstate(all="ignore"):
            totals = combine(old, wide, count / done, np)
        self.progress = Progress(totals, done, _without_first(flights, count))

    def add_shares(self, shares: Any, count: int, share: int) -> None:
        """The totals of each device, which took `share` of `count` replicas while they lasted."""
        arrays = jax.tree.map(np.asarray, shares)
        for device, begin in enumerate(range(0, count, share)):
            self.add(jax.tree.map(operator.itemgetter(device), arrays), min(share, count - begin))

    def fly(self, flight: Flight) -> None:
        """Record the latest state of the replicas that come next."""
        later = _without_first(self.progress.flights, len(flight.at))
        self.progress = self.progress._replace(flights=(flight, *later))
