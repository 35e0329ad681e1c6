"""Long replicas in slices of a fraction of a second, so that Python can report, stop and save."""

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

from ..._core import checks
from ..._core.limbs import Limbs
from ..._execution.compiling import compiled
from .._job import Job, Outcome, Totals
from .accumulator import Accumulator, PausedChunk
from .devices import device_count, device_number, on_devices, spans_hosts
from .rounds import chunk_of, pack_range

_SECONDS = 0.4
MAX_BUDGET = 2**30


class Pausable(Protocol):
    """A runner that can pause. Its `rows` have a replica on the first axis of each leaf.

    Rows go into checkpoints, so they depend on neither the chunk nor the plan.
    """

    def start(self, first: Limbs, size: int, count: Any) -> Any:
        """The rows of the replicas that the runner would run for these arguments."""

    def advance(self, rows: Any, wanted: Array, budget: Array) -> Any:
        """Run up to `budget` iterations of the runner's loop. Only the `wanted` rows need move."""

    def remaining(self, rows: Any) -> Array:
        """The share of each replica that is still to run, which is above 0 until it has ended."""

    def finish(self, rows: Any) -> Outcome:
        """What the runner would have given."""


def _pausable(job: Job) -> Pausable:
    return cast(Pausable, job.runner)


_compiled = compiled("size", "mesh", runs_user_code=True, by_shard_map=True)


@_compiled
def _start(job: Job, packed: Array, size: int, mesh: Mesh | None) -> Any:
    def start(common: tuple[Job, Array], _: None) -> Any:
        job, packed = common
        first, count = chunk_of(packed, device_number(mesh))
        return _pausable(job).start(first, size, count), None

    return on_devices(start, mesh)((job, packed), None)[0]


@_compiled
def _advance(
    job: Job, packed: Array, budget: Array, rows: Any, size: int, mesh: Mesh | None
) -> Any:
    def advance(common: tuple[Job, Array, Array], rows: Any) -> Any:
        job, packed, budget = common
        wanted = jnp.arange(size, dtype=jnp.int32) < chunk_of(packed, device_number(mesh))[1]
        rows = _pausable(job).advance(rows, wanted, budget)
        remaining = jnp.where(wanted, _pausable(job).remaining(rows), 0)
        return rows, remaining.sum(dtype=checks.float_dtype())

    return on_devices(advance, mesh)((job, packed, budget), rows)


@_compiled
def _finish(job: Job, packed: Array, rows: Any, size: int, mesh: Mesh | None) -> Totals:
    def finish(common: tuple[Job, Array], rows: Any) -> Any:
        job, packed = common
        return None, job.measure(
            _pausable(job).finish(rows), *chunk_of(packed, device_number(mesh))
        )

    return on_devices(finish, mesh)((job, packed), rows)[1]


def row_shapes(job: Job, mesh: Mesh | None) -> Any:
    """The structure and dtypes of the runner's rows."""
    start = functools.partial(_start, size=job.group, mesh=mesh)
    return jax.eval_shape(start, job, pack_range(0, job.group, job.group))


class Slicer:
    """Gives each device `size` replicas at a time, and times the slices to set their budget."""

    def __init__(self, job: Job, size: int, mesh: Mesh | None, budget: int, saving: bool) -> None:
        self.job, self.size, self.mesh, self.budget, self.saving = job, size, mesh, budget, saving
        self.width = size * device_count(mesh)
        self.seconds: float | None = None

    def _resumed(self, paused: PausedChunk, at: np.ndarray) -> Any:
        # The padding repeats the first row, so that all rows stand at the same step.
        source = np.full(self.width, paused.at[0])
        source[at] = paused.at[: len(at)]
        structure = jax.tree.structure(row_shapes(self.job, self.mesh))
        rows = jax.tree.unflatten(structure, paused._replace(at=source).rows())
        if self.mesh is None:
            return jax.device_put(rows)
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), rows
        )

    def _slice(self, packed: np.ndarray, budget: int, rows: Any) -> tuple[Any, float, float]:
        """The rows after a slice, the work that remains in replicas, and the time it took."""
        began = time.monotonic()
        rows, remaining = _advance(self.job, packed, np.int32(budget), rows, self.size, self.mesh)
        return rows, float(np.asarray(remaining).sum()), time.monotonic() - began

    def _adapt(self, took: float, empty_slice: Callable[[], Any]) -> None:
        # The time of the first slice includes compiling. An empty one shows the fixed cost.
        if self.seconds is None:
            self.seconds = max(_SECONDS, 4 * empty_slice()[2])
            return
        growth = min(self.seconds / max(took, 1e-6), 8)
        budget = np.int32(np.clip(self.budget * growth, 1, MAX_BUDGET))
        shared = spans_hosts(self.mesh)
        self.budget = int(multihost_utils.broadcast_one_to_all(budget) if shared else budget)

    def _leaves(self, rows: Any) -> list[Any]:
        """The leaves of the rows, gathered if process 0 must be able to save them alone."""
        if self.saving and spans_hosts(self.mesh):
            rows = multihost_utils.process_allgather(rows, tiled=True)
        return jax.tree.leaves(rows)

    def run(self, accumulator: Accumulator, end: int) -> Iterator[None]:
        """Run up to replica `end`, and yield after each slice."""
        job, size, mesh = self.job, self.size, self.mesh
        while accumulator.done < end:
            paused, count = accumulator.progress.paused, min(self.width, end - accumulator.done)
            count = min(count, len(paused[0].at)) if paused else count
            per_device = job.in_groups(-(-count // device_count(mesh)))
            packed = pack_range(accumulator.done, count, per_device)
            device, row = np.divmod(np.arange(count), per_device)
            at = device * size + row
            rows = self._resumed(paused[0], at) if paused else _start(job, packed, size, mesh)
            while True:
                rows, remaining, took = self._slice(packed, self.budget, rows)
                if not remaining:
                    break
                accumulator.record_paused(PausedChunk(self._leaves(rows), at, count - remaining))
                self._adapt(took, functools.partial(self._slice, packed, 0, rows))
                yield
            accumulator.add_devices(_finish(job, packed, rows, size, mesh), count, per_device)
            yield
