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
from jax.sharding import NamedSharding

from ..._core import checks
from ..._core.limbs import Limbs
from ..._execution.compiling import compiled_per_program
from ..statistics.statistic import Outcome
from .accumulator import Accumulator, PausedChunk
from .devices import Devices, spans_hosts
from .job import Job, Totals
from .rounds import chunk_of, pack_range

_SECONDS, _MOST_GROWTH = 0.4, 32
MAX_BUDGET = 2**30


class Pausable(Protocol):
    """A runner that can pause. Its `paused` replicas lie on the first axis of each leaf.

    In a sweep, the cases are the second axis. The leaves go into checkpoints, so they depend on
    neither the chunk nor the plan.
    """

    def start(self, first: Limbs, size: int, count: Any) -> Any:
        """The replicas that the runner would run for these arguments, paused at their start."""

    def advance(self, paused: Any, wanted: Array, budget: Array) -> Any:
        """Run up to `budget` iterations of the runner's loop. Only those `wanted` need move."""

    def remaining(self, paused: Any) -> Array:
        """The share of each replica that is still to run, which is above 0 until it has ended."""

    def finish(self, paused: Any) -> Outcome:
        """What the runner would have given."""


def _pausable(job: Job) -> Pausable:
    return cast(Pausable, job.runner_for_cases())


@compiled_per_program("size", "devices")
def _start(job: Job, packed: Array, size: int, devices: Devices) -> Any:
    def start(job: Job, packed: Array, _: None) -> Any:
        first, count = chunk_of(packed, devices.share())
        return _pausable(job).start(first, size, count), None

    return devices.run(start)(job, packed, None)[0]


@compiled_per_program("size", "devices")
def _advance(
    job: Job, packed: Array, budget: Array, paused: Any, size: int, devices: Devices
) -> Any:
    def advance(job: Job, common: tuple[Array, Array], paused: Any) -> Any:
        (packed, budget), runner = common, _pausable(job)
        wanted = jnp.arange(size, dtype=jnp.int32) < chunk_of(packed, devices.share())[1]
        paused = runner.advance(paused, wanted, budget)
        return paused, jnp.where(wanted, runner.remaining(paused), 0).sum(
            dtype=checks.float_dtype()
        )

    return devices.run(advance)(job, (packed, budget), paused)


@compiled_per_program("size", "devices")
def _finish(job: Job, packed: Array, paused: Any, size: int, devices: Devices) -> Totals:
    def finish(job: Job, packed: Array, paused: Any) -> Any:
        return None, job.measure(_pausable(job).finish(paused), *chunk_of(packed, devices.share()))

    return devices.run(finish)(job, packed, paused)[1]


def paused_shapes(job: Job, devices: Devices) -> Any:
    """The structure and dtypes of the runner's paused replicas."""
    packed = pack_range(0, job.group, job.group)
    return jax.eval_shape(lambda job: _start(job, packed, job.group, devices), job)


class Slicer:
    """Gives each device `size` replicas at a time, and times the slices to set their budget."""

    def __init__(self, size: int, devices: Devices, budget: int, saving: bool) -> None:
        self.size, self.devices, self.budget, self.saving = size, devices, budget, saving
        self.width = size * devices.shares
        self.seconds: float | None = None

    def _resumed(self, job: Job, chunk: PausedChunk, at: np.ndarray) -> Any:
        # The padding repeats the first replica, so that all stand at the same step.
        source = np.full(self.width, chunk.at[0])
        source[at] = chunk.at[: len(at)]
        structure = jax.tree.structure(paused_shapes(job, self.devices))
        paused = jax.tree.unflatten(structure, chunk._replace(at=source).arrays())
        if self.devices.mesh is None:
            return jax.device_put(paused)
        sharding = NamedSharding(self.devices.mesh, self.devices.spec())
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), paused
        )

    def _slice(
        self, job: Job, packed: np.ndarray, budget: int, paused: Any
    ) -> tuple[Any, float, float]:
        """The replicas after a slice, the work that remains in replicas, and the time it took."""
        began = time.monotonic()
        paused, remaining = _advance(job, packed, np.int32(budget), paused, self.size, self.devices)
        remaining = float(np.asarray(remaining).mean()) * self.devices.shares
        return paused, remaining, time.monotonic() - began

    def _adapt(self, took: float, empty_slice: Callable[[], Any]) -> None:
        # A long first slice may have been compiling. An empty one then shows the fixed cost.
        shared = spans_hosts(self.devices.mesh)
        if self.seconds is None and (shared or 4 * took > _SECONDS):
            self.seconds = max(_SECONDS, 4 * empty_slice()[2])
            return
        self.seconds = self.seconds or _SECONDS
        growth = min(self.seconds / max(took, 1e-6), _MOST_GROWTH)
        budget = np.int32(np.clip(self.budget * growth, 1, MAX_BUDGET))
        self.budget = int(multihost_utils.broadcast_one_to_all(budget) if shared else budget)

    def _leaves(self, paused: Any) -> list[Any]:
        """The leaves of the replicas, gathered if process 0 must be able to save them alone."""
        if self.saving and spans_hosts(self.devices.mesh):
            paused = multihost_utils.process_allgather(paused, tiled=True)
        return jax.tree.leaves(paused)

    def run(self, job: Job, accumulator: Accumulator, end: int) -> Iterator[None]:
        """Run up to replica `end`, and yield after each slice."""
        size, devices = self.size, self.devices
        while accumulator.done < end:
            earlier, count = accumulator.progress.paused, min(self.width, end - accumulator.done)
            count = min(count, len(earlier[0].at)) if earlier else count
            per_share = job.in_groups(-(-count // devices.shares))
            packed = pack_range(accumulator.done, count, per_share)
            share, place = np.divmod(np.arange(count), per_share)
            at = share * size + place
            if earlier:
                paused = self._resumed(job, earlier[0], at)
            else:
                paused = _start(job, packed, size, devices)
            while True:
                paused, remaining, took = self._slice(job, packed, self.budget, paused)
                if not remaining:
                    break
                accumulator.record_paused(PausedChunk(self._leaves(paused), at, count - remaining))
                self._adapt(took, functools.partial(self._slice, job, packed, 0, paused))
                yield
            totals = _finish(job, packed, paused, size, devices)
            accumulator.add_devices(totals, devices, count, per_share)
            yield
