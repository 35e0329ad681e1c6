"""Replicas of a fixed number of steps, which keep in step. In scans they have a derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._execution import control
from ..._programs.cost import is_short
from ..._programs.failures import either
from ..._programs.kernel import note_no_kernel
from ..._programs.mapping import Mapper, Vmap
from ..._programs.overlaps import read_first_p
from ..._programs.rowwise import map_rows
from ...generators._state import State
from ..arguments.sweep import Case
from ..model.model import Replica, Seen
from ..statistics.chunk import Outcome
from . import recorder
from .ahead import Stepper
from .course import Course
from .places import written
from .slots import block_for

Rows = list[Array]


class _Carry(NamedTuple):
    replica: Replica
    history: recorder.History | None = None
    # The number of the next snapshot, and the steps so far if they are needed to find it.
    due: Array | None = None
    time: Array | None = None


def _fold(
    body: Callable[..., _Carry], carry: _Carry, rows: tuple[Rows, ...], length: int, unroll: int
) -> _Carry:
    return control.scan(lambda old, row: (body(old, *row), None), carry, rows, length, unroll)[0]


def _scan_in_blocks(
    stepper: Stepper,
    body: Callable[[_Carry, Rows, Rows], _Carry],
    carry: _Carry,
    inputs: Rows,
    shape: tuple[int, ...],
    unroll: int,
) -> _Carry:
    """Scan `body(carry, inputs, draws)` over the first axis of steps that have this `shape`."""
    length, steps_in_row = shape[0], shape[1] if len(shape) > 1 else 1

    def block(rows: int, carry: _Carry, inputs: Rows) -> _Carry:
        draws = stepper.draws(carry.replica.state, rows * steps_in_row)
        draws = [x.reshape(rows, *shape[1:], *x.shape[1:]) for x in draws]
        new = _fold(body, carry, (inputs, draws), rows, unroll)
        state = stepper.after(new.replica.state, jnp.uint32(rows * steps_in_row))
        return new._replace(replica=new.replica._replace(state=state))

    most = length if stepper.block is None else stepper.block // steps_in_row
    if length <= most:
        return block(length, carry, inputs)
    # A shorter last block must be compiled too, so a number that divides the length is preferred.
    rows = next((x for x in range(most, most // 2, -1) if not length % x), most)
    blocks, rest = divmod(length, rows)
    whole = [x[: blocks * rows].reshape(blocks, rows, *x.shape[1:]) for x in inputs]
    carry = _fold(functools.partial(block, rows), carry, (whole,), blocks, 1)
    return block(rest, carry, [x[blocks * rows :] for x in inputs]) if rest else carry


def run_to_end(
    replicas: int, course: Course, mapper: Mapper, state: State, case: Case
) -> tuple[Seen, Array | None, Array | None]:
    """For one of so many `replicas`: what is seen of it, its failures, and if it is selected."""
    model, times, spacing = course.model, course.times, course.spacing
    assert spacing is not None
    first = model.start(state, case)
    block = block_for(model, mapper.width(replicas), spacing.length * spacing.gap, mapper)
    stepper = Stepper.of(model, first, block, mapper.in_lanes)
    # A step whose draws are made ahead is so cheap that it is unrolled further.
    unroll = course.unroll if stepper.split is None else course.unroll**2
    spans_snapshots = times is not None and 2 * spacing.gap <= (stepper.block or 0)

    def step(old: _Carry, inputs: Rows, draws: Rows) -> _Carry:
        return _Carry(stepper.step(old.replica, inputs, draws))

    def record(old: _Carry) -> _Carry:
        """A snapshot that is written too early is overwritten."""
        replica, history, due, time = old
        assert due is not None
        is_due = None if time is None else time == control.gather(times, due)
        new = recorder.snapshot(model, replica.x, case, is_due)
        history = jax.tree.map(lambda all, x: control.update_index(all, x, due, 0), history, new)
        return _Carry(
            replica, history, due + (1 if is_due is None else is_due.astype(jnp.int32)), time
        )

    def to_next_multiple(old: _Carry, inputs: Rows, draws: Rows) -> _Carry:
        start, gap = _Carry(old.replica), spacing.gap
        if spans_snapshots:
            new = _fold(step, start, (inputs, draws), gap, course.unroll)
        else:
            new = _scan_in_blocks(stepper, step, start, inputs, (gap,), unroll)
        return old._replace(replica=new.replica, time=None if old.time is None else old.time + gap)

    carry, shape = _Carry(first._replace(case={})), (spacing.length, spacing.gap)
    inputs = [x[: spacing.length * spacing.gap].reshape(*shape, *x.shape[1:]) for x in model.inputs]
    if times is None:
        last = to_next_multiple(carry, [x[0] for x in inputs], []).replica
        return model.observe(last.x, case), last.failures, model.is_selected(last.x, case)
    time = None if spacing.is_full else jnp.zeros((), times.dtype)
    carry = _Carry(carry.replica, recorder.blank(model, times.shape), jnp.int32(0), time)
    carry = record(carry) if spacing.starts_at_zero else carry
    outer = stepper if spans_snapshots else Stepper(model, case)
    carry = _scan_in_blocks(outer, lambda *x: record(to_next_multiple(*x)), carry, inputs, shape, 1)
    assert carry.history is not None
    return carry.history.seen, carry.replica.failures, model.is_selected(carry.replica.x, case)


def _through(course: Course, number: Array, replica: Replica) -> Replica:
    """One replica at the end of the segment of this `number`."""
    model, segments, spacing, case = course.model, course.segments, course.spacing, replica.case
    length, end = control.gather((segments.length, segments.end), number)

    def step(i: Array, old: Replica) -> Replica:
        return Stepper(model, case).step(old, model.inputs_at(end - length + i), [])

    first = replica._replace(case={})
    if spacing is None or not spacing.is_full or spacing.starts_at_zero:
        last = control.fori(length, step, first)
    elif spacing.gap == 1:
        last = step(jnp.int32(0), first)
    else:
        numbers = jnp.arange(spacing.gap, dtype=jnp.int32)
        last = control.scan(lambda x, i: (step(i, x), None), first, numbers, None, course.unroll)[0]
    return last._replace(case=case)


def run_into_buffers(
    course: Course, _: Mapper, state: State, case: Case, out: Outcome, tile: Array, tiles: Array
) -> Outcome:
    """For `Places.fold`. The values are those of all places at one snapshot, and then the next."""
    model = course.model

    def segment(number: Array, old: tuple[Replica, Any]) -> tuple[Replica, Any]:
        new = _through(course, number, old[0]._replace(case=case))
        snapshot = control.gather(course.segments.snapshot, number)
        values, failures = model.observe(new.x, case)
        if failures is not None:  # a segment may end before its snapshot, or after the last
            is_seen = control.gather(course.segments.snapshot, number + 1) > snapshot
            is_seen |= (course.snapshot_count == 0) & (number + 1 == course.last_segment)
            new = new._replace(failures=either(new.failures, jnp.where(is_seen, failures, 0)))
        return new._replace(case={}), written(old[1], values, snapshot * tiles + tile)

    # XLA would otherwise derive the stream again for each constant that it takes out of the loop.
    state = jax.tree.map(read_first_p.bind, state)
    first = model.start(state, case)._replace(case={}), out.values
    last, values = control.fori(course.last_segment, segment, first)
    own = Outcome(None, None, last.failures, None, model.is_selected(last.x, case), x=last.x)
    return written(out._replace(values=None), own, tile)._replace(values=values)


def run_segment(course: Course, number: Array, replicas: Replica) -> Replica:
    """Take all the `replicas` from the start of the segment of this `number` to its end.

    They must be unable to stop. So they keep in step, and need none of the loop's slots.
    """
    if course.mean_segment <= 1 and is_short(course.model.programs.step):
        note_no_kernel("its one step to each row is so short that a kernel would gain nothing")
        return Vmap().map(functools.partial(_through, course, number), replicas)
    return map_rows(
        lambda shared, one: _through(shared[0], shared[1], one), (course, number), replicas
    )
