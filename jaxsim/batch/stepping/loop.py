"""The loop that advances replicas which may stop, or may be paused.

A few replicas step side by side, each in a slot. After each burst their snapshots are written, and
the slots of those that have finished are refilled from a queue. So the work is about the total
length of the replicas.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._execution import control, plan
from ..._programs.mapping import Mapper, Slots
from .burst import Burst, Slot, run_burst
from .course import Course, Position
from .recorder import History
from .slots import block_for, fixed_burst, slots_of

_SHORTEST_BURST, _LONGEST_BURST = 1, 256
# Each thread chooses its own length, and those of a warp wait for the longest.
_LONGEST_IN_THREAD = 16
# The work between two bursts takes about as long as this many cheap steps.
_OVERHEAD = 2
# The weight of the earlier bursts in the estimate of how long a replica goes without stopping.
_MEMORY, _FIRST_GUESS = 0.875, 16
# A costly refill waits until one slot in so many is idle.
_IDLE = 16
_NOWHERE = np.int32(2**31 - 1)


class _Loop(NamedTuple):
    # All the replicas, or None if each has a slot of its own.
    rows: Slot | None
    # The snapshots of the first replica, then those of the second, and so on.
    history: History | None
    slots: Slots
    # The steps and the stops of the last few bursts.
    steps: Array
    stops: Array
    budget: Array | None


def _greatest(values: Array, chosen: Array) -> Array:
    """Of int32 `values` that are not negative. It is 0 if none is chosen."""
    return (~control.least(~jnp.where(chosen, values, 0).astype(jnp.uint32))).astype(jnp.int32)


def _best_length(loop: _Loop) -> Array:
    """A slot that has stopped idles for half a burst on average, and each burst has an overhead.

    The sum of the two is least if length**2 = 2 * overhead * life, for stops that far apart.
    """
    life = loop.steps / (loop.stops + (1 - _MEMORY))
    longest = _LONGEST_IN_THREAD if plan.current().in_thread else _LONGEST_BURST
    best = jnp.clip(jnp.sqrt(2 * _OVERHEAD * life), _SHORTEST_BURST, longest)
    return best.astype(jnp.int32)


def _furthest_behind(course: Course, position: Position, busy: Array) -> tuple[Array, Array]:
    """Which busy slots are at the earliest step, and that step. Usually all of them are."""
    segment = course.last_segment - _greatest(course.last_segment - position.segment, busy)
    busy &= position.segment == segment
    left = _greatest(position.left, busy)
    return busy & (position.left == left), control.gather(course.segments.end, segment) - left


def _is_busy(course: Course, loop: _Loop, size: int) -> Array:
    """Which slots hold one of the `size` replicas, and may step it."""
    has_budget = loop.budget is None or loop.budget > 0
    return (loop.slots.places < size) & course.goes_on(loop.slots.values[1]) & has_budget


def _one_burst(mapper: Mapper, course: Course, burst: Burst, size: int, loop: _Loop) -> _Loop:
    rows, history, slots, steps, stops, budget = loop
    position, busy, time = slots.values[1], _is_busy(course, loop, size), None
    # Replicas that cannot stop need no mask on each step, if they are all at the same one.
    if not (course.model.stops or burst.fixed):
        busy, time = _furthest_behind(course, position, busy)
    if burst.fixed:
        count = jnp.int32(burst.fixed)
    else:
        limits = [_greatest(position.left, busy), burst.block, budget]
        limits += [_best_length(loop)] if course.model.stops and not burst.is_alone else []
        count = functools.reduce(jnp.minimum, (x for x in limits if x is not None))
    after = mapper.apply(
        functools.partial(run_burst, course, burst), (slots.values, busy), count, time
    )
    if after.snapshot is not None:
        (number, values), each = after.snapshot, course.snapshot_count
        places = jnp.expand_dims(slots.places, range(1, number.ndim))
        is_due = (places < size) & (number < each)
        history = mapper.write(history, jnp.where(is_due, places * each + number, _NOWHERE), values)
    new = control.sums(after.steps.astype(jnp.float32), after.stopped.astype(jnp.float32))
    steps, stops = _MEMORY * steps + new[0], _MEMORY * stops + new[1]
    if budget is not None:
        budget -= jnp.maximum(after.steps[0], 1) if burst.is_alone else count
    return _Loop(rows, history, slots._replace(values=after.slot), steps, stops, budget)


def _whole_loop(
    mapper: Mapper,
    course: Course,
    waiting: Array,
    budget: Array | None,
    given: tuple[Slot, History | None],
) -> tuple[Slot, History | None]:
    (rows, history), size = given, len(waiting)
    width = slots_of(course, mapper, size)
    fixed = fixed_burst(course, width)
    block = None if fixed else block_for(course.model, width, course.mean_segment, mapper)
    one_burst = functools.partial(
        _one_burst, mapper, course, Burst(mapper.in_lanes, mapper.is_alone, block, fixed), size
    )
    is_busy = functools.partial(_is_busy, course, size=size)

    def are_leaving(loop: _Loop) -> Array:
        return (loop.slots.places < size) & ~is_busy(loop)

    def few_are_leaving(loop: _Loop) -> Array:
        return is_busy(loop) & (
            control.count_true(are_leaving(loop), np.dtype(np.int32)) * _IDLE < width
        )

    def with_refill(queue: Array, loop: _Loop) -> _Loop:
        # The bursts of a clock are short, and under vmap a refill copies every slot.
        if course.model.programs.clock is not None and not (mapper.in_lanes or fixed):
            loop = control.while_loop(few_are_leaving, one_burst, loop)
        else:
            loop = one_burst(loop)
        rows, slots = mapper.exchange(loop.rows, loop.slots, are_leaving(loop), queue)
        return loop._replace(rows=rows, slots=slots)

    rest = jnp.float32(_FIRST_GUESS), jnp.float32(1), budget
    if width == size and not mapper.in_lanes:
        places = jnp.where(waiting, jnp.arange(size, dtype=jnp.int32), size)
        first = _Loop(None, history, Slots(rows, places, jnp.int32(size)), *rest)
        last = control.while_loop(is_busy, one_burst, first)
        return last.slots.values, last.history
    queue = mapper.queue(waiting)
    first = _Loop(rows, history, mapper.fill(rows, queue, width), *rest)
    last = control.while_loop(is_busy, functools.partial(with_refill, queue), first)
    assert last.rows is not None
    return last.rows, last.history


def advance(
    mapper: Mapper, given: tuple[Course, Slot, History | None, Array, Array | None]
) -> tuple[Slot, History | None]:
    """From the course, the replicas, their history, which are wanted, and a budget of steps.

    It steps those until none can go on, or until the slots have taken the budget if there is one.
    """
    course, rows, history, wanted, budget = given
    waiting = wanted & course.goes_on(rows[1])
    whole = functools.partial(_whole_loop, mapper, course, waiting, budget)
    return mapper.kernel(whole, (rows, history))
