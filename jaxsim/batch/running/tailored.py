"""Running a job by *tailored programs*, which are compiled for its sizes and with its statistics.

They serve meshes and accelerators, and runs that are so large that the tailoring pays.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding

from ..._core import checks
from ..._execution.executables import compiled_per_program
from ..stepping.pace import power_of_two
from .accumulator import PausedChunk, Progress, in_stretches
from .devices import Devices, spans_hosts
from .job import Job, Totals
from .rounds import Round, chunk_of, even_round, pack_range, run_round
from .slices import Budget, Pausable, Sliced
from .tasks import Piece, Task
from .tiling import Tiling

# With this many chunks the padding of the last is slight, so other counts can share a program.
_MANY_CHUNKS = 8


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
        remaining = jnp.where(wanted, runner.remaining(paused), 0)
        return paused, remaining.sum(dtype=checks.float_dtype())

    return devices.run(advance)(job, (packed, budget), paused)


def paused_shapes(job: Job, devices: Devices) -> Any:
    """The structure and dtypes of the runner's paused replicas."""
    packed, bare = pack_range(0, job.group, job.group), job.without_statistics()
    return jax.eval_shape(lambda job: _start(job, packed, job.group, devices), bare)


@compiled_per_program("size", "devices")
def _finish(job: Job, packed: Array, paused: Any, size: int, devices: Devices) -> Totals:
    def finish(job: Job, packed: Array, paused: Any) -> Any:
        given = chunk_of(packed, devices.share())
        return None, job.measure(_pausable(job).finish(paused, *given), *given)

    return devices.run(finish)(job, packed, paused)[1]


class Tailored:
    """For a run of up to `count` replicas. One that `may_stop_early` pauses at many counts."""

    def __init__(
        self, job: Job, count: int, tiling: Tiling, may_stop_early: bool, saving: bool
    ) -> None:
        _, self.devices, given, self.pace = tiling
        self.saving, devices, pace = saving, self.devices, self.pace
        self.full = self.small = even_round(job, count, tiling)
        usual = Round(job.in_groups(pace.chunk), power_of_two(pace.chunks), devices)
        if given is None and may_stop_early:
            # The checks come at multiples of powers of two, which rounds of such widths fit.
            small = min(pace.small_chunk or pace.chunk, self.small.size)
            self.full, self.small = usual, Round(job.in_groups(small), 1, devices)
        elif given is None and devices.mesh is None and count >= _MANY_CHUNKS * pace.chunk:
            self.full = self.small = usual
        self.budget = functools.cache(lambda size: Budget(pace.first_slice or 1, devices))

    def _shares(self, count: int, per_share: int, results: list[Any]) -> list[tuple[Totals, int]]:
        """Each share of the devices in turn has up to `per_share` of the `count` replicas."""
        arrays = self.devices.by_share(jax.tree.map(np.asarray, results[0]))
        return [
            (jax.tree.map(lambda x, share=share: x[share], arrays), min(per_share, count - begin))
            for share, begin in enumerate(range(0, count, per_share))
        ]

    def _resumed(self, job: Job, chunk: PausedChunk, at: np.ndarray, size: int) -> Any:
        # The padding repeats the first replica, so that all stand at the same step.
        source = np.full(size * self.devices.shares, chunk.at[0])
        source[at] = chunk.at
        structure = jax.tree.structure(paused_shapes(job, self.devices))
        paused = jax.tree.unflatten(structure, chunk._replace(at=source).arrays())
        if self.devices.mesh is None:
            return jax.device_put(paused)
        sharding = NamedSharding(self.devices.mesh, self.devices.spec())
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), paused
        )

    def _sliced(self, job: Job, first: int, count: int, size: int, old: PausedChunk | None) -> Task:
        devices, per_share = self.devices, job.in_groups(-(-count // self.devices.shares))
        packed, (share, place) = (
            pack_range(first, count, per_share),
            np.divmod(np.arange(count), per_share),
        )
        at, bare = share * size + place, job.without_statistics()

        def to_save(paused: Any, remaining: float) -> PausedChunk:
            if self.saving and spans_hosts(devices.mesh):  # process 0 must be able to save alone
                paused = multihost_utils.process_allgather(paused, tiled=True)
            return PausedChunk(jax.tree.leaves(paused), at, count - remaining)

        def begun() -> Any:
            return self._resumed(job, old, at, size) if old else _start(bare, packed, size, devices)

        def advanced(paused: Any, iterations: Any) -> tuple[Any, float]:
            paused, remaining = _advance(bare, packed, iterations, paused, size, devices)
            return paused, float(np.asarray(remaining).mean()) * devices.shares

        def finish(paused: Any) -> Totals:
            return _finish(job, packed, paused, size, devices)

        piece = Sliced(self.budget(size), begun, advanced, to_save, finish)
        return Task([piece], functools.partial(self._shares, count, per_share))

    def _round(self, job: Job, first: int, count: int, shape: Round, threads: int) -> Task:
        call = functools.partial(run_round, job, pack_range(first, count, shape.size), shape)
        # Without threads the round begins now, and the devices work while the last is merged.
        piece = Piece(call if threads > 1 else functools.partial(lambda x: x, call()))
        return Task([piece], functools.partial(self._shares, count, shape.per_share))

    def chunks(self, replicas: int) -> int:
        return -(-replicas // (self.full if replicas >= self.full.width else self.small).width)

    def tasks(self, job: Job, progress: Progress, end: int, threads: int, _: int) -> Iterator[Task]:
        """Those that take a block from its `progress` to replica `end`."""
        # The programs give flat lists, and one that named a class of the user's could not be kept.
        job = dataclasses.replace(job, structure=jax.tree.structure(list(job.shapes)))
        size = (self.full if end - progress.done >= self.full.width else self.small).size
        for start, stop, old in in_stretches(progress, progress.done, end):
            # A checkpoint may hold paused replicas, even if this run would not have paused them.
            if old or self.pace.first_slice:
                for first in range(start, stop, width := size * self.devices.shares):
                    count = min(width, stop - first)
                    own = old and old.part(first - start, count)
                    yield self._sliced(job, first, count, size, own)
                continue
            while start < stop:
                shape = self.full if stop - start >= self.full.width else self.small
                yield self._round(job, start, min(shape.width, stop - start), shape, threads)
                start += shape.width
