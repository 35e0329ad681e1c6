"""The times of snapshots on a model's own clock, and the rounding of a float clock."""

import reprlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.parameters import as_written, numeric
from ..._core.resources import check_memory
from ..._core.tracing import traced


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


def coarseness(before: Array, after: Array) -> Array:
    """A step's score. Their sum is positive if over a quarter of the moves were by a few ulps.

    Waits of that size are badly rounded, and shorter ones are lost. A step that leaves the clock
    where it was does not count, since an event may take no time.
    """
    is_coarse = after - before <= abs(before) * (3 * float(jnp.finfo(after.dtype).eps))
    return jnp.where(after > before, jnp.where(is_coarse, np.int32(3), np.int32(-1)), np.int32(0))
