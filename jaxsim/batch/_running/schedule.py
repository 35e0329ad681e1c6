"""Which replicas of a run go in slices, which in full rounds and which in small ones."""

import functools
from collections.abc import Iterator

from .._job import Job
from .accumulator import Accumulator
from .devices import device_count
from .options import Options
from .pace import Pace, power_of_two
from .rounds import Round, run_in_rounds
from .slices import Slicer


def even_round(job: Job, count: int, options: Options, pace: Pace) -> Round:
    """Equal rounds of equal chunks for `count` replicas, so that little of the last is padding."""
    per_device = -(-count // device_count(options.mesh))
    if options.chunk is not None:
        return Round(job.in_groups(min(options.chunk, per_device)), 1, options.mesh)
    all_chunks = -(-per_device // pace.chunk)
    rounds = -(-all_chunks // pace.chunks)
    chunks = -(-all_chunks // rounds)
    size = -(-per_device // (rounds * chunks))
    # Four significant bits, so that similar counts share a compiled program.
    step = 1 << max(size.bit_length() - 4, 0)
    return Round(job.in_groups(-(-size // step) * step), chunks, options.mesh)


class Schedule:
    """For a run of up to `count` replicas. One that `may_stop_early` pauses at many counts."""

    def __init__(
        self, job: Job, count: int, options: Options, pace: Pace, may_stop_early: bool
    ) -> None:
        self.job, self.pace = job, pace
        self.full = self.small = even_round(job, count, options, pace)
        if may_stop_early and options.chunk is None:
            # The checks come at multiples of powers of two, which rounds of such widths fit.
            small = min(pace.small_chunk or pace.chunk, self.small.size)
            self.full = Round(job.in_groups(pace.chunk), power_of_two(pace.chunks), options.mesh)
            self.small = Round(job.in_groups(small), 1, options.mesh)
        saving, budget = options.checkpoint is not None, pace.first_slice or 1
        self.slicer = functools.cache(lambda size: Slicer(job, size, options.mesh, budget, saving))

    def _in_slices(self, accumulator: Accumulator, end: int) -> Iterator[None]:
        # A checkpoint may hold paused replicas, even if this run would not have paused them.
        paused = sum(len(chunk.at) for chunk in accumulator.progress.paused)
        shape = self.full if end - accumulator.done >= self.full.width else self.small
        last = end if self.pace.first_slice else min(accumulator.done + paused, end)
        return self.slicer(shape.size).run(accumulator, last)

    def run(self, accumulator: Accumulator, end: int) -> Iterator[None]:
        """Run up to replica `end`, and yield whenever there is progress to show or save."""
        yield from self._in_slices(accumulator, end)
        if self.full != self.small:
            last = end - (end - accumulator.done) % self.full.width
            yield from run_in_rounds(self.job, accumulator, last, self.full)
        yield from run_in_rounds(self.job, accumulator, end, self.small)
