"""The times of a network's clock, and the windows of time in which rates are bounded."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.double_word import DoubleWord
from .._core.parameters import numeric
from .._core.tracing import traced
from .._execution.control import where_rows

# Times that differ by this share are meant to be the same, as 3 * 0.1 and 0.3 are.
NEARLY = 2.0**-44


def never() -> np.ndarray:
    """A wait that stands for an infinite one, and keeps the arithmetic of the clock finite."""
    return np.finfo(checks.float_dtype()).max / 4


def earlier(a: DoubleWord | None, b: DoubleWord | None) -> DoubleWord | None:
    return b if a is None else a if b is None else where_rows(a <= b, a, b)


def are_reachable(name: str, times: Any) -> Any:
    values = times.astype(checks.float_dtype() if traced(times) else np.float64)
    least = np.finfo(checks.float_dtype()).tiny  # XLA would take less for 0
    message = f"{name} must be from 0 to {never():.0e}, and 0 or at least {least:.0e}, got {{time}}"
    fits = ((values == 0) | (values >= least)) & (values < never())
    return checks.require(fits, message, time=times)


def _one_time(name: str, given: Any) -> tuple[Any, Any]:
    """The time, and whether it is valid. If not it is 0."""
    if (time := numeric(name, given)).ndim:
        raise ValueError(f"{name} must be one number, got the shape {time.shape}; use vmap")
    ok = are_reachable(name, time)
    if traced(time):
        mark_discrete(time, sampler="Network")
        time = lax.stop_gradient(jnp.where(ok, time, 0))
    return time, ok


def _neighbour(x: Array, step: int) -> Array:
    """The next float up or down from one that is not negative."""
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return lax.bitcast_convert_type(bits + step, x.dtype)


def as_seen(time: DoubleWord) -> Array:
    """The time that the user's functions get, which is rounded down to a float."""
    return jnp.where(time.low < 0, _neighbour(time.high, -1), time.high)


def on_floats(times: np.ndarray) -> np.ndarray:
    """The rising `times`, each moved to the nearest float unless another lies nearer to that.

    An event whose time is a float then falls on the very snapshot that was given the same number.
    """
    nearest = times.astype(checks.float_dtype()).astype(np.float64)
    order = np.lexsort([abs(nearest - times), nearest])
    chosen, moved = order[np.unique(nearest[order], return_index=True)[1]], times.astype(np.float64)
    moved[chosen] = nearest[chosen]
    return moved


class Span(NamedTuple):
    """The time that a call of `advance` or `leap` covers.

    Its events are those after `since` and up to `until`. These lie a little after its ends, since
    the next call may start a rounding error away from where this one ends, and an event at that
    very time must still fire just once. Events after `late` are taken to be at the end.
    """

    start: DoubleWord
    duration: DoubleWord
    since: DoubleWord
    late: DoubleWord
    until: DoubleWord

    @classmethod
    def of(cls, time: Any, duration: Any, are_floats: bool) -> tuple["Span", Any]:
        """The span and whether it is valid, for events whose times perhaps `are_floats`."""
        (time, ok), (duration, is_sound) = _one_time("time", time), _one_time("duration", duration)
        is_coarse = are_floats or any(traced(x) or x.dtype.itemsize < 8 for x in (time, duration))
        dtype = checks.float_dtype() if is_coarse else np.dtype(np.float64)
        first, margin = time.astype(dtype), max(4 * float(np.finfo(dtype).eps), NEARLY)
        last = first + duration.astype(dtype)
        ends = first * (1 + margin), last * (1 - margin), last * (1 + margin)
        return cls(*map(DoubleWord.of, (time, duration, *ends))), ok & is_sound

    @property
    def end(self) -> DoubleWord:
        return self.start + self.duration.high + self.duration.low

    def for_events(self, time: DoubleWord, has_ended: Array) -> DoubleWord:
        """The time that the events are told."""
        time = where_rows(time < self.late, time, self.late)
        return where_rows(has_ended, self.until, where_rows(time < self.since, self.since, time))


class Window(NamedTuple):
    """The times that are seen as the floats from `low` to `high`. They stop just before `end`.

    In a window of one float the user's functions are constant.
    """

    low: Array
    high: Array
    end: DoubleWord

    @classmethod
    def of(cls, time: DoubleWord, length: Array) -> "Window":
        high = (low := as_seen(time)) + length
        end = jnp.maximum(_neighbour(high, 1), np.finfo(time.dtype).tiny)
        return cls(low, high, DoubleWord(end, jnp.zeros_like(end)))

    @staticmethod
    def first_length() -> Array:
        """It is no round number, so that no window ends by chance on a pole of a rate."""
        return jnp.asarray(0.618034, checks.float_dtype())

    def next_length(self, length: Array, is_usable: Array, is_over: Array, wasted: Any) -> Array:
        """Windows shrink where their bounds are of no use or too loose, and grow where they end."""
        longer = jnp.minimum(4 * jnp.maximum(length, self.end.high - self.high), never() / 4)
        same = jnp.where(wasted, length / 2, length)
        return jnp.where(is_usable, jnp.where(is_over, longer, same), length / 4)
