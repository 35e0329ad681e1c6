"""The user's events: when each fires, and what it changes."""

import functools
import operator
import reprlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.double_word import DoubleWord
from .._core.parameters import as_written, numeric
from .._core.tracing import traced
from .._programs.precision import without_overflow
from .._programs.widening import all_widened
from ..batch import one_boolean
from ._calling import Call, named, reads_time, suggestion
from ._counts import nearest_whole
from ._reactions import check_size
from ._times import never

# Each is compiled on its own. One event may have any number of times.
MOST_EVENTS = 200
# From here on a float32 has no fraction to check, and soon cannot hold every count.
_COARSE = 2.0**23


class Firing(NamedTuple):
    """How an event fires. Only SBML asks for anything but the defaults."""

    name: str
    is_timed: bool
    # Whether a condition that holds at time 0 has just turned true.
    fires_at_start: bool = False
    # Whether it still fires if an earlier event at the same time has made its condition false.
    is_persistent: bool = True
    # Whether its change reads the x at which the condition turned true, before any such event.
    reads_early: bool = False


class Event(NamedTuple):
    firing: Firing
    # An array of times, a name in the params, or a condition.
    when: Any
    # A dict of new values, or a function that gives one.
    change: Any

    def shown_time(self) -> str:
        if callable(self.when):
            return "when its condition turns true"
        when = self.when.tolist() if isinstance(self.when, np.ndarray) else self.when
        return f"at {reprlib.repr(when)}"


def _checked_times(name: str, given: Any) -> Any:
    try:
        times = numeric(name, given)
    except TypeError:
        times = None
    if times is None or times.dtype == bool or times.ndim > 1:
        raise TypeError(
            f"{name} must begin with a time, a list of times, a name in params or a function of "
            f"(x, params), got {reprlib.repr(given)}"
        )
    if traced(times):
        return times
    message = checks.verbatim(f"the times of {name} must not be negative or NaN") + ", got {time}"
    checks.require(times >= 0, message, time=times)
    return np.sort(as_written(times).ravel())


def _event(number: int, pair: Any) -> Event:
    name = f"events[{number}]"
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise TypeError(
            f"events must be a list of pairs (when, change), as in [(5.0, {{'A': 100}})], but "
            f"{name} is {reprlib.repr(pair)}"
        )
    when, change = pair
    if not (callable(change) or isinstance(change, Mapping)):
        raise TypeError(
            f"the change of {name} must be a dict of new counts, or a function of (x, params) "
            f"that gives one, got {reprlib.repr(change)}"
        )
    when = when if callable(when) or isinstance(when, str) else _checked_times(name, when)
    return Event(
        Firing(name, not callable(when)), when, change if callable(change) else dict(change)
    )


def events_from(given: Any) -> tuple[Event, ...]:
    given = () if given is None else given.items() if isinstance(given, Mapping) else given
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        raise TypeError(f"events must be a list of pairs (when, change), got {given!r}")
    check_size("events", len(pairs := list(given)), MOST_EVENTS)
    return tuple(_event(*x) for x in enumerate(pairs))


def have_float_times(events: Sequence[Event]) -> bool:
    """Whether the time of any event is known only as a float, unlike a number that was given."""
    return any(
        not isinstance(x.when, np.ndarray) if x.firing.is_timed else reads_time(x.when)
        for x in events
    )


def times_of(events: Sequence[Event], params: Any) -> list[tuple[DoubleWord, Array]]:
    """For each event that has times: those in order and then one that never comes, and if valid.

    If some are only floats, all are rounded to floats, so that equal times stay equal.
    """
    are_floats, last = have_float_times(events), 2 * never()

    def of(name: str, times: Any) -> tuple[DoubleWord, Array]:
        if isinstance(times, np.ndarray):
            times = np.hstack([times, np.inf]).clip(max=float(last))
            times = times.astype(last.dtype) if are_floats else times
            return jax.tree.map(jnp.asarray, DoubleWord.of(times)), jnp.asarray(True)
        if isinstance(times, str):
            times = _checked_times(name, named(times, params, name))
        mark_discrete(times := jnp.asarray(times, last.dtype).ravel(), sampler="Network")
        times = lax.stop_gradient(times)
        ordered = jnp.append(jnp.fmin(jnp.sort(times) if len(times) > 1 else times, last), last)
        return DoubleWord.of(ordered), jnp.all(times >= 0)

    return [of(x.firing.name, x.when) for x in events if x.firing.is_timed]


def _condition(event: Event, x: Mapping[str, Any], params: Any) -> Call:
    return Call(f"the condition of {event.firing.name}", "when", event.when, x, params)


def holds(event: Event, x: Mapping[str, Any], params: Any, time: Array) -> Array:
    call = _condition(event, x, params)
    with call.naming_errors():
        as_float = lambda: one_boolean(call.name, call(time)).astype(checks.float_dtype())  # noqa: E731
        return without_overflow(call.name, as_float) > 0


def may_turn(event: Event, x: Mapping[str, Any], params: Any, low: Array, high: Array) -> Array:
    """Whether the passing of time alone may change a condition."""
    call = _condition(event, x, params)

    def is_open() -> Array:
        surely, possibly = call.bounds(functools.partial(one_boolean, call.name), low, high)
        return (surely != possibly).astype(checks.float_dtype())

    if not reads_time(event.when):
        return jnp.asarray(False)
    with call.naming_errors():
        return without_overflow(call.name, is_open) != 0


def _new_values(call: Call, time: Array) -> dict[str, Array]:
    if not isinstance(given := call(time), Mapping):
        raise TypeError(f"{call.name} must give a dict of new counts, got {reprlib.repr(given)}")
    found = {}
    for name, value in given.items():
        if name not in call.x:
            raise ValueError(
                f"{call.name} sets {name!r}, which is not in x" + suggestion(name, call.x)
            )
        value = named(value, call.params, call.name) if isinstance(value, str) else value
        value, shape = numeric(f"{name!r} in {call.name}", value), jnp.shape(call.x[name])
        xp: Any = jnp if traced(value) else np
        try:
            found[name] = xp.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(
                f"{call.name} gives {name!r} the shape {value.shape}, but in x it has {shape}"
            ) from None
        if traced(value):
            mark_discrete(value, sampler="Network")
            found[name] = lax.stop_gradient(found[name])
    return found


def _as_count(value: Any) -> tuple[Any, Any]:
    """The counts, and whether all of them are valid."""
    dtype, xp = checks.int_dtype(), jnp if traced(value) else np
    if traced(value) and not checks.is_float(value.dtype):
        return value.astype(dtype), (value.astype(dtype) >= 0).all()
    if checks.is_float(value.dtype):
        value = nearest_whole(value)
    with np.errstate(invalid="ignore"):
        fits = (value % 1 == 0) & (value >= 0) & (value < 2.0 ** (8 * dtype.itemsize - 1))
    return xp.where(fits, value, 0).astype(dtype), xp.all(fits)


def change_of(
    event: Event, species: Collection[str], x: Mapping[str, Any], params: Any, time: Array
) -> tuple[dict[str, Array], Array]:
    """The entries of x that the event would set, and whether its counts are valid."""
    function = event.change if callable(event.change) else lambda x, params: event.change
    call = Call(f"the change of {event.firing.name}", "change", function, x, params)

    def outcome() -> tuple[dict[str, Array], Any, list[Array]]:
        values = _new_values(call, time)
        own = {name: value for name, value in values.items() if name in species}
        counts = {name: _as_count(value) for name, value in own.items()}
        ok = functools.reduce(operator.and_, (x for _, x in counts.values()), np.True_)
        floats = (x for x in own.values() if traced(x) and x.dtype == np.float32)
        coarse = [jnp.any(abs(x) >= _COARSE) for x in floats]
        return values | {name: x for name, (x, _) in counts.items()}, ok, coarse

    with call.naming_errors():
        closed, example = jax.make_jaxpr(outcome, return_shape=True)()

    def evaluated(floats: bool) -> tuple[tuple[dict[str, Array], Array], list[Array]]:
        results, (is_lost, _) = all_widened(closed, floats)
        values, ok, coarse = jax.tree.unflatten(
            jax.tree.structure(example), map(jnp.asarray, results)
        )
        return (values, ok if is_lost is None else ok & ~is_lost), coarse

    found, coarse = evaluated(floats=False)
    if not coarse:
        return found
    is_coarse = functools.reduce(jnp.logical_or, coarse)
    return jax.tree.map(functools.partial(jnp.where, is_coarse), evaluated(floats=True)[0], found)
