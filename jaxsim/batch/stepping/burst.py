"""What one slot does in a *burst*, which is a number of steps that all the slots take together.

A replica waits for the rest of the burst once it has ended or reached a snapshot.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._execution import control
from ..._execution.control import where_rows
from ..._programs.draws import takes_any_draws
from ..arguments import clock
from ..arguments.sweep import Case
from ..model.model import Model, Replica
from . import recorder
from .ahead import Stepper
from .alone import steps_alone
from .course import BAD_CLOCK, ENDED, Course, Position

T = TypeVar("T")
# A replica and how far it has come.
Slot = tuple[Replica, Position]


class Burst(NamedTuple):
    """The static choices for the bursts of one loop."""

    in_lanes: bool
    is_alone: bool
    # For how many steps to draw ahead, and the steps in every burst, if there are such numbers.
    block: int | None
    fixed: int | None


class AfterBurst(NamedTuple):
    slot: Slot
    # A snapshot to write and its number, which is past the last if there is none. A burst of fixed
    # length with a clock has one for each step.
    snapshot: tuple[Array, recorder.History] | None
    # The steps that it took, and whether it then ended or passed a snapshot on its clock.
    steps: Array
    stopped: Array


class _Carry(NamedTuple):
    replica: Replica
    left: Array
    # With a clock: x and the failures before the last step.
    previous: tuple[list[Array], Array | None] | None = None
    coarseness: Array | None = None
    # Whether that step kept the clock sound. Later on, two copies of one reading could differ,
    # since XLA may round each in its own way.
    forwards: Array | None = None


def _borrowed(busy: Array, tree: T) -> T:
    """`tree`, or in an idle slot that of a busy one. A `jax.Ref` cannot be copied, and is kept."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    arrays = control.from_active_member(
        busy, [None if isinstance(x, jax.Ref) else x for x in leaves]
    )
    return structure.unflatten(x if y is None else y for x, y in zip(leaves, arrays, strict=True))


def _only_if(
    going: Array, function: Callable[[T], T], old: T, spare: T | None, in_lanes: bool
) -> T:
    """Under vmap an idle slot must compute something too, which is `function(spare)` if given."""
    if in_lanes:
        return lax.cond(going, function, lambda same: same, old)
    return where_rows(going, function(old if spare is None else where_rows(going, old, spare)), old)


def _must_borrow(model: Model, burst: Burst) -> bool:
    """Whether an x that has ended, or is not due, might fail under checkify or hang a loop."""
    step, observe = model.programs.step, model.programs.observe
    return not burst.in_lanes and (step.code.differentiable or not takes_any_draws(step, observe))


def _goes_on(model: Model, carry: _Carry, case: Case, limit: Array | None) -> Array:
    going = (carry.left > 0) & ~model.until(carry.replica.x, case)
    if carry.forwards is None or limit is None:
        return going
    return going & carry.forwards & (model.clock(carry.replica.x, case) <= limit)


def _take_steps(
    course: Course, burst: Burst, slot: Slot, busy: Array, count: Array, time: Array | None
) -> tuple[_Carry, list[Array] | None]:
    """The carry after the steps. With a clock, also the x before the last step or before each."""
    (replica, position), model, limit = slot, course.model, None
    first = _Carry(replica._replace(case={}), jnp.where(busy, position.left, 0))
    if model.programs.clock is not None:
        previous = replica.x, replica.failures
        first = _Carry(first.replica, first.left, previous, position.coarseness, jnp.asarray(True))
        # A burst of fixed length keeps every x, so it need not wait at a snapshot.
        limit = (
            course.snapshots[-1] if burst.fixed else control.gather(course.snapshots, position.due)
        )
    lender, lent, end, spare = (
        model,
        replica,
        control.gather(course.segments.end, position.segment),
        None,
    )
    if _must_borrow(model, burst):
        lender, lent, end, spare = _borrowed(busy, (model, replica, end, first))
    stepper = Stepper.of(lender, lent, burst.block, burst.in_lanes)
    draws = stepper.draws(lent.state, burst.block)

    def step(i: Array, old: _Carry) -> _Carry:
        inputs = lender.inputs_at(end - old.left if time is None else time + i)
        new = stepper.step(old.replica, inputs, control.gather(draws, i))
        if old.previous is None:
            return _Carry(new, old.left - 1 if time is None else old.left)
        before, after = (lender.clock(x, lent.case) for x in (old.replica.x, new.x))
        score = None if old.coarseness is None else old.coarseness + clock.coarseness(before, after)
        return _Carry(
            new, old.left - 1, (old.replica.x, old.replica.failures), score, before <= after
        )

    def masked_step(old: _Carry, i: Array) -> tuple[_Carry, list[Array] | None]:
        going = _goes_on(model, old, replica.case, limit)
        new = _only_if(going, functools.partial(step, i), old, spare, burst.in_lanes)
        return new, new.previous and new.previous[0]

    def all_steps(old: _Carry) -> _Carry:
        return control.fori(count, step, old)._replace(left=old.left - count)

    if burst.fixed:
        numbers = jnp.arange(burst.fixed, dtype=jnp.int32)
        last, before = control.scan(masked_step, first, numbers, unroll=course.unroll)
    elif time is None:
        last = control.fori(count, lambda i, old: masked_step(old, i)[0], first)
        before = last.previous and last.previous[0]
    else:
        last, before = _only_if(busy, all_steps, first, spare, burst.in_lanes), None
    state = stepper.after(last.replica.state, first.left - last.left)
    return last._replace(replica=last.replica._replace(state=state, case=replica.case)), before


def _settled(course: Course, last: _Carry, position: Position) -> Slot:
    """A step that passes the last snapshot is discarded. So is a bad one, but not its failures."""
    model, replica = course.model, last.replica
    status = jnp.where(model.until(replica.x, replica.case), ENDED, position.status)
    if last.previous is not None and last.forwards is not None:
        (x, failures), now = last.previous, model.clock(replica.x, replica.case)
        is_bad, is_past = ~last.forwards, now > course.snapshots[-1]
        status = jnp.where(is_bad, BAD_CLOCK, jnp.where(is_past, ENDED, status))
        replica = replica._replace(
            x=where_rows(is_bad | is_past, x, replica.x),
            failures=where_rows(is_past, failures, replica.failures),
        )
    coarseness = clock.bounded(last.coarseness)
    return replica, position._replace(status=status, left=last.left, coarseness=coarseness)


def _snapshot(
    course: Course, burst: Burst, slot: Slot, busy: Array, before: list[Array] | None, later: Any
) -> tuple[Array, recorder.History, Array | None]:
    """The number of the snapshot to write, its values, and with a clock the next one's number."""
    (replica, position), model, none = slot, course.model, course.snapshot_count
    if before is None:
        # A segment may end before its snapshot, which is then written again.
        number = control.gather(course.segments.snapshot, position.segment)
        x, number, due = replica.x, jnp.where(position.left == 0, number, none), None
    else:
        if burst.fixed:
            each = jax.vmap(model.clock, (0, None), axis_size=burst.fixed)(before, replica.case)
            later = jax.tree.map(lambda x, last: jnp.append(x[1:], last), each, later)
        x, (number, due) = before, clock.passed(course.snapshots, position.due, later)
        due = jnp.minimum(due, none)
    is_due, case = busy & (number < none), replica.case
    if _must_borrow(model, burst):
        model, x, case = _borrowed(is_due.any(), (model, x, case))
    return jnp.where(is_due, number, none), recorder.snapshot(model, x, case, is_due), due


def run_burst(
    course: Course, burst: Burst, own: tuple[Slot, Array], count: Array, time: Array | None
) -> AfterBurst:
    """Take up to `count` steps, given the slot and whether it is busy.

    If all the busy slots are at the same step and can take them all, that step is `time`.
    """
    (_, old), busy = own
    if burst.is_alone:
        slot, later = steps_alone(course, *own[0], count)
        before = None if later is None else slot[0].x
    else:
        last, before = _take_steps(course, burst, *own, count, time)
        slot = _settled(course, last, old)
        later = None if before is None else course.model.clock(slot[0].x, slot[0].case)
    replica, new = slot
    steps = jnp.where(busy, old.left - new.left, 0)
    stopped, snapshot = new.status != old.status, None
    if course.times is not None:
        number, values, due = _snapshot(course, burst, slot, busy, before, later)
        snapshot, new = (number, values), new._replace(due=due)
        stopped |= due is not None and due != old.due
    arrived = (new.left == 0) & course.goes_on(new)
    segment = new.segment + arrived.astype(jnp.int32)
    left = jnp.where(arrived, control.gather(course.segments.length, segment), new.left)
    position = where_rows(busy, new._replace(segment=segment, left=left), old)
    return AfterBurst((replica, position), snapshot, steps, busy & stopped)
