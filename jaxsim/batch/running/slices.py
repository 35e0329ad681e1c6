"""Long replicas in slices of a fraction of a second, so that Python can report, stop and save."""

import time
from collections.abc import Callable
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from ..._core import checks
from ..._core.limbs import Limbs
from ..._execution.executables import compiled_per_program
from .accumulator import PausedChunk
from .devices import Devices, spans_hosts
from .job import Job
from .rounds import chunk_of, pack_range
from .tasks import Piece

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

    def finish(self, paused: Any, first: Limbs, count: Array) -> Any:
        """What the runner would have given."""


def pausable(job: Job) -> Pausable:
    return cast(Pausable, job.runner_for_cases())


@compiled_per_program("size", "devices")
def start_replicas(job: Job, packed: Array, size: int, devices: Devices) -> Any:
    def start(job: Job, packed: Array, _: None) -> Any:
        first, count = chunk_of(packed, devices.share())
        return pausable(job).start(first, size, count), None

    return devices.run(start)(job, packed, None)[0]


@compiled_per_program("size", "devices")
def advance_replicas(
    job: Job, packed: Array, budget: Array, paused: Any, size: int, devices: Devices
) -> Any:
    def advance(job: Job, common: tuple[Array, Array], paused: Any) -> Any:
        (packed, budget), runner = common, pausable(job)
        wanted = jnp.arange(size, dtype=jnp.int32) < chunk_of(packed, devices.share())[1]
        paused = runner.advance(paused, wanted, budget)
        remaining = jnp.where(wanted, runner.remaining(paused), 0).astype(checks.float_dtype())
        return paused, remaining

    return devices.run(advance)(job, (packed, budget), paused)


def paused_shapes(job: Job, devices: Devices) -> Any:
    """The structure and dtypes of the runner's paused replicas."""
    packed, bare = pack_range(0, job.group, job.group), job.without_statistics()
    return jax.eval_shape(lambda job: start_replicas(job, packed, job.group, devices), bare)


class Budget:
    """The iterations in a slice, which follow from the time that the slices before have taken."""

    def __init__(self, iterations: int, devices: Devices) -> None:
        self.iterations, self.is_shared = iterations, spans_hosts(devices.mesh)
        self.seconds: float | None = None

    def adapt(self, iterations: int, took: float, empty_slice: Callable[[], float]) -> None:
        # A long first slice may have been compiling. An empty one then shows the fixed cost.
        if self.seconds is None and (self.is_shared or 4 * took > _SECONDS):
            self.seconds = max(_SECONDS, 4 * empty_slice())
            return
        self.seconds = self.seconds or _SECONDS
        growth = min(self.seconds / max(took, 1e-6), _MOST_GROWTH)
        new = np.int32(np.clip(iterations * growth, 1, MAX_BUDGET))
        self.iterations = int(multihost_utils.broadcast_one_to_all(new) if self.is_shared else new)


class Sliced(Piece):
    """The replicas of the `job` that `packed` names, in buffers of this `size` on each device.

    They begin as `resumed()` if that is given. `to_save(paused, remaining)` makes a `PausedChunk`
    of them, and `finish(paused)` the result.
    """

    def __init__(
        self,
        program: tuple[Job, np.ndarray, int, Devices],
        budget: Budget,
        resumed: Callable[[], Any] | None,
        to_save: Callable[[Any, float], PausedChunk],
        finish: Callable[[Any], Any],
    ) -> None:
        self.job, self.packed, self.size, self.devices = program
        self.budget, self.resumed, self.to_save, self.finish = budget, resumed, to_save, finish
        # The replicas after the last slice, and the work that then remained, counted in replicas.
        self.latest: tuple[Any, float] | None = None
        self.result = None

    def _slice(self, paused: Any, iterations: int) -> tuple[Any, float, float]:
        began, given = time.monotonic(), (self.job, self.packed, np.int32(iterations), paused)
        paused, remaining = advance_replicas(*given, self.size, self.devices)
        remaining = float(np.asarray(remaining).sum(-1).mean()) * self.devices.shares
        return paused, remaining, time.monotonic() - began

    def advance(self) -> bool:
        if self.latest is not None:
            paused = self.latest[0]
        elif self.resumed is not None:
            paused = self.resumed()
        else:
            paused = start_replicas(self.job, self.packed, self.size, self.devices)
        paused, remaining, took = self._slice(paused, iterations := self.budget.iterations)
        self.latest = paused, remaining
        if remaining:
            self.budget.adapt(iterations, took, lambda: self._slice(paused, 0)[2])
        else:
            self.result = self.finish(paused)
        return not remaining

    def paused(self) -> PausedChunk | None:
        return self.latest and self.to_save(*self.latest)
