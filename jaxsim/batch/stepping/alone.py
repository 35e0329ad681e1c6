"""The steps of a burst for a replica that runs alone, and so needs no mask."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._execution import control
from ..._programs.alone.work import carries_large_array
from ..arguments import clock
from ..model.model import Replica
from .ahead import Stepper
from .course import BAD_CLOCK, ENDED, RUNNING, Course, Position


class _Taken(NamedTuple):
    steps: Array
    replica: Replica


class _Tried(NamedTuple):
    kept: _Taken
    coarseness: Array | None
    # The state before the last step that was tried, the clock after it, and if that is sound.
    state: Any
    later: Any
    forwards: Array


class _Burst(NamedTuple):
    """Up to the `most` steps of a replica with this `case`, from this `position`."""

    course: Course
    case: Any
    position: Position
    most: Array

    def goes_on(self, old: _Taken) -> Array:
        return (old.steps < self.most) & ~self.course.model.until(old.replica.x, self.case)

    def step(self, first: Array, old: _Taken) -> _Taken:
        model = self.course.model
        new = Stepper(model, self.case).step(old.replica, model.inputs_at(first + old.steps), [])
        return _Taken(old.steps + 1, new)


def _to_snapshot(own: _Burst, step: Any, start: _Taken) -> tuple[_Taken, Position, Any]:
    """To keep the x before a step would take a copy of it.

    So a step that passes a snapshot is only tried. The next burst takes it again, unless the
    snapshot was the last.
    """
    course, model, position = own.course, own.course.model, own.position
    limit, last_time = control.gather(course.snapshots, position.due), course.snapshots[-1]

    def tried(loop: _Tried) -> _Tried:
        old, new, score = loop.kept, step(loop.kept), loop.coarseness
        before, after = (model.clock(x.replica.x, own.case) for x in (old, new))
        is_kept = ~((forwards := before <= after) & (after > limit))
        if score is not None:
            score += jnp.where(is_kept | (after > last_time), clock.coarseness(before, after), 0)
        if carries_large_array(model.programs.step):  # then only what the clock reads is tried
            kept = lax.cond(is_kept, step, lambda same: same, old)
        else:
            # The state moves on in any case, so that its draws can be made ahead.
            kept = control.where_rows(is_kept, new, old)
            kept = kept._replace(replica=kept.replica._replace(state=new.replica.state))
        return _Tried(kept, score, old.replica.state, after, forwards)

    now = model.clock(start.replica.x, own.case)
    first = _Tried(start, position.coarseness, start.replica.state, now, jnp.asarray(True))
    (steps, replica), score, state, later, forwards = lax.while_loop(
        lambda x: own.goes_on(x.kept) & x.forwards & (x.later <= limit), tried, first
    )
    state = control.where_rows(forwards & (later > limit), state, replica.state)
    has_ended = (later > last_time) | ((steps < own.most) & (later <= limit))
    status = jnp.where(forwards, jnp.where(has_ended, ENDED, RUNNING), BAD_CLOCK)
    position = position._replace(status=status, coarseness=clock.bounded(score))
    return _Taken(steps, replica._replace(state=state)), position, later


def steps_alone(
    course: Course, replica: Replica, position: Position, count: Array
) -> tuple[tuple[Replica, Position], Any]:
    """A running replica after up to `count` steps, and what any clock shows after one more."""
    own, later = _Burst(course, replica.case, position, count), None
    first = control.gather(course.segments.end, position.segment) - position.left
    step = functools.partial(own.step, first)
    start = _Taken(jnp.int32(0), replica._replace(case={}))
    if course.model.programs.clock is None:
        steps, last = lax.while_loop(own.goes_on, step, start)
        position = position._replace(status=jnp.where(steps < count, ENDED, RUNNING))
    else:
        (steps, last), position, later = _to_snapshot(own, step, start)
    # The loop does not test `until` after the last of its steps.
    has_ended = (position.status == RUNNING) & course.model.until(last.x, own.case)
    status = jnp.where(has_ended, ENDED, position.status)
    position = position._replace(status=status, left=position.left - steps)
    return (last._replace(case=own.case), position), later
