"""Stepping replicas of uneven length.

A few replicas step side by side, each in a *slot*. After a *burst* of steps, the slots of those
that have ended are refilled from a queue. So the work is about the total length of the replicas.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._execution import control, layout, plan
from ..._execution.compiling import compiled
from ..._execution.control import where_rows
from .model import Model, Replica

_SHORTEST_BURST, _FIRST_BURST, _LONGEST_BURST = 2, 8, 256
_AS_GIVEN: Any = {"wrap_negative_indices": False}


class Batch(NamedTuple):
    """Replicas on the first axis. Each has `left` steps to take, or -1 once `until` has held."""

    replicas: Replica
    left: Array


def _mark_ended(model: Model, batch: Batch) -> Batch:
    ended = jax.vmap(model.until, axis_size=len(batch.left))(batch.replicas.x)
    return batch._replace(left=jnp.where(ended, -1, batch.left))


def _substitute(model: Model, batch: Batch) -> tuple[Model, Replica]:
    """A replica that has a step to take, with a first axis of 1, and its model.

    Under the user's vmap, a member whose replicas have all ended borrows both from another.
    """
    row = jnp.argmax(batch.left)
    replica = jax.tree.map(lambda leaf: leaf[row][None], batch.replicas)
    structure: Any
    leaves, structure = jax.tree.flatten((model.programs.step, replica))
    arrays = [None if isinstance(x, jax.Ref) else x for x in leaves]
    arrays = control.from_active_member(batch.left[row] > 0, arrays)
    step, replica = structure.unflatten(
        x if y is None else y for x, y in zip(leaves, arrays, strict=True)
    )
    return dataclasses.replace(model, programs=model.programs._replace(step=step)), replica


def _masked_step(model: Model, batch: Batch) -> Callable[[Batch], Batch]:
    """One step for the replicas that go on.

    An idle slot must compute something too. It repeats a real step, since a step from an x that
    has ended might fail a check or never return.
    """
    stepper, substitute = _substitute(model, batch)

    def step(old: Batch) -> Batch:
        replicas, left = _mark_ended(model, old)
        given = where_rows(left > 0, replicas, substitute)._replace(failures=replicas.failures)
        if not model.programs.step.jaxpr.effects:  # only a check would see an idle slot's draws
            given = given._replace(state=replicas.state)
        new = jax.vmap(stepper.step)(given)
        # An ended replica has no more use for its state, so that need not wait for `until`.
        state = where_rows(old.left != 0, new.state, replicas.state)
        new = where_rows(left > 0, new, replicas)._replace(state=state)
        return Batch(new, jnp.where(left > 0, left - 1, left))

    return step


def _burst(model: Model, batch: Batch, most: Array, unroll: int) -> tuple[Batch, Any]:
    """The batch after some steps, and their number: up to `most`, unless the plan fixes it."""
    fixed = plan.current().burst
    count = fixed or jnp.clip(batch.left.max(), 0, most)

    def plain_step(batch: Batch) -> Batch:
        return batch._replace(replicas=jax.vmap(model.step)(batch.replicas))

    # Without `until` all replicas have the same steps left, so an exact count needs no mask.
    masked = model.stops or fixed
    batch = control.repeat(
        count, _masked_step(model, batch) if masked else plain_step, batch, unroll
    )
    if masked:
        return _mark_ended(model, batch), count
    return batch._replace(left=jnp.maximum(batch.left - count, 0)), count


class _Slots(NamedTuple):
    # The rows that wait for a slot, and then a row past the last, which stands for none.
    queue: Array
    # How many have left the queue.
    taken: Array
    # The row in each slot, and whether it goes on.
    rows: Array
    busy: Array


@compiled("count")
def _empty_slots(waiting: Array, count: int) -> _Slots:
    size = len(waiting)
    place = jnp.where(waiting, layout.running_sum(waiting.astype(jnp.int32)) - 1, size + 1)
    rows = jnp.arange(size, dtype=jnp.int32)
    queue = jnp.full(size + 1, size, jnp.int32).at[place].set(rows, mode="drop", **_AS_GIVEN)
    return _Slots(queue, jnp.int32(0), jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))


@compiled()
def _refill(slots: _Slots, batch: Batch) -> tuple[_Slots, Batch]:
    """The slots with the free ones refilled, and a copy of the replicas in them."""
    size, free = len(batch.left), layout.running_sum((~slots.busy).astype(jnp.int32))
    following = slots.queue.at[slots.taken + free - 1].get(mode="clip", **_AS_GIVEN)
    rows = jnp.where(slots.busy, slots.rows, following)
    own = jax.tree.map(lambda x: x.at[rows].get(mode="clip", **_AS_GIVEN), batch)
    slots = slots._replace(taken=jnp.minimum(slots.taken + free[-1], size), rows=rows)
    return slots, own._replace(left=jnp.where(rows < size, own.left, 0))


@compiled()
def _write_back(batch: Batch, rows: Array, own: Batch) -> Batch:
    return jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop", **_AS_GIVEN), batch, own)


def _next_burst(burst: Array, ended: Array, slots: int) -> Array:
    """A refill costs as much as a few steps, and a slot that has ended idles until the next."""
    burst = jnp.where(
        12 * ended < slots, 2 * burst, jnp.where(3 * ended > slots, burst // 2, burst)
    )
    return jnp.clip(burst, _SHORTEST_BURST, _LONGEST_BURST)


class _Loop(NamedTuple):
    batch: Batch
    # None if every replica has a slot of its own.
    slots: _Slots | None
    burst: Array
    budget: Array | None


def step_batch(
    model: Model, batch: Batch, wanted: Array, budget: Array | None, slots: int | None, unroll: int
) -> tuple[Batch, Array | None]:
    """Step the `wanted` replicas, in so many `slots` or all side by side, while any can step.

    The loop also ends after a `budget` of steps, if there is one. The rest of it is returned.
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
        batch, slots, burst, budget = loop
        slots, before = (None, batch) if slots is None else _refill(slots, batch)
        most = burst if budget is None else jnp.minimum(burst, budget)
        after, count = _burst(model, before, most, unroll)
        if slots is not None:
            batch, slots = (
                _write_back(batch, slots.rows, after),
                slots._replace(busy=after.left > 0),
            )
        ended = ((before.left > 0) & (after.left <= 0)).sum(dtype=jnp.int32)
        return _Loop(
            after if slots is None else batch,
            slots,
            _next_burst(burst, ended, len(after.left)),
            None if budget is None else budget - count,
        )

    start = _Loop(
        batch._replace(left=jnp.where(wanted, batch.left, 0)),
        _empty_slots(waiting, slots) if slots and slots < len(wanted) else None,
        jnp.int32(_FIRST_BURST),
        budget,
    )
    end = control.while_loop(working, one_burst, start)
    return end.batch._replace(left=jnp.where(wanted, end.batch.left, batch.left)), end.budget
