"""Running a job by *general programs*, which know neither its counts nor its statistics.

Their results come to the host, where NumPy measures them. So a model is compiled once, whatever is
then asked of it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import limbs
from ..._core.limbs import Limbs
from ..._execution import control
from ..._execution.executables import compiled_per_program
from ..arguments.sweep import Cases
from ..statistics.chunk import Outcome
from ..stepping.cases import with_tangents
from ..stepping.pace import Pace
from ..stepping.places import Buffers, Places
from ..stepping.population import Ending
from ..stepping.runner import Paused
from .accumulator import PausedChunk, Progress, in_stretches
from .devices import Devices
from .job import Job, Totals
from .sizes import Sizes, sizes_for
from .slices import Budget, Sliced
from .tasks import Piece, Task

# The iterations of a first slice, for replicas so short that their pace has none.
_FIRST_SLICE = 2**20
# With this many chunks for each thread, the threads end close enough together.
_AMPLE_CHUNKS = 8
# An array of this size is sent to the device once, and not with each piece.
_LARGE = 2**16


@compiled_per_program("pathwise")
def run_replicas(runner: Any, first: Limbs, count: Array, pathwise: tuple[int, ...]) -> Outcome:
    def run(cases: Cases) -> Outcome:
        own = dataclasses.replace(runner, replicas=dataclasses.replace(runner.replicas, own=cases))
        return own(first, runner.replicas.buffers.capacity, count)

    return with_tangents(run, runner.replicas.own, pathwise, 2**31)


@compiled_per_program()
def advance_replicas(
    runner: Any, first: Limbs, count: Array, budget: Array, paused: Paused, is_new: Array
) -> tuple[Paused, Ending, Array]:
    """The replicas after a slice, their ending once all have ended, and the work that remains."""
    size = runner.replicas.buffers.capacity
    wanted = jnp.arange(size, dtype=jnp.int32) < count
    paused = lax.cond(is_new, lambda: runner.start(first, size, count), lambda: paused)
    paused = runner.advance(paused, wanted, budget)
    remaining = jnp.where(wanted, runner.remaining(paused), 0)
    is_over = ~control.any_element(remaining > 0)
    return paused, runner.finish(paused, first, jnp.where(is_over, count, 0)), remaining


def _on_device(x: Any) -> Any:
    return jax.device_put(x) if type(x) is np.ndarray and x.size >= _LARGE else x


@dataclasses.dataclass
class _Stretch:
    """`count` replicas from `first` on in each of the `cases`, as they lie in the `buffers`."""

    general: Any
    buffers: Buffers
    cases: Cases | None
    first: int
    count: int
    snapshots: int | None

    @property
    def places(self) -> int:
        return self.count * (1 if self.cases is None else self.cases.length)

    @functools.cached_property
    def runner(self) -> Any:
        places = Places.holding(self.general.replicas, self.buffers, self.count, self.cases)
        return dataclasses.replace(self.general, replicas=places)

    @property
    def _range(self) -> tuple[Limbs, Any]:
        return limbs.constant(self.first), np.int32(self.places)

    def _used(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: np.asarray(x)[: self.places], tree)

    def _by_case(self, tree: Any) -> Any:
        axes = (self.count,) if self.cases is None else (self.cases.length, self.count)
        return jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), tree)

    def whole(self, pathwise: tuple[int, ...]) -> Outcome:
        """The replicas' outcome. Its tangents have the parameter's elements after the replicas."""
        found = run_replicas(self.runner, *self._range, pathwise)
        if (snapshots := self.snapshots) is None:
            return self._by_case(self._used(found))
        stride = self.places + -self.places % self.buffers.width

        def by_place(x: Any, axis: int) -> np.ndarray:
            x = np.asarray(x)[: snapshots * stride].reshape(snapshots, stride, *x.shape[1:])
            return np.moveaxis(x[:, : self.places], 0, axis)

        return self._by_case(
            self._used(found._replace(values=None, tangents=None))._replace(
                values=[by_place(x, 1) for x in found.values],
                tangents=jax.tree.map(lambda x: by_place(x, 2), found.tangents),
            )
        )

    def _history(self, paused: Paused) -> Any:
        def by_place(x: Any) -> np.ndarray:
            snapshots = self.snapshots or 0
            return np.asarray(x)[: self.places * snapshots].reshape(
                self.places, snapshots, *x.shape[1:]
            )

        return jax.tree.map(by_place, paused.history)

    def advanced(self, old: tuple[Paused | None, Any], budget: Any) -> tuple[Any, float]:
        """The pair has the replicas, or None before they start, and their ending."""
        given = budget, old[0] or self.runner.blank, np.bool_(old[0] is None)
        paused, ending, remaining = advance_replicas(self.runner, *self._range, *given)
        return (paused, ending), float(self._used(remaining).sum())

    def finish(self, last: tuple[Paused, Ending]) -> Outcome:
        outcome = self._used(last[1]).with_history(self._history(last[0]), np)
        return self._by_case(outcome._replace(x=self._used(last[0].x)))

    def to_save(self, latest: tuple[Paused, Any], remaining: float) -> PausedChunk:
        paused = latest[0]
        own = self._used(paused._replace(history=None))._replace(history=self._history(paused))
        leaves = [
            x.swapaxes(0, self.cases is not None) for x in jax.tree.leaves(self._by_case(own))
        ]
        return PausedChunk(
            leaves, np.arange(self.count), self.count * (1 - remaining / self.places)
        )

    def begun(self, saved: PausedChunk | None) -> tuple[Paused | None, None]:
        if saved is None:
            return None, None

        def in_buffer(axes: int, length: int, x: np.ndarray) -> np.ndarray:
            """The padding repeats the first row, as it does at the start."""
            x = x.swapaxes(0, self.cases is not None)
            axes += self.cases is not None
            x = x.reshape(math.prod(x.shape[:axes]), *x.shape[axes:])
            return np.concatenate([x, x[:1].repeat(length - len(x), 0)])

        capacity, _, room = self.buffers
        paused = jax.tree.unflatten(jax.tree.structure(self.runner.blank), saved.arrays())
        history = jax.tree.map(functools.partial(in_buffer, 2, room), paused.history)
        rest = jax.tree.map(
            functools.partial(in_buffer, 1, capacity), paused._replace(history=None)
        )
        return rest._replace(history=history), None


class General:
    """For a `job` whose blocks have up to so many `cases`. `chunk` bounds the replicas of a row."""

    def __init__(self, job: Job, count: int, pace: Pace, cases: int, chunk: int | None) -> None:
        self.job, self.count, self.pace, self.cases = job, count, pace, cases
        self.sizes = sizes_for(job, count, pace, cases)
        self.chunk = self._fitting(self.sizes.places, chunk)
        self.budget = Budget(pace.first_slice or _FIRST_SLICE, Devices(None))
        self._runner = functools.cache(
            lambda sizes: jax.tree.map(_on_device, job.runner.general(sizes.buffers, sizes.pauses))
        )

    def _fitting(self, places: int, most: int | None = None) -> int:
        """The most replicas, in whole groups, whose cases fit so many `places`."""
        replicas = places // self.cases // self.job.group * self.job.group
        return max(min(replicas, self.job.in_groups(most or replicas)), self.job.group)

    def chunks(self, replicas: int) -> int:
        return -(-replicas // self.chunk)

    def most_pieces(self, replicas: int) -> int:
        return max(replicas * self.cases // self.sizes.least_piece, 1)

    def _piece(self, job: Job, own: _Stretch, sizes: Sizes, saved: PausedChunk | None) -> Piece:
        if not sizes.pauses:
            return Piece(functools.partial(own.whole, job.sweep.pathwise if job.sweep else ()))
        return Sliced(self.budget, lambda: own.begun(saved), own.advanced, own.to_save, own.finish)

    def pieces(
        self, job: Job, cases: Cases | None, progress: Progress, replicas: range, parts: int
    ) -> Iterator[Piece]:
        """About so many `parts` of these `replicas`."""
        share, width = -(-len(replicas) // parts), self.sizes.buffers.width
        share = job.in_groups(share + -share % max(width // self.cases, 1))
        for start, stop, saved in in_stretches(progress, replicas.start, replicas.stop):
            # A checkpoint may hold paused replicas, even if this run would not have paused them.
            sizes = (
                sizes_for(self.job, self.count, self.pace, self.cases, True)
                if saved
                else self.sizes
            )
            for first in range(start, stop, most := self._fitting(sizes.places, share)):
                count, snapshots = min(most, stop - first), job.runner.results[1]
                own = _Stretch(self._runner(sizes), sizes.buffers, cases, first, count, snapshots)
                yield self._piece(job, own, sizes, saved and saved.part(first - start, count))

    def tasks(
        self, job: Job, progress: Progress, end: int, threads: int, chunks: int
    ) -> Iterator[Task]:
        """Those that take a block from its `progress` to replica `end`, among so many `chunks`."""
        parts = 1 if chunks >= _AMPLE_CHUNKS * threads else threads // math.gcd(threads, chunks)
        cases, first = job.sweep.cases() if job.sweep else None, progress.done
        while first < end:
            # The chunks lie at the same counts wherever a run was resumed, and so round alike.
            own = range(first, first := min(first - first % self.chunk + self.chunk, end))
            pieces = self.pieces(job, cases, progress, own, min(parts, self.most_pieces(len(own))))
            yield Task(list(pieces), functools.partial(_totals, job, own))


def first_outcome(job: Job, replicas: int, count: int, pace: Pace) -> Outcome:
    """That of a few `replicas`, by the programs that a run of `count` at this `pace` would use."""
    cases = job.sweep.take(np.zeros(1, int)).cases(np.zeros(1, np.int32)) if job.sweep else None
    own, progress = range(job.in_groups(replicas)), Progress(Totals({}))
    pieces = list(General(job, count, pace, 1, None).pieces(job, cases, progress, own, 1))
    for piece in pieces:
        while not piece.advance():
            pass
    outcomes = (piece.result._replace(tangents=None) for piece in pieces)
    return jax.tree.map(lambda *x: np.concatenate([y[0] if cases else y for y in x]), *outcomes)


def _totals(job: Job, replicas: range, outcomes: list[Outcome]) -> list[tuple[Totals, int]]:
    axis, (outcome, *others) = len(job.row_axis), (x._replace(x=None) for x in outcomes)
    if others:
        outcome = jax.tree.map(lambda *parts: np.concatenate(parts, axis), outcome, *others)
    outcome = outcome._replace(tangents=jax.tree.map(lambda x: x.swapaxes(1, 2), outcome.tangents))
    with np.errstate(all="ignore"):
        totals = job.measure(outcome, limbs.constant(replicas.start), len(replicas), np)
    return [(totals, len(replicas))]
