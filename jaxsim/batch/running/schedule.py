"""Which replicas of a run go in slices, which in full rounds and which in small ones."""

import functools
from collections.abc import Iterator

from ..stepping.pace import power_of_two
from .accumulator import Accumulator
from .job import Job
from .rounds import Round, run_in_rounds
from .slices import Slicer
from .tiling import Tiling


def even_round(job: Job, count: int, tiling: Tiling) -> Round:
    """Equal rounds of equal chunks for `count` replicas, so that little of the last is padding."""
    _, devices, given, pace = tiling
    per_share = -(-count // devices.shares)
    if given is not None:
        return Round(job.in_groups(min(given, per_share)), 1, devices)
    if job.sweep and per_share <= pace.chunk:
        # A long axis of replicas is padded to whole vectors, since XLA does the rest one by one.
        return Round(job.in_groups(per_share + -per_share % 8 * (per_share > 64)), 1, devices)
    all_chunks = -(-per_share // pace.chunk)
    rounds = -(-all_chunks // pace.chunks)
    chunks = -(-all_chunks // rounds)
    size = -(-per_share // (rounds * chunks))
    # Four significant bits, so that similar counts share a compiled program.
    step = 1 << max(size.bit_length() - 4, 0)
    return Round(job.in_groups(-(-size // step) * step), chunks, devices)


class Schedule:
    """For a run of up to `count` replicas. One that `may_stop_early` pauses at many counts."""

    def __init__(
        self, job: Job, count: int, tiling: Tiling, may_stop_early: bool, saving: bool
    ) -> None:
        self.job, self.tiling = job, tiling
        _, devices, given, pace = tiling
        self.full = self.small = even_round(job, count, tiling)
        if may_stop_early and given is None:
            # The checks come at multiples of powers of two, which rounds of such widths fit.
            small = min(pace.small_chunk or pace.chunk, self.small.size)
            self.full = Round(job.in_groups(pace.chunk), power_of_two(pace.chunks), devices)
            self.small = Round(job.in_groups(small), 1, devices)
        budget = pace.first_slice or 1
        self.slicer = functools.cache(lambda size: Slicer(size, devices, budget, saving))

    def _in_slices(self, job: Job, accumulator: Accumulator, end: int) -> Iterator[None]:
        # A checkpoint may hold paused replicas, even if this run would not have paused them.
        paused = sum(len(chunk.at) for chunk in accumulator.progress.paused)
        shape = self.full if end - accumulator.done >= self.full.width else self.small
        last = end if self.tiling.pace.first_slice else min(accumulator.done + paused, end)
        return self.slicer(shape.size).run(job, accumulator, last)

    def run(self, accumulator: Accumulator, end: int) -> Iterator[None]:
        """Run the current block up to replica `end`. Yield whenever there is progress."""
        job = self.tiling.job_for(self.job, accumulator.progress.rows)
        yield from self._in_slices(job, accumulator, end)
        if self.full != self.small:
            last = end - (end - accumulator.done) % self.full.width
            yield from run_in_rounds(job, accumulator, last, self.full)
        yield from run_in_rounds(job, accumulator, end, self.small)
