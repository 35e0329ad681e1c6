"""Snapshots at times of the model's own clock.

A replica pauses when a step takes its clock past its next snapshot. After the burst, the x before
that step is observed, and the replica goes on to the first snapshot that it has not passed.
"""

import reprlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.parameters import numeric
from ..._core.resources import check_memory
from ..._core.tracing import traced
from ..._execution import control, layout, plan
from ..._execution.compiling import compiled
from ..._execution.control import where_rows
from .model import Model, Replica

# What a replica has for its steps left, once it has ended or its clock has gone wrong.
ENDED, BAD_CLOCK = -1, -2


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
    return times


def on_the_clock(times: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`times` in the clock's dtype: the nearest floats, or the integers at or below them."""
    is_float = checks.is_float(dtype)
    info: Any = jnp.finfo(dtype) if is_float else np.iinfo(dtype)
    times = times if is_float or not checks.is_float(times.dtype) else np.floor(times)
    # The clock must be able to pass the last time.
    fits = (times >= (float(info.min) if is_float else info.min)) & (times < float(info.max))
    checks.require(fits, f"snapshots must fit the clock's {dtype}, got {{time}}", time=times)
    return times.astype(dtype)


class Previous(NamedTuple):
    """What a replica was before its last step."""

    x: list[Array]
    failures: Array | None


class History(NamedTuple):
    """For each replica and snapshot. One that is not `written` repeats the one before it."""

    seen: Any
    written: Array


def _clocks(model: Model, x: list[Array], size: int) -> Array:
    return jax.vmap(model.clock, axis_size=size)(x)


@compiled()
def next_times(times: Array, due: Array) -> Array:
    """The time of each snapshot that is `due`, or of the last if none is."""
    return times.at[due].get(mode="clip", wrap_negative_indices=False)


@compiled()
def _first_from(times: Array, now: Array) -> Array:
    """The number of the first snapshot that is not before `now`."""
    method = "compare_all" if len(times) <= plan.current().few_bins else "scan_unrolled"
    return jnp.searchsorted(times, now, method=method).astype(jnp.int32)


def is_on_time(model: Model, previous: Previous, x: list[Array], next_time: Array) -> Array:
    """Where the last step has moved the clock forward, and not past the `next_time`."""
    before, now = (_clocks(model, y, len(next_time)) for y in (previous.x, x))
    return (before <= now) & (now <= next_time)


class Recorded(NamedTuple):
    replicas: Replica
    left: Array
    due: Array
    history: History


def record(
    model: Model, times: Array, paused: Recorded, previous: Previous, stepped: Array, places: Array
) -> Recorded:
    """Take the snapshots that the replicas have passed. They have these `places` in the history.

    `due` is the number of each one's next snapshot. Only those that have `stepped` can have passed.
    """
    replicas, left, due, history = paused
    before, now = (_clocks(model, x, len(left)) for x in (previous.x, replicas.x))
    bad = stepped & ~(before <= now)
    passed = stepped & ~bad & (now > next_times(times, due))
    later = _first_from(times, now)

    def seen() -> Any:
        return jax.vmap(model.observe, axis_size=len(left))(previous.x, replicas.case)

    # Fused with the scatters, none of this would vectorise.
    new, at = layout.materialize(
        lambda: (History(seen(), passed), jnp.where(passed, due, len(times)))
    )
    history = jax.tree.map(
        lambda all, x: control.scatter(all, (places, at), x, "drop"), history, new
    )
    # The step past the last snapshot is discarded. A bad one keeps its failures, which explain it.
    over = passed & (later == len(times))
    x = where_rows(over | bad, previous.x, replicas.x)
    failures = where_rows(over, previous.failures, replicas.failures)
    left = jnp.where(bad, BAD_CLOCK, jnp.where(over, ENDED, left))
    due = jnp.where(passed, later, due)
    return Recorded(replicas._replace(x=x, failures=failures), left, due, history)


def filled(history: History) -> Any:
    """What was seen at each snapshot, including those that one step has passed together."""

    def fill(last: Any, snapshot: History) -> tuple[Any, Any]:
        return (where_rows(snapshot.written, snapshot.seen, last),) * 2

    by_time = jax.tree.map(lambda x: x.swapaxes(0, 1), history)
    _, seen = control.scan(fill, jax.tree.map(lambda x: x[0], by_time.seen), by_time)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), seen)
