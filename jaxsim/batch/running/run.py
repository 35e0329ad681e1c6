"""A job outside any transformation, which can be extended to more and more replicas."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

from ..._core import signals
from ..._core.resources import memory
from ..._execution import explaining
from ..._execution.threads import noted, thread_count
from ..arguments.options import Options
from ..stepping.pace import Pace
from .accumulator import Accumulator
from .general import General
from .job import Job, Totals
from .sizes import gain_from_tailoring, has_effects, is_on_one_cpu, obstacle_to_general, sizes_for
from .tailored import Tailored
from .tasks import Task, events_of
from .tiling import tiling_for

# A thread's round is short, so that there are enough of them to share out.
_MOST_CHUNKS_FOR_A_THREAD, _ROUNDS_IN_ONE = 4, 8
# What a thread holds for each element of its chunk's largest array, temporaries included.
_BYTES_PER_ELEMENT = 64


class Run:
    """For at `most` so many replicas of each row. It `may_stop_early` at any count below that."""

    def __init__(
        self, job: Job, most: int, options: Options, pace: Pace, may_stop_early: bool = False
    ) -> None:
        self.job, self.most, self.options, self.may_stop_early = job, most, options, may_stop_early
        self.may_use_threads = is_on_one_cpu(job, options) and not has_effects(job)
        if self.may_use_threads:
            chunks = min(max(pace.chunks // _ROUNDS_IN_ONE, 1), _MOST_CHUNKS_FOR_A_THREAD)
            pace = pace._replace(chunks=chunks)
        self.pace, self.obstacle, self.general = pace, obstacle_to_general(job, options), None
        if self.obstacle is None:
            self.sizes = sizes_for(job, most, pace, job.sweep.cases_per_row + 1 if job.sweep else 1)
        if self.reason_to_tailor(1 if may_stop_early else most):
            self.tiling = tiling_for(job, most, options, pace)
        else:
            own = options._replace(chunk=options.chunk and min(options.chunk, self.sizes.places))
            self.tiling = tiling_for(job, most, own, pace._replace(chunk=self.sizes.places))
            sweep = self.tiling.job_for(job, range(self.tiling.rows)).sweep
            cases = sweep.case_count + (self.tiling.rows < job.rows) if sweep else 1
            self.general = General(job, most, pace, cases, self.tiling.chunk)
        self.accumulator = Accumulator(job, self.tiling.rows)

    def reason_to_tailor(self, count: int) -> str | None:
        """Why the replicas up to this `count` get a tailored program, or None if they do not."""
        if self.obstacle is not None:
            return self.obstacle
        gain = gain_from_tailoring(self.job, count, self.pace, self.sizes)
        return gain and f"the run is so large that it pays to {gain}"

    @functools.cached_property
    def _tailored(self) -> Tailored:
        tiling = tiling_for(self.job, self.most, self.options, self.pace, self.tiling.rows)
        saving = self.options.checkpoint is not None
        return Tailored(self.job, self.most, tiling, self.may_stop_early, saving)

    def _programs(self, count: int) -> General | Tailored:
        if self.general is None or (self.may_stop_early and self.reason_to_tailor(count)):
            return self._tailored
        return self.general

    def _how_it_is_compiled(self, count: int) -> str:
        if self._programs(count) is self.general:
            return "The model is compiled once, for any counts and statistics."
        reason = self.reason_to_tailor(count)
        return f"The model is compiled for these sizes and statistics, because {reason}."

    def _threads_and_chunks(self, count: int) -> tuple[int, int]:
        """For extending the run to `count` replicas."""
        programs = self._programs(count)
        ahead = [count - x.done for x in self.accumulator.blocks if x.done < count]
        chunks = pieces = sum(map(programs.chunks, ahead))
        if isinstance(programs, General):
            pieces, held = max(chunks, sum(map(programs.most_pieces, ahead))), programs.sizes.places
        else:
            held = programs.full.size * self.tiling.rows
        if (threads := min(thread_count(), pieces) if self.may_use_threads else 1) > 1:
            each = held * self.pace.replica.width * _BYTES_PER_ELEMENT
            threads = min(threads, memory() // 4 // each)
        return threads if self.options.mesh else noted(max(threads, 1)), chunks

    def extend(self, count: int, on_progress: Callable[[], object] = lambda: None) -> None:
        """Bring every row to `count` replicas. The `accumulator` is whole at each `on_progress`."""
        accumulator, programs = self.accumulator, self._programs(count)
        accumulator.reserve(count, self.most)
        explaining.begin(self._how_it_is_compiled(count))
        threads, chunks = self._threads_and_chunks(count)

        def tasks() -> Iterator[Task]:
            for block, progress in enumerate(list(accumulator.blocks)):
                if progress.done < count:
                    job = self.tiling.job_for(self.job, progress.rows)
                    for task in programs.tasks(job, progress, count, threads, chunks):
                        yield dataclasses.replace(task, block=block)

        with events_of(tasks(), threads) as events:
            for under_way, ended in events:
                if ended is not None:
                    accumulator.current, shares = ended
                    for share in shares:
                        accumulator.add(*share)
                elif self.options.checkpoint or self.options.progress:
                    self._record_paused(under_way)
                signals.stop_if_terminated()
                on_progress()

    def _record_paused(self, under_way: list[Task]) -> None:
        for self.accumulator.current, tasks in itertools.groupby(under_way, lambda x: x.block):
            paused = (piece.paused() for task in tasks for piece in task.pieces)
            if chunks := tuple(itertools.takewhile(bool, paused)):
                self.accumulator.record_paused(chunks)  # type: ignore[arg-type]

    def totals(self) -> tuple[Totals, int]:
        """Those of all the replicas so far, with any kept results, and how many they are."""
        totals, done, _, rows = self.accumulator.whole()
        return totals._replace(values=self.accumulator.kept(rows, 0, done)), done
