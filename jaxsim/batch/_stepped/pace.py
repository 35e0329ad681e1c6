"""How many replicas of a stepped model to run at a time, from the cost of one step."""

from ..._execution import plan
from ..._programs.cost import Cost, cost_of
from .._running.pace import Pace, in_rounds, in_slices, power_of_two
from .model import Model

_CHEAP_STEP = 1000  # operations for each element
_FEW_ELEMENTS, _AHEAD_ELEMENTS, _FEWEST_AHEAD = 8, 4096, 32


def slots_for(step: Cost, longest_segment: int) -> int | None:
    """How many replicas step side by side in cache. Short segments would not repay the refills."""
    sizes = plan.current()
    if longest_segment <= sizes.short_segment:
        return None
    return power_of_two(min(sizes.slots, sizes.tile // step.width))


def unroll_for(step: Cost) -> int:
    """Only a cheap step is worth compiling several times over."""
    return plan.current().unroll if step.operations <= _CHEAP_STEP * step.width else 1


def steps_ahead(model: Model, replicas: int, segment: int) -> int:
    """For how many steps of a typical `segment` to draw at once, or 0 if that would not pay."""
    elements = replicas * cost_of(model.programs.step).width
    ahead = min(_AHEAD_ELEMENTS // elements, segment + 1)
    return ahead if elements <= _FEW_ELEMENTS and ahead >= _FEWEST_AHEAD else 0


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
