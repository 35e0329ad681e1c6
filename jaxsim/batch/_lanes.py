"""Runs of uneven length, in lanes that take the next replica when theirs has ended."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._execution import control, layout, plan
from ..generators._state import State
from ._model import Model

_SHORTEST, _FIRST, _LONGEST = 2, 8, 256  # bursts of steps between two refills
_AS_GIVEN: Any = {"wrap_negative_indices": False}


class Runs(NamedTuple):
    """Replicas on the first axis. Each has `left` steps to take, or -1 once it is over."""

    state: State
    x: list[Array]
    left: Array


def where_rows(chosen: Array, new: Any, old: Any) -> Any:
    def select(a: Array, b: Array) -> Array:
        return jnp.where(chosen.reshape(-1, *(1,) * (a.ndim - 1)), a, b)

    return jax.tree.map(select, new, old)


def _ended(model: Model, runs: Runs) -> Runs:
    over = jax.vmap(model.is_over, axis_size=len(runs.left))(runs.x)
    return runs._replace(left=jnp.where(over, -1, runs.left))


def _stepper(model: Model, start: Runs) -> Callable[[Runs], Runs]:
    """One step for the runs that go on. The others take one too, from an x that allows it."""
    first = jnp.argmax(start.left)
    spare = [leaf[first][None] for leaf in start.x]

    def step(runs: Runs) -> Runs:
        state, x, left = _ended(model, runs)
        moved_state, moved = jax.vmap(model.move)(state, where_rows(left > 0, x, spare))
        # A replica that is over has no more use for its state, so that need not wait for `until`.
        state = where_rows(runs.left != 0, moved_state, state)
        return Runs(state, where_rows(left > 0, moved, x), jnp.where(left > 0, left - 1, left))

    return step


def _burst(model: Model, runs: Runs, most: Array, unroll: int) -> tuple[Runs, Any]:
    """Some steps, and how many: up to `most`, unless the plan fixes their number."""
    count = plan.current().burst or jnp.clip(runs.left.max(), 0, most)
    return _ended(model, control.repeat(count, _stepper(model, runs), runs, unroll)), count


def run_together(
    model: Model, runs: Runs, wanted: Array, turns: Array | None, unroll: int
) -> tuple[Runs, Any]:
    """As `run_in_lanes`, with a lane for every run. That suits a few steps, or a few runs."""

    def working(carry: tuple[Runs, Any]) -> Array:
        return (carry[0].left > 0).any() & (True if turns is None else carry[1] > 0)

    def turn(carry: tuple[Runs, Any]) -> tuple[Runs, Any]:
        own, count = _burst(model, carry[0], jnp.int32(_FIRST), unroll)
        return own, None if turns is None else carry[1] - count

    own = runs._replace(left=jnp.where(wanted, runs.left, 0))
    own, turns = control.while_loop(working, turn, (own, turns))
    return own._replace(left=jnp.where(wanted, own.left, runs.left)), turns


class _Loop(NamedTuple):
    runs: Runs
    # The replica in each lane, and whether it goes on. An idle lane has a number past the last.
    held: Array
    busy: Array
    taken: Array
    burst: Array
    turns: Array


def run_in_lanes(
    model: Model, runs: Runs, wanted: Array, turns: Array | None, unroll: int, lanes: int
) -> tuple[Runs, Array]:
    """Step the `wanted` runs until they have no steps left, or the lanes have had `turns`.

    The turns that remain come back too. Without `turns` there is no limit.
    """
    if (size := len(wanted)) <= lanes and plan.current().burst:
        return run_together(model, runs, wanted, turns, unroll)
    lanes = min(lanes, size)
    waiting = wanted & (runs.left > 0)
    rank = layout.running_sum(waiting.astype(jnp.int32))
    queue = jnp.full(size + 1, size, jnp.int32)
    queue = queue.at[jnp.where(waiting, rank - 1, size + 1)].set(
        jnp.arange(size, dtype=jnp.int32), mode="drop", **_AS_GIVEN
    )

    def working(loop: _Loop) -> Array:
        return (loop.busy.any() | (loop.taken < rank[-1])) & (loop.turns > 0)

    def turn(loop: _Loop) -> _Loop:
        free = layout.running_sum((~loop.busy).astype(jnp.int32))
        following = queue.at[loop.taken + free - 1].get(mode="clip", **_AS_GIVEN)
        held = jnp.where(loop.busy, loop.held, following)
        own = jax.tree.map(lambda x: x.at[held].get(mode="clip", **_AS_GIVEN), loop.runs)
        own = own._replace(left=jnp.where(held < size, own.left, 0))
        # Under vmap each member of the batch has its own lanes, and all take the longest burst.
        own, count = _burst(model, own, jnp.minimum(loop.burst, loop.turns), unroll)
        runs = jax.tree.map(
            lambda x, new: x.at[held].set(new, mode="drop", **_AS_GIVEN), loop.runs, own
        )
        busy = own.left > 0
        # A refill costs a few steps, and a lane that has ended idles until the next.
        ended = ((held < size) & ~busy).sum(dtype=jnp.int32)
        burst = jnp.where(12 * ended < lanes, 2 * loop.burst, loop.burst)
        burst = jnp.clip(jnp.where(3 * ended > lanes, burst // 2, burst), _SHORTEST, _LONGEST)
        taken = jnp.minimum(loop.taken + free[-1], size)
        return _Loop(runs, held, busy, taken, burst, loop.turns - (0 if turns is None else count))

    held, busy = jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool)
    limit = jnp.int32(_LONGEST) if turns is None else turns
    loop = control.while_loop(
        working, turn, _Loop(runs, held, busy, held[0], held[0] + _FIRST, limit)
    )
    return loop.runs, loop.turns
