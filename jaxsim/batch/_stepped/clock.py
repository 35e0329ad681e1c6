"""Snapshots at times of the model's own clock.

Replicas do not stop for their snapshots. Each x of a burst is written to a trail, and afterwards
the trail is searched for the last x before each snapshot that was passed.
"""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import checks
from ..._core.parameters import as_written, numeric
from ..._core.resources import check_memory
from ..._core.tracing import traced
from ..._execution import control, layout, plan
from ..._execution.compiling import compiled
from ..._execution.control import where_rows
from .._sweep import Case
from .model import Model

T = TypeVar("T")
# What a replica has for its steps left, once it has ended or its clock has gone wrong.
ENDED, BAD_CLOCK = -1, -2
_SAMPLED_STEPS = 16


def clock_times(snapshots: Any) -> np.ndarray:
    """The user's `snapshots` as times on a clock."""
    if traced(snapshots):
        raise TypeError("snapshots must be concrete, got a traced value; make it static")
    times = None if snapshots is None else numeric("snapshots", snapshots)
    if times is None or times.ndim != 1 or not len(times):
        shown = reprlib.repr(snapshots)
        raise ValueError(f"with clock, snapshots must be a list of times, got {shown}")
    check_memory("the list of snapshots", 8 * len(times))
    rising = np.append(True, times[1:] > times[:-1])
    checks.require(abs(times) < np.inf, "snapshots must be finite, got {time}", time=times)
    checks.require(rising, "snapshots must be sorted times that rise, got {time}", time=times)
    return as_written(times) if checks.is_float(times.dtype) else times


def on_the_clock(times: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`times` in the clock's dtype: the nearest floats, or the integers at or below them."""
    is_float = checks.is_float(dtype)
    info: Any = jnp.finfo(dtype) if is_float else np.iinfo(dtype)
    times = times if is_float or not checks.is_float(times.dtype) else np.floor(times)
    # The clock must be able to pass the last time.
    fits = (times >= (float(info.min) if is_float else info.min)) & (times < float(info.max))
    checks.require(fits, f"snapshots must fit the clock's {dtype}, got {{time}}", time=times)
    return times.astype(dtype)


class Trail(NamedTuple):
    """The x and the clock before each step of a burst. The steps are the first axis."""

    x: list[Array]
    clock: Array
    # How many rows are filled.
    length: Array


class History(NamedTuple):
    """For each replica and snapshot. One that is not `written` repeats the one before it."""

    seen: Any
    written: Array


def clocks(model: Model, x: list[Array], size: int) -> Array:
    """The clocks of `size` replicas."""
    return jax.vmap(model.clock, axis_size=size)(x)


def with_trail(
    step: Callable[[T], tuple[T, Any]],
    first: T,
    row: Any,
    count: int | Array,
    most: int,
    unroll: int,
) -> tuple[T, Trail]:
    """Take `count` steps, each of which gives a `row`. A traced count is no more than `most`."""
    if isinstance(count, int):
        last, rows = control.scan(lambda old, _: step(old), first, length=count, unroll=unroll)
        return last, Trail(rows[0], rows[1], jnp.int32(count))

    def one_step(old: tuple[T, Trail]) -> tuple[T, Trail]:
        (new, row), at = step(old[0]), old[1].length
        rows = jax.tree.map(lambda all, x: control.update_index(all, x, at, 0), old[1][:2], row)
        return new, Trail(rows[0], rows[1], at + 1)

    rows = jax.tree.map(lambda x: jnp.zeros((most, *x.shape), x.dtype), row)
    return control.repeat(count, one_step, (first, Trail(rows[0], rows[1], jnp.int32(0))))


def left_after(
    model: Model, times: Array, before: Array, x: list[Array], going: Array, left: Array
) -> Array:
    """The steps `left`, with a mark where a step to `x` has ended the replica or gone backwards."""

    def marked() -> Array:
        now = clocks(model, x, len(left))
        if_forwards = jnp.where(now > times[-1], ENDED, left)
        return jnp.where(going, jnp.where(before <= now, if_forwards, BAD_CLOCK), left)

    # Every array of a replica is selected by this, and each would compute the new clock again.
    return layout.materialize(marked)


def coarseness_after(coarseness: Array, trail: Trail, now: Array) -> Array:
    """A score that is positive if over a quarter of a float clock's moves were by a few ulps.

    Waits of that size are badly rounded, and shorter ones are lost. A step that leaves the clock
    where it was does not count, since an event may take no time. The score is kept as a uint32.
    """
    # The first few steps of each burst are sample enough, and need no loop.
    before = trail.clock[:_SAMPLED_STEPS]
    rows = jnp.arange(len(before), dtype=jnp.int32)[:, None]
    after = jnp.concatenate([trail.clock[1 : _SAMPLED_STEPS + 1], now[None]])[: len(before)]
    after = jnp.where(rows + 1 < trail.length, after, now[None])
    is_coarse = after - before <= abs(before) * (3 * float(jnp.finfo(now.dtype).eps))
    scores = jnp.where((rows < trail.length) & (after > before), jnp.where(is_coarse, 3, -1), 0)
    score = coarseness.astype(jnp.int32) + scores.sum(0, dtype=jnp.int32)
    return jnp.clip(score, -(2**30), 2**30).astype(jnp.uint32)


@compiled()
def _time_of(times: Array, due: Array) -> Array:
    return times.at[due].get(mode="clip", wrap_negative_indices=False)


def _has_passed(times: Array, due: Array, now: Array) -> Array:
    return (due < len(times)) & (now > _time_of(times, due))


@compiled()
def _last_before(trail: Trail, now: Array, time: Array) -> tuple[list[Array], Array]:
    """Each replica's last x whose clock is at most its `time`, and the clock one step later."""
    steps, size = trail.clock.shape
    own = jnp.arange(size, dtype=jnp.int32)

    def at(rows: Array, row: Array) -> Array:
        flat = lax.collapse(rows, 0, 2)
        return flat.at[row * size + own].get(mode="clip", wrap_negative_indices=False)

    def halve(row: Array, stride: Array) -> tuple[Array, None]:
        further = row + stride
        is_before = (further < trail.length) & (at(trail.clock, further) <= time)
        return jnp.where(is_before, further, row), None

    strides = (1 << np.arange((steps - 1).bit_length())[::-1]).astype(np.int32)
    row = control.short_scan(halve, jnp.zeros_like(own), strides)[0]
    following = jnp.where(row + 1 < trail.length, at(trail.clock, row + 1), now)
    return [at(rows, row) for rows in trail.x], following


class Burst(NamedTuple):
    """Replicas after some steps. They have `places` in the history, and their clocks show `now`."""

    trail: Trail
    now: Array
    case: Case
    places: Array


def _written(model: Model, burst: Burst, history: History, x: list[Array], at: Array) -> History:
    """The history, with each `x` observed as the snapshot `at`, unless there is no such one."""

    def seen() -> History:
        observe = jax.vmap(model.observe, axis_size=len(burst.now))
        found = (
            observe(x, burst.case) if at.ndim == 1 else jax.vmap(observe, (0, None))(x, burst.case)
        )
        return History(found, jnp.ones_like(at, bool))

    # Fused with the scatters, none of this would vectorise.
    new, at = layout.materialize(lambda: (seen(), at))
    index = jnp.broadcast_to(burst.places, at.shape), at
    return jax.tree.map(lambda all, x: control.scatter(all, index, x, "drop"), history, new)


def _record_by_snapshot(
    model: Model, times: Array, burst: Burst, due: Array, history: History
) -> tuple[Array, History]:
    """A search for each snapshot. It is the least work, since there are usually more steps."""

    def one_each(carry: tuple[Array, History, Array]) -> tuple[Array, History, Array]:
        due, history, stride = carry
        passed = _has_passed(times, due, burst.now)
        x, following = _last_before(burst.trail, burst.now, _time_of(times, due))
        history = _written(model, burst, history, x, jnp.where(passed, due, len(times)))
        # One step may pass many snapshots. They are skipped in strides that double.
        skips = _has_passed(times, due + stride, following)
        due = jnp.where(passed, due + 1 + jnp.where(skips, stride, 0), due)
        return due, history, jnp.where(passed & skips, 2 * stride, (stride + 1) // 2)

    first = due, history, jnp.ones_like(due)
    return control.while_loop(lambda x: _has_passed(times, x[0], burst.now), one_each, first)[:2]


@compiled()
def _first_from(times: Array, now: Array) -> Array:
    """The number of the first snapshot that is not before `now`."""
    return jnp.searchsorted(times, now, method="scan_unrolled").astype(jnp.int32)


def _record_by_step(
    model: Model, times: Array, burst: Burst, due: Array, history: History
) -> tuple[Array, History]:
    """A search for each step of a full trail. It needs no loop, which suits a GPU."""
    first = _first_from(times, jnp.concatenate([burst.trail.clock, burst.now[None]]))
    first = jnp.maximum(first, due[None])
    at = jnp.where(first[1:] > first[:-1], first[:-1], len(times))
    return first[-1], _written(model, burst, history, burst.trail.x, at)


def record(
    model: Model, times: Array, burst: Burst, due: Array, history: History
) -> tuple[Array, History]:
    """Take the snapshots that were passed, from the one that is `due` for each replica.

    It returns those that are due next, and the new history.
    """
    way = _record_by_step if plan.current().burst else _record_by_snapshot
    return way(model, times, burst, due, history)


def filled(history: History) -> Any:
    """What was seen at each snapshot, including those that one step has passed together."""

    def fill(last: Any, snapshot: History) -> tuple[Any, Any]:
        return (where_rows(snapshot.written, snapshot.seen, last),) * 2

    by_time = jax.tree.map(lambda x: x.swapaxes(0, 1), history)
    _, seen = control.scan(fill, jax.tree.map(lambda x: x[0], by_time.seen), by_time)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), seen)
