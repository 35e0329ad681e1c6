"""The times of snapshots on a model's own clock, and the rounding of a float clock."""

import reprlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.double_word import DoubleWord
from ..._core.parameters import as_written, numeric
from ..._core.resources import check_memory
from ..._core.tracing import traced
from ..._execution import control
from ..._execution.compiling import compiled


def clock_times(given: Any, name: str = "snapshots") -> np.ndarray:
    """The user's argument of this `name`, as times on a clock."""
    if traced(given):
        raise TypeError(f"{name} must be concrete, got a traced value; make it static")
    times = None if given is None else numeric(name, given)
    if times is None or times.ndim != 1 or not len(times):
        raise ValueError(f"{name} must be a list of times on the clock, got {reprlib.repr(given)}")
    check_memory(f"the list of {name}", 8 * len(times))
    rising = np.hstack([True, times[1:] > times[:-1]])
    checks.require(abs(times) < np.inf, name + " must be finite, got {time}", time=times)
    checks.require(rising, name + " must be sorted times that rise, got {time}", time=times)
    return as_written(times) if checks.is_float(times.dtype) else times


def on_the_clock(times: np.ndarray, reading: Any) -> Any:
    """`times` in the type of a clock's `reading`: the nearest floats, or integers rounded down."""
    dtype = reading.dtype
    is_float = checks.is_float(dtype)
    info: Any = jnp.finfo(dtype) if is_float else np.iinfo(dtype)
    times = times if is_float or not checks.is_float(times.dtype) else np.floor(times)
    # The clock must be able to pass the last time.
    fits = (times >= (float(info.min) if is_float else info.min)) & (times < float(info.max))
    checks.require(fits, f"snapshots must fit the clock's {dtype}, got {{time}}", time=times)
    return DoubleWord.of(times) if isinstance(reading, DoubleWord) else times.astype(dtype)


def coarseness(before: Any, after: Any) -> Array:
    """A step's score. Their sum is positive if over a quarter of the moves were by a few ulps.

    Waits of that size are badly rounded, and shorter ones are lost. A step that leaves the clock
    where it was does not count, since an event may take no time.
    """
    move, ulp = after - before, float(jnp.finfo(after.dtype).eps)
    size, ulp = (before.high, ulp**2 / 4) if isinstance(before, DoubleWord) else (before, ulp)
    is_coarse = move <= abs(size) * (3 * ulp)
    return jnp.where(move > 0, jnp.where(is_coarse, np.int32(3), np.int32(-1)), np.int32(0))


def bounded(score: Array | None) -> Array | None:
    """A sum of `coarseness` that further steps cannot make wrap."""
    return None if score is None else jnp.clip(score, -(2**30), 2**30)


def count_below(times: Any, later: Any, or_at: bool = False) -> Array:
    """`searchsorted`, for times that may be a `DoubleWord`."""
    count = jnp.zeros(later.shape, jnp.int32)
    for bit in reversed(range(len(times).bit_length())):
        further = jnp.minimum(count + 2**bit, len(times))
        time = control.gather(times, further - 1)
        count = jnp.where(time <= later if or_at else later > time, further, count)
    return count


@compiled()
def passed(times: Any, due: Array, later: Any) -> tuple[Array, Array]:
    """The snapshot that each of a few steps has passed, and the one that is due after them all.

    `later` is the clock after each step. A step that passed none gets the number of snapshots.
    """
    following = due + (later > control.gather(times, due)).astype(due.dtype)
    following = control.shortcut(
        later > control.gather(times, following),
        lambda: jnp.maximum(count_below(times, later), due),
        lambda: following,
    )
    before = jnp.append(due, following[:-1]) if later.shape else due
    return jnp.where(following > before, before, len(times)), following.max()
