"""How many replicas of a stepped model to run at a time, from the cost of one step."""

from ..._execution import plan
from ..._programs.cost import Cost, cost_of
from ..._programs.mapping import Mapper
from ..model.model import Model
from .course import Course
from .pace import Pace, in_rounds, in_slices, power_of_two
from .places import LANES

_CHEAP_STEP = 1000  # operations for each element
_MORE_SLOTS, _WAITING_FOR_A_SLOT = 4, 64
_SHORTEST_BLOCK, _LONGEST_BLOCK = 48, 256
_VECTOR = 16


def slots_for(model: Model, step: Cost, longest_segment: int, replicas: int) -> int | None:
    """How many replicas step side by side in cache. Short segments would not repay the refills.

    More slots share the fixed cost of each kernel, but idle while the last replicas end. Those of a
    model with a clock end at about the same time.
    """
    sizes = plan.current()
    if longest_segment <= sizes.short_segment:
        return None
    waiting = _WAITING_FOR_A_SLOT if model.programs.clock is None else 1
    most = min(_MORE_SLOTS * sizes.slots, replicas // waiting) if sizes.on_cpu else 0
    return power_of_two(min(max(sizes.slots, most), sizes.tile // step.width))


def fixed_burst(course: Course, slots: int) -> int | None:
    """The steps in every burst on an accelerator, where a loop of traced length waits for the host.

    With a clock, such a burst keeps every x, which must fit the memory of a chunk.
    """
    sizes, model = plan.current(), course.model
    if sizes.burst is None:
        return None
    if model.programs.clock is None:
        return min(sizes.burst, max(course.mean_segment, 1))
    elements = slots * (1 + sum(leaf.size for leaf in model.programs.step.example[1]))
    return min(sizes.burst, max(power_of_two(sizes.chunk_elements // elements), 2))


def unroll_for(step: Cost) -> int:
    """Only a cheap step is worth compiling several times over."""
    return plan.current().unroll if step.operations <= _CHEAP_STEP * step.width else 1


def block_for(model: Model, replicas: int, steps: int, mapper: Mapper) -> int | None:
    """For how many of these `steps` to draw at once, or None if that would not pay.

    In lanes it pays only if the `replicas` that step side by side are too few to keep a CPU busy.
    """
    if plan.current().in_thread or mapper.is_alone:
        return None
    elements = replicas * cost_of(model.programs.step).width
    # The length has a bound of its own, because the user's vmap may add any number of replicas.
    length = min(plan.current().tile // 4 // elements, steps, _LONGEST_BLOCK)
    if not mapper.in_lanes:
        return length if length >= _SHORTEST_BLOCK and not model.stops else None
    if model.programs.clock is not None:  # each snapshot wastes the rest of a block
        length = min(length, 2 * _VECTOR)
    return length if replicas <= 2 * _VECTOR and length >= _VECTOR else None


def slots_of(course: Course, mapper: Mapper, replicas: int) -> int:
    """How many of so many `replicas` the loop steps side by side."""
    if mapper.is_alone:
        return 1
    if not mapper.in_lanes:
        return min(course.slots or replicas, replicas)
    # LLVM does not vectorise a masked step for half a vector.
    width = mapper.width(replicas) if course.lengths is None else min(course.slots or 1, LANES)
    return max(width, _VECTOR) if width > 1 and course.model.stops else width


def uneven_pace(step: Cost, width: int, slots: int | None, in_threads: bool = False) -> Pace:
    """For replicas that the loop advances, which hold up to `width` elements in an array."""
    sizes = plan.current()
    # Replicas that wait for a slot need not stay in a CPU's cache, and threads need no temporaries.
    elements = sizes.chunk_elements * (4 if sizes.on_cpu or in_threads else 1)
    chunk = power_of_two(min(sizes.chunk_elements // 4, elements // width))
    return in_slices(chunk, 16 * sizes.slots, step.operations * (slots or chunk))


def even_pace(step: Cost, width: int, steps: int, count: int, given: int | None) -> Pace:
    """For `count` replicas of `steps` steps each. `given` is the user's chunk."""
    sizes = plan.current()
    chunk = power_of_two(sizes.chunk_elements // max(8 * step.width, width))
    side_by_side = min(given or min(chunk, sizes.slots), count)
    if max(side_by_side, sizes.least_chunk) * step.operations * steps <= sizes.round_operations:
        return in_rounds(chunk, step.operations * max(steps, 1))
    return in_slices(chunk, sizes.slots, step.operations * min(given or chunk, count))
