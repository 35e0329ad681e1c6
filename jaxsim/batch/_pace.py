"""How many replicas to run at a time, and how often to come back to Python."""

from typing import Any, NamedTuple

from .._execution import plan
from ._program import extent
from ._tolerance import FIRST_CHECK

_LIGHT = 1000  # operations


class Pace(NamedTuple):
    """The most replicas to run at a time, and the most such chunks between visits to Python."""

    chunk: int
    turns: int = 1
    # The chunk while a tolerance is checked often.
    brief: int | None = None
    # The turns of the first slice, if the replicas run in slices.
    slice: int | None = None


def _power_below(count: int) -> int:
    """The largest power of two up to `count`, or 1."""
    return 1 << max(count, 1).bit_length() - 1


def _in_rounds(chunk: int, work: int) -> Pace:
    """Rounds that let a bar move, for `work` operations a replica."""
    sizes = plan.current()
    chunk = _power_below(min(chunk, max(sizes.round_operations // work, sizes.least_chunk)))
    turns = min(max(sizes.round_operations // (work * chunk), 1), sizes.round_chunks)
    return Pace(chunk, turns, _power_below(max(sizes.brief_operations // work, FIRST_CHECK)))


def suitable_pace(program: Any, copies: int = 1) -> Pace:
    """For `copies` runs of `program` a replica."""
    largest, work = extent(program)
    return _in_rounds(plan.current().chunk_elements // (copies * largest), copies * work)


def _first_slice(work: int) -> int:
    """Turns that are surely brief, at `work` operations each."""
    return max(plan.current().round_operations // (64 * max(work, 2**12)), 1)


def lanes_for(step: Any, longest_leg: int) -> int | None:
    """How many replicas step side by side in cache. Short legs would not repay the refills."""
    sizes = plan.current()
    if longest_leg <= sizes.short_leg:
        return None
    return _power_below(min(sizes.lanes, sizes.tile // extent(step)[0]))


def unroll_for(step: Any) -> int:
    """Only a light step is worth compiling several times over."""
    widest, work = extent(step)
    return plan.current().unroll if work <= _LIGHT * widest else 1


def uneven_pace(step: Any, held: int, lanes: int | None) -> Pace:
    """For replicas that stop when they will, and hold up to `held` elements in an array."""
    sizes = plan.current()
    chunk = _power_below(min(sizes.queue, sizes.queue_elements // held))
    return Pace(chunk, 1, 16 * sizes.lanes, _first_slice(extent(step)[1] * (lanes or chunk)))


def even_pace(step: Any, held: int, steps: int, count: int, given: int | None) -> Pace:
    """For `count` replicas of `steps` steps each. `given` is the user's chunk."""
    sizes, (widest, work) = plan.current(), extent(step)
    chunk = _power_below(min(sizes.stepped_chunk // widest, sizes.chunk_elements // held))
    side_by_side = min(given or min(chunk, sizes.lanes), count)
    if max(side_by_side, sizes.least_chunk) * work * steps <= sizes.round_operations:
        return _in_rounds(chunk, work * max(steps, 1))
    return Pace(chunk, 1, sizes.lanes, _first_slice(work * min(given or chunk, count)))
