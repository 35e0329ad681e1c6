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


class Span(NamedTuple):
    """The time that a call of `advance` or `leap` covers.

    Its events are those after `since` and up to `until`. These lie a little after its ends, since
    the next call may start a rounding error away from where this one ends. An event at that very
    time must still fire just once.
    """

    start: DoubleWord
    duration: DoubleWord
    since: DoubleWord
    until: DoubleWord

    @classmethod
    def of(cls, time: Any, duration: Any) -> tuple["Span", Any]:
        """The span, and whether it is valid."""
        (time, ok), (duration, is_sound) = _one_time("time", time), _one_time("duration", duration)
        if any(traced(x) or x.dtype.itemsize < 8 for x in (time, duration)):
            first, length = (x.astype(checks.float_dtype()) for x in (time, duration))
            margin = max(4 * float(np.finfo(first.dtype).eps), NEARLY)
        else:
            first, length, margin = time, duration, NEARLY
        ends = (x * (1 + margin) for x in (first, first + length))
        return cls(*map(DoubleWord.of, (time, duration, *ends))), ok & is_sound

    @property
    def end(self) -> DoubleWord:
        return self.start + self.duration.high + self.duration.low


class Window(NamedTuple):
    """The times that round to the floats from `low` to `high`. They stop just before `end`.

    The user's functions see the time as a float, so in a window of one float they are constant.
    """

    low: Array
    high: Array
    end: DoubleWord

    @classmethod
    def of(cls, time: DoubleWord, length: Array) -> "Window":
        high, info = time.high + length, np.finfo(time.dtype)
        bits = lax.bitcast_convert_type(high, np.dtype(f"i{high.dtype.itemsize}"))
        following = jnp.maximum(lax.bitcast_convert_type(bits + 1, high.dtype), info.tiny)
        return cls(time.high, high, DoubleWord(following, (high - following) * (0.5 - 2.0**-22)))

    @staticmethod
    def first_length() -> Array:
        """It is no round number, so that no window ends by chance on a pole of a rate."""
        return jnp.asarray(0.618034, checks.float_dtype())

    def next_length(self, length: Array, is_usable: Array, is_over: Array, wasted: Any) -> Array:
        """Windows shrink where their bounds are of no use or too loose, and grow where they end."""
        longer = jnp.minimum(4 * jnp.maximum(length, self.end.high - self.high), never() / 4)
        same = jnp.where(wasted, length / 2, length)
        return jnp.where(is_usable, jnp.where(is_over, longer, same), length / 4)
