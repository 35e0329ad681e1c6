"""Long replicas in slices of a fraction of a second, so that Python can report, stop and save."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from ..._core.limbs import Limbs
from .accumulator import PausedChunk
from .devices import Devices, spans_hosts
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
    """Replicas that are `begun()` and then advanced in slices.

    `advanced(paused, iterations)` gives them after a slice, with the work that remains counted in
    replicas. `to_save` makes a `PausedChunk` of that pair, and `finish(paused)` the result.
    """

    def __init__(
        self,
        budget: Budget,
        begun: Callable[[], Any],
        advanced: Callable[[Any, Any], tuple[Any, float]],
        to_save: Callable[[Any, float], PausedChunk],
        finish: Callable[[Any], Any],
    ) -> None:
        super().__init__(begun)
        self.budget, self.advanced, self.to_save, self.finish = budget, advanced, to_save, finish
        self.latest: tuple[Any, float] | None = None

    def _timed(self, paused: Any, iterations: int) -> tuple[tuple[Any, float], float]:
        began = time.monotonic()
        return self.advanced(paused, np.int32(iterations)), time.monotonic() - began

    def advance(self) -> bool:
        paused, iterations = self.latest[0] if self.latest else self.call(), self.budget.iterations
        self.latest, took = self._timed(paused, iterations)
        paused, remaining = self.latest
        if remaining:
            self.budget.adapt(iterations, took, lambda: self._timed(paused, 0)[1])
        else:
            self.result = self.finish(paused)
        return not remaining

    def paused(self) -> PausedChunk | None:
        return self.latest and self.to_save(*self.latest)
