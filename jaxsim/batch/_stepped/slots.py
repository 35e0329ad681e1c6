"""Stepping replicas of uneven length.

A few replicas step side by side, each in a *slot*. After a *burst* of steps, the slots of those
that have ended are refilled from a queue. So the work is about the total length of the replicas.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._execution import control, layout, plan
from ..._execution.compiling import compiled
from ..._execution.control import where_rows
from ..._programs.dataflow import checks_depend_on
from . import clock
from .ahead import Block
from .model import Model, Replica
from .repeating import take_steps

_SHORTEST_BURST, _FIRST_BURST = 2, 8
# A refill takes about as long as this many cheap steps.
_REFILL_STEPS = 2
_AS_GIVEN: Any = {"wrap_negative_indices": False}


class Batch(NamedTuple):
    """Replicas on the first axis. Each has `left` steps to take, which is negative once it ends."""

    replicas: Replica
    left: Array
    # With a clock, the number of each one's next snapshot.
    due: Array | None
    # With a float clock, its `clock.coarseness_after`.
    coarseness: Array | None


class Stepper(NamedTuple):
    """What is common to a batch. Its replicas will be at step `end` when they have none left."""

    model: Model
    end: Array
    unroll: int
    block: Block | None
    longest_burst: int
    # The times of the snapshots, if there is a clock.
    times: Any


def _mark_ended(model: Model, batch: Batch) -> Batch:
    ended = jax.vmap(model.until, axis_size=len(batch.left))(batch.replicas.x, batch.replicas.case)
    return batch._replace(left=jnp.where(ended & (batch.left >= 0), clock.ENDED, batch.left))


def _substitute(model: Model, batch: Batch) -> tuple[Model, Batch]:
    """A replica that has a step to take, with a first axis of 1, and its model.

    Under the user's vmap, a member whose replicas have all ended borrows both from another.
    """
    place = jnp.argmax(batch.left)
    one = jax.tree.map(lambda leaf: leaf[place][None], batch)
    structure: Any
    leaves, structure = jax.tree.flatten((model, one))
    arrays = [None if isinstance(x, jax.Ref) else x for x in leaves]
    arrays = control.from_active_member(batch.left[place] > 0, arrays)
    return structure.unflatten(x if y is None else y for x, y in zip(leaves, arrays, strict=True))


def _step_all(model: Model, replicas: Replica, time: Array) -> Replica:
    """`time` is the number of the step: one for all the replicas, or one for each."""

    def step(replica: Replica, time: Array) -> Replica:
        return model.step(replica, model.inputs_at(time))

    return jax.vmap(step, (0, 0 if time.ndim else None))(replicas, time)


def _masked_steps(stepper: Stepper, batch: Batch, count: Any) -> tuple[Batch, Any]:
    """`count` steps for the replicas that go on, and with a clock their trail.

    An idle slot must compute something too. It repeats a real step, since a step from an x that
    has ended might fail a check or never return.
    """
    model, size = stepper.model, len(batch.left)
    lender, substitute = _substitute(model, batch)
    # Borrowing the state is slow, and only checkify or a callback could see an idle slot's draws.
    program = model.programs.step
    borrows_state = program.code.differentiable and (
        program.jaxpr.effects
        or checks_depend_on(program, len(jax.tree.leaves(batch.replicas.state)))
    )

    def row_of(x: list[Array]) -> Any:
        return None if stepper.times is None else (x, clock.clocks(model, x, size))

    def step(old: Batch) -> tuple[Batch, Any]:
        replicas, left, *rest = _mark_ended(model, old)
        going = left > 0
        given = where_rows(going, replicas, substitute.replicas)._replace(
            failures=replicas.failures
        )
        if not borrows_state:
            given = given._replace(state=replicas.state)
        time = stepper.end - jnp.where(going, left, substitute.left)
        new = _step_all(lender, given, time if model.stops else time.max())
        # An ended replica has no more use for its state, so that need not wait for `until`.
        state = where_rows(old.left != 0, new.state, replicas.state)
        moves, fails, left = going, going, jnp.where(going, left - 1, left)
        if (row := row_of(replicas.x)) is not None:
            left = clock.left_after(model, stepper.times, row[1], new.x, going, left)
            # The step past the last snapshot is discarded. A bad one keeps its failures, which
            # explain it.
            moves, fails = going & (left >= 0), going & (left != clock.ENDED)
        x = where_rows(moves, new.x, replicas.x)
        failures = where_rows(fails, new.failures, replicas.failures)
        return Batch(Replica(state, x, failures, replicas.case), left, *rest), row

    if stepper.times is None:
        batch, trail = control.repeat(count, lambda old: step(old)[0], batch, stepper.unroll), None
    else:
        lengths = count, stepper.longest_burst, stepper.unroll
        batch, trail = clock.with_trail(step, batch, row_of(batch.replicas.x), *lengths)
    return _mark_ended(model, batch), trail


def _burst(
    stepper: Stepper, batch: Batch, most: Array, history: Any, places: Array
) -> tuple[Batch, Any, Any]:
    """The batch after some steps, the history of its clocks, and the number of steps.

    That is up to `most`, unless the plan fixes it. The replicas have `places` in the history.
    """
    model, fixed = stepper.model, plan.current().burst
    count = stepper.longest_burst if fixed else jnp.clip(batch.left.max(), 0, most)
    if not (model.stops or fixed):
        # All the replicas have the same steps left, so an exact count needs no mask.
        time = stepper.end - batch.left.max()
        replicas = jax.vmap(lambda x: take_steps(model, x, time, count, stepper.block))(
            batch.replicas
        )
        return Batch(replicas, jnp.maximum(batch.left - count, 0), None, None), history, count
    after, trail = _masked_steps(stepper, batch, count)
    if after.due is not None:
        # A slot that did not step may hold a copy of another replica, or one that has ended.
        stepped = batch.left > 0
        due = jnp.where(stepped, after.due, len(stepper.times))
        now = clock.clocks(model, after.replicas.x, len(due))
        burst = clock.Burst(trail, now, after.replicas.case, places)
        due, history = clock.record(model, stepper.times, burst, due, history)
        after = after._replace(due=jnp.where(stepped, due, after.due))
        if after.coarseness is not None:
            after = after._replace(coarseness=clock.coarseness_after(after.coarseness, trail, now))
    return after, history, count


class _Slots(NamedTuple):
    # The places of the replicas that wait for a slot, and then one past the last, for none.
    queue: Array
    # How many have left the queue.
    taken: Array
    # The place of the replica in each slot, and whether it goes on.
    places: Array
    busy: Array


@compiled("count")
def _empty_slots(waiting: Array, count: int) -> _Slots:
    size = len(waiting)
    rank = jnp.where(waiting, layout.running_sum(waiting.astype(jnp.int32)) - 1, size + 1)
    places = jnp.arange(size, dtype=jnp.int32)
    queue = jnp.full(size + 1, size, jnp.int32).at[rank].set(places, mode="drop", **_AS_GIVEN)
    return _Slots(queue, jnp.int32(0), jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))


@compiled()
def _refill(slots: _Slots, batch: Batch) -> tuple[_Slots, Batch]:
    """The slots with the free ones refilled, and a copy of the replicas in them."""
    size, free = len(batch.left), layout.running_sum((~slots.busy).astype(jnp.int32))
    following = slots.queue.at[slots.taken + free - 1].get(mode="clip", **_AS_GIVEN)
    places = jnp.where(slots.busy, slots.places, following)
    own = jax.tree.map(lambda x: x.at[places].get(mode="clip", **_AS_GIVEN), batch)
    slots = slots._replace(taken=jnp.minimum(slots.taken + free[-1], size), places=places)
    return slots, own._replace(left=jnp.where(places < size, own.left, 0))


@compiled()
def _write_back(batch: Batch, places: Array, own: Batch) -> Batch:
    new = jax.tree.map(lambda x, y: x.at[places].set(y, mode="drop", **_AS_GIVEN), batch, own)
    return new._replace(replicas=new.replicas._replace(case=batch.replicas.case))


def _next_burst(burst: Array, before: Batch, after: Batch, longest: int) -> Array:
    """A slot that has stopped idles until the next refill, and a refill costs a few steps.

    The sum of the two is least if burst**2 = 2 * refill * life, for replicas of that mean life.
    """
    ended = ((after.left <= 0) & (before.left > 0)).sum(dtype=jnp.int32)
    life = (burst * len(after.left)).astype(jnp.float32) / (ended + 1).astype(jnp.float32)
    best = jnp.sqrt(2 * _REFILL_STEPS * life).astype(jnp.int32)
    return jnp.minimum(jnp.maximum(best, _SHORTEST_BURST), longest)


class _Loop(NamedTuple):
    batch: Batch
    history: Any
    # None if every replica has a slot of its own.
    slots: _Slots | None
    burst: Array
    budget: Array | None


def step_batch(
    stepper: Stepper,
    batch: Batch,
    history: Any,
    wanted: Array,
    budget: Array | None,
    slots: int | None,
) -> tuple[Batch, Any, Array | None]:
    """Step the `wanted` replicas, in so many `slots` or all side by side, while any can step.

    With a clock, its snapshots go into the `history`. The loop also ends after a `budget` of
    steps, if there is one. The rest of it is returned.
    """
    waiting = wanted & (batch.left > 0)
    total = waiting.sum(dtype=jnp.int32)

    def working(loop: _Loop) -> Array:
        if loop.slots is None:
            going = (loop.batch.left > 0).any()
        else:
            going = loop.slots.busy.any() | (loop.slots.taken < total)
        return going if loop.budget is None else going & (loop.budget > 0)

    def one_burst(loop: _Loop) -> _Loop:
        batch, history, slots, burst, budget = loop
        slots, before = (None, batch) if slots is None else _refill(slots, batch)
        # Replicas that cannot stop need no refills, so only the budget ends their burst.
        most = burst if stepper.model.stops or budget is None else budget
        most = most if budget is None else jnp.minimum(most, budget)
        places = jnp.arange(len(wanted), dtype=jnp.int32) if slots is None else slots.places
        after, history, count = _burst(stepper, before, most, history, places)
        batch = after if slots is None else _write_back(batch, places, after)
        return _Loop(
            batch,
            history,
            slots and slots._replace(busy=after.left > 0),
            _next_burst(burst, before, after, stepper.longest_burst),
            None if budget is None else budget - count,
        )

    start = _Loop(
        batch._replace(left=jnp.where(wanted, batch.left, 0)),
        history,
        _empty_slots(waiting, slots) if slots and slots < len(wanted) else None,
        jnp.int32(min(_FIRST_BURST, stepper.longest_burst)),
        budget,
    )
    end = control.while_loop(working, one_burst, start)
    left = jnp.where(wanted, end.batch.left, batch.left)
    return end.batch._replace(left=left), end.history, end.budget
