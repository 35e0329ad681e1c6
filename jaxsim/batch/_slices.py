"""Long replicas, a slice of time after another, so that Python can report, stop and save."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._execution.compiling import compiled
from ._job import Job, Totals, totals_of
from ._methods import GROUPS
from ._rounds import Round, device_number, devices, on_devices, spans_hosts
from ._tally import Flight, Tally

_SECONDS = 0.4
MAX_TURNS = 2**30


class Stages(Protocol):
    """A kernel that can pause. Its `rows` have a replica on the first axis of each leaf.

    Rows go into checkpoints, so they depend on neither the chunk nor the plan.
    """

    def start(self, first: Limbs, size: int) -> Any: ...

    def advance(self, rows: Any, wanted: Array, turns: Array) -> Any:
        """Up to `turns` turns of the kernel's loop. Only the `wanted` rows need move."""

    def left(self, rows: Any) -> Array:
        """The share of each replica that is still to run: above 0 until it has ended."""

    def finish(self, rows: Any) -> Any:
        """What the whole kernel would have given."""


def stages(job: Job) -> Stages:
    return cast(Stages, job.kernel)


def _used(place: Array, mesh: Mesh | None) -> Array:
    """`place` has the limbs of the first replica, a device's share and the count of all."""
    share, count = place[2:].astype(jnp.int32)
    return jnp.clip(count - device_number(mesh).astype(jnp.int32) * share, 0, share)


@compiled("rounds", runs_user_code=True, by_shard_map=True)
def _start(job: Job, place: Array, rounds: Round) -> Any:
    def start(common: tuple[Job, Array], _: None) -> Any:
        job, place = common
        first = limbs.add((place[0], place[1]), (device_number(rounds.mesh) * place[2],))
        return stages(job).start(first, rounds.size), None

    return on_devices(start, rounds.mesh)((job, place), None)[0]


@compiled("rounds", runs_user_code=True, by_shard_map=True)
def _advance(job: Job, place: Array, turns: Array, rows: Any, rounds: Round) -> tuple[Any, Array]:
    def advance(common: tuple[Job, Array, Array], rows: Any) -> Any:
        job, place, turns = common
        wanted = jnp.arange(rounds.size, dtype=jnp.int32) < _used(place, rounds.mesh)
        rows = stages(job).advance(rows, wanted, turns)
        return rows, jnp.where(wanted, stages(job).left(rows), 0).sum(dtype=checks.float_dtype())

    return on_devices(advance, rounds.mesh)((job, place, turns), rows)


@compiled("rounds", runs_user_code=True, by_shard_map=True)
def _finish(job: Job, place: Array, rows: Any, rounds: Round) -> Totals:
    def finish(common: tuple[Job, Array], rows: Any) -> Any:
        job, place = common
        return None, totals_of(job, stages(job).finish(rows), _used(place, rounds.mesh))

    return on_devices(finish, rounds.mesh)((job, place), rows)[1]


def row_shapes(job: Job) -> Any:
    first = limbs.constant(0)
    return jax.eval_shape(lambda first: stages(job).start(first, GROUPS[job.method]), first)


class Slicer:
    """Runs a job a chunk at a time, and learns from the clock how many turns make a slice."""

    def __init__(self, job: Job, rounds: Round, turns: int, saving: bool) -> None:
        self.job, self.rounds, self.turns, self.saving = job, rounds, turns, saving
        self.seconds: float | None = None

    def _resumed(self, flight: Flight, at: np.ndarray) -> Any:
        # Spare rows repeat the first, so that all stand at one time.
        source = np.full(self.rounds.width, flight.at[0])
        source[at] = flight.at[: len(at)]
        leaves = flight._replace(at=source).rows()
        rows = jax.tree.unflatten(jax.tree.structure(row_shapes(self.job)), leaves)
        if (mesh := self.rounds.mesh) is None:
            return jax.device_put(rows)
        sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), rows
        )

    def _slice(self, place: np.ndarray, turns: int, rows: Any) -> tuple[Any, float, float]:
        """The rows after it, the replicas' worth of work that is left, and the time it took."""
        began = time.monotonic()
        rows, left = _advance(self.job, place, np.int32(turns), rows, self.rounds)
        return rows, float(np.asarray(left).sum()), time.monotonic() - began

    def _adapt(self, took: float, idle: Callable[[], Any]) -> None:
        if self.seconds is None:  # that slice was compiled; one with no turns shows the fixed cost
            self.seconds = max(_SECONDS, 4 * idle()[2])
            return
        turns = np.int32(np.clip(self.turns * min(self.seconds / max(took, 1e-6), 8), 1, MAX_TURNS))
        shared = spans_hosts(self.rounds.mesh)
        self.turns = int(multihost_utils.broadcast_one_to_all(turns) if shared else turns)

    def _leaves(self, rows: Any) -> list[Any]:
        """Process 0 must be able to save them alone."""
        if self.saving and spans_hosts(self.rounds.mesh):
            rows = multihost_utils.process_allgather(rows, tiled=True)
        return jax.tree.leaves(rows)

    def run(self, tally: Tally, end: int) -> Iterator[None]:
        """Bring `tally` to `end` replicas, pausing after each slice."""
        job, rounds, group = self.job, self.rounds, GROUPS[self.job.method]
        while tally.done < end:
            flights, count = tally.progress.flights, min(rounds.width, end - tally.done)
            count = min(count, len(flights[0].at)) if flights else count
            share = group * -(-count // (group * devices(rounds.mesh)))
            place = np.array([*limbs.constant(tally.done), share, count], np.uint32)
            device, row = np.divmod(np.arange(count), share)
            at = device * rounds.size + row
            rows = self._resumed(flights[0], at) if flights else _start(job, place, rounds)
            while True:
                rows, left, took = self._slice(place, self.turns, rows)
                if not left:
                    break
                tally.fly(Flight(self._leaves(rows), at, count - left))
                self._adapt(took, functools.partial(self._slice, place, 0, rows))
                yield
            tally.add_shares(_finish(job, place, rows, rounds), count, share)
            yield
