"""One step of an exact path, which `simulate` and `advance` both repeat.

Rates that read the time are handled by thinning (Lewis and Shedler, 1979). Reactions are proposed
at upper bounds on their rates over a window of time, and each is accepted with the ratio of its
rate to its bound. A window must also be so short that no event's condition can turn inside it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import checks
from .._core.double_word import DoubleWord
from .._execution.compiling import compiled
from .._execution.control import where_rows
from ..generators._keys import draw_key
from ..generators._state import State
from ._algorithms import ALGORITHMS, Algorithm
from ._firing import Triggers, Watched, fire_events
from ._kinetics import Kinetics, Settings
from ._scheme import NO_FAULT, Fault, Scheme
from ._times import Window, as_seen, earlier, never

# A network that explodes is stopped after so many steps, unless the user gives another cap.
MOST_STEPS = 2**28


class Path(NamedTuple):
    counts: Array
    time: DoubleWord
    algorithm: Algorithm
    settings: Settings
    # The length of the next window, if anything reads the time.
    window: Array | None
    triggers: Triggers | None = None


def first_path(
    state: State, scheme: Scheme, counts: Array, settings: Settings, algorithm: str
) -> tuple[State, Path]:
    """At time 0, and without its triggers."""
    state, key = draw_key(state)
    own = ALGORITHMS[algorithm].start(key, (len(scheme.equations), *counts.shape[1:]))
    zero, window = jnp.zeros((), checks.float_dtype()), scheme.has_windows
    length = Window.first_length() if window else None
    return state, Path(counts, DoubleWord(zero, zero), own, settings, length)


@compiled(draws=True)
def _uniform(state: State) -> tuple[State, Array]:
    """It is never 0, and keeps its precision near there."""
    state, bits = state.draw(())
    return state, 2 * abs(bits.folded(checks.float_dtype()))


def _thinned(
    state: State, scheme: Scheme, reaction: Array, rates: list[Array], bounds: list[Array]
) -> tuple[State, Array, Array]:
    """Whether the proposed `reaction` is refused, and any fault of these `rates`."""
    (state, u), refused, fault = _uniform(state), [], jnp.asarray(NO_FAULT)
    for j, rate, bound in zip(scheme.timed, rates, bounds, strict=True):
        refused.append((reaction == j) & ((rate == 0) | (rate < u * bound)))
        fault = scheme.fault(Fault.RATE, j, jnp.isnan(rate), fault)
    return state, functools.reduce(jnp.logical_or, refused), fault


def next_step(
    state: State, scheme: Scheme, kinetics: Kinetics, path: Path, limit: DoubleWord | None
) -> tuple[State, Path, Array]:
    """The path after its next reaction, or at the `limit` if that comes first, and any fault.

    It also stops at the time of an event, and at the end of a window. It fires no event.
    """
    at, length = (path.counts, path.settings), path.window
    limit = earlier(limit, path.triggers and path.triggers.stop)
    if length is None:
        rates, _ = kinetics.rates(*at, path.time.high)
    else:
        window = Window.of(path.time, length)
        rates, bounds, may_turn = kinetics.bounds(*at, window.low, window.high)
    state, wait, proposed = path.algorithm.propose(state, rates)
    none, is_bad, fires = len(rates), jnp.isnan(wait), wait < never()
    wait = jnp.where(is_bad, 0, jnp.minimum(wait, never()))
    if length is not None:
        is_usable = ~(is_bad | may_turn) | (window.low == window.high)
        is_bad &= is_usable
        limit = earlier(limit, where_rows(is_usable, window.end, path.time))
    fault = scheme.fault(Fault.RATE, proposed, is_bad & (proposed < none), NO_FAULT)
    time = path.time + wait
    if limit is not None:
        is_cut = limit <= time
        time, wait = where_rows(is_cut, (limit, limit - path.time), (time, wait))
        fires &= ~is_cut
    reaction = proposed = jnp.where(fires, proposed, none)
    if length is not None:
        wasted: Any = False
        if scheme.timed:
            present = kinetics.timed_rates(*at, jnp.minimum(as_seen(time), window.high))
            state, refused, own = _thinned(state, scheme, proposed, present, bounds)
            reaction, wasted = jnp.where(refused, none, proposed), refused.any()
            fault = jnp.maximum(fault, own)
        length = window.next_length(length, is_usable, window.end <= time, wasted)
    counts, own = scheme.fire(path.counts, reaction)
    algorithm = path.algorithm.after(rates, wait, proposed)
    after = path._replace(counts=counts, time=time, algorithm=algorithm, window=length)
    return state, after, jnp.maximum(fault, own).max()


def after_events(
    scheme: Scheme,
    kinetics: Kinetics,
    path: Path,
    fault: Array,
    time: DoubleWord,
    is_due: Any,
    is_live: Any,
) -> tuple[Path, Array]:
    """The path and its fault after `fire_events`."""
    assert path.triggers is not None
    now = Watched(path.counts, path.settings, path.triggers)
    now, own = fire_events(scheme, kinetics, now, time, is_due, is_live & (fault < 0))
    return path._replace(**now._asdict()), jnp.maximum(fault, own)
