"""Firing all the events that are due at one time.

Each event has a *level*: how many of its times have come, or 1 if its condition holds and else 0.
It fires once for each rise of that level. Of those that wait, the first in the user's order goes
first, and then all the levels are found again.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.double_word import DoubleWord
from .._execution import control
from .._execution.control import where_rows
from ..batch import count_below
from ._kinetics import Kinetics, Settings
from ._scheme import MOST_AT_ONCE, NO_FAULT, EventFault, Scheme
from ._times import as_seen, earlier


class Triggers(NamedTuple):
    levels: list[Array]
    # The time at which the events must next be looked at, whatever the reactions do.
    stop: DoubleWord


class Watched(NamedTuple):
    """What events read and change."""

    counts: Array
    settings: Settings
    triggers: Triggers


class _Loop(NamedTuple):
    now: Watched
    # How often each event has yet to fire, and the changes of those that read x early.
    waiting: list[Array]
    held: list[Any]
    fault: Array
    fired: Array
    goes_on: Array


def _looked_at(
    scheme: Scheme, kinetics: Kinetics, counts: Array, settings: Settings, time: DoubleWord
) -> tuple[Triggers, Any]:
    """The levels at this time with the next stop, and any fault of the events' times."""
    given = counts, settings, as_seen(time)
    conditions, times = iter(kinetics.conditions(*given)), iter(kinetics.times(*given))
    levels, fault = [], jnp.asarray(NO_FAULT)
    stop: Any = DoubleWord(jnp.asarray(np.finfo(time.dtype).max / 2), jnp.zeros_like(time.low))
    for number, event in enumerate(scheme.events):
        if not event.is_timed:
            levels.append(next(conditions).astype(np.int32))
            continue
        own, ok = next(times)
        levels.append(count_below(own, time, or_at=True))
        stop = earlier(stop, control.gather(own, levels[-1]))
        fault = jnp.where(ok, fault, scheme.event_fault(EventFault.TIME, number))
    return Triggers(levels, stop), fault


def first_triggers(
    scheme: Scheme,
    kinetics: Kinetics,
    counts: Array,
    settings: Settings,
    start: DoubleWord,
    since: DoubleWord,
) -> Triggers:
    """What holds at the time `since` does not fire, except for the events of time 0.

    The stop is at the `start`, so the first step takes no time and looks at the events.
    """
    levels = _looked_at(scheme, kinetics, counts, settings, since)[0].levels
    levels = [
        jnp.where(since.high == 0, 0, level) if event.is_timed or event.fires_at_start else level
        for event, level in zip(scheme.events, levels, strict=True)
    ]
    return Triggers(levels, jax.tree.map(jnp.asarray, start))


def _changed(scheme: Scheme, old: Watched, changes: list[Any], chosen: list[Array]) -> Watched:
    rows, settings = dict[int, Array](), dict(old.settings)
    for (new, _), is_chosen in zip(changes, chosen, strict=True):
        for name, value in new.items():
            if name in settings:
                settings[name] = jnp.where(
                    is_chosen, value.astype(settings[name].dtype), settings[name]
                )
            if name in scheme.species:
                place = scheme.species.index(name)
                rows[place] = jnp.where(is_chosen, value, rows.get(place, old.counts[place]))
    pieces, first = [], 0
    for place in sorted(rows):
        pieces += [old.counts[first:place]] * (place > first) + [rows[place][None]]
        first = place + 1
    counts = jnp.concatenate([*pieces, old.counts[first:]])
    return old._replace(counts=counts, settings=settings)


def _one_event(scheme: Scheme, kinetics: Kinetics, time: DoubleWord, old: _Loop) -> _Loop:
    counts, settings, (before, _) = old.now
    triggers, fault = _looked_at(scheme, kinetics, counts, settings, time)
    changes = kinetics.changes(counts, settings, as_seen(time))
    waiting, chosen, is_taken = [], [], jnp.asarray(False)
    for i, (event, level) in enumerate(zip(scheme.events, triggers.levels, strict=True)):
        if event.reads_early:
            changes[i] = where_rows(level > before[i], changes[i], old.held[i])
        count = old.waiting[i] + jnp.maximum(level - before[i], 0)
        count = count if event.is_persistent else count * level
        chosen.append(fires := (count > 0) & ~is_taken)
        is_taken |= fires
        waiting.append(count - fires.astype(np.int32))
        for kind, is_bad in (
            (EventFault.COUNT, ~changes[i][1]),
            (EventFault.ENDLESS, old.fired >= MOST_AT_ONCE),
        ):
            fault = jnp.where(fires & is_bad, scheme.event_fault(kind, i), fault)
    now = _changed(scheme, Watched(counts, settings, triggers), changes, chosen)
    held = [
        x if event.reads_early else None for event, x in zip(scheme.events, changes, strict=True)
    ]
    new = _Loop(now, waiting, held, fault, old.fired + 1, is_taken & (fault < 0))
    return where_rows(old.goes_on, new, old)


def fire_events(
    scheme: Scheme, kinetics: Kinetics, now: Watched, time: DoubleWord, is_due: Any, is_live: Any
) -> tuple[Watched, Array]:
    """`now` after the events of this `time`, and any fault. Nothing fires unless it `is_live`.

    Most steps only test the conditions. The times are read if one has come, or if that `is_due`.
    """
    counts, settings, (levels, stop) = now
    given, levels = (counts, settings, as_seen(time)), list(levels)
    is_due |= stop <= time
    places = (i for i, event in enumerate(scheme.events) if not event.is_timed)
    for i, holds in zip(places, kinetics.conditions(*given), strict=True):
        is_due |= holds & (levels[i] == 0)
        levels[i] = jnp.where(holds, levels[i], 0)
    held: list[Any] = [None] * len(levels)
    if any(event.reads_early for event in scheme.events):
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: kinetics.changes(*given)))
        held = [
            x if event.reads_early else None for event, x in zip(scheme.events, blank, strict=True)
        ]
    zero, now = jnp.int32(0), now._replace(triggers=Triggers(levels, stop))
    first = _Loop(now, [zero] * len(levels), held, jnp.asarray(NO_FAULT), zero, is_due & is_live)
    body = functools.partial(_one_event, scheme, kinetics, time)
    last = control.while_loop(lambda loop: loop.goes_on, body, first)
    return last.now, last.fault
