"""How many replicas of a stepped model to run at a time, from the cost of one step."""

from ..._execution import plan
from ..._programs.cost import Cost, cost_of
from .._running.pace import Pace, in_rounds, in_slices, power_of_two
from .ahead import Block
from .model import Model

_CHEAP_STEP = 1000  # operations for each element
_LONGEST_BURST = 256
_MORE_SLOTS, _WAITING_FOR_A_SLOT = 4, 64
_SHORTEST_BLOCK, _LONGEST_BLOCK = 48, 256
_VECTOR = 8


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


def longest_burst(model: Model, slots: int) -> int:
    """With a clock, a burst keeps every x, which must fit the memory of a chunk."""
    sizes = plan.current()
    longest = sizes.burst or _LONGEST_BURST
    if model.programs.clock is None:
        return longest
    elements = slots * (1 + sum(leaf.size for leaf in model.programs.step.example[1]))
    return min(longest, max(power_of_two(sizes.chunk_elements // elements), 2))


def unroll_for(step: Cost) -> int:
    """Only a cheap step is worth compiling several times over."""
    return plan.current().unroll if step.operations <= _CHEAP_STEP * step.width else 1


def block_for(model: Model, replicas: int, steps: int) -> Block | None:
    """For how many of these `steps` to draw at once, or None if that would not pay."""
    elements = replicas * cost_of(model.programs.step).width
    # The length has a bound of its own, because the user's vmap may add any number of replicas.
    length = min(plan.current().tile // 4 // elements, steps, _LONGEST_BLOCK)
    # Half of a sampler is worth storing only where the whole would run on scalars.
    opens_samplers = elements < _VECTOR or not plan.on_cpu()
    return Block(length, opens_samplers) if length >= _SHORTEST_BLOCK else None


def uneven_pace(step: Cost, width: int, slots: int | None) -> Pace:
    """For replicas with `until`, which hold up to `width` elements in an array."""
    sizes = plan.current()
    # Replicas that wait for a slot need not stay in a CPU's cache.
    elements = sizes.chunk_elements * (4 if sizes.on_cpu else 1)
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
