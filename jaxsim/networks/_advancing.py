"""Moving one x forward by a given time, reaction by reaction."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.tracing import inside_program
from .._execution import control
from .._execution.control import where_rows
from .._execution.executables import compiled_per_program
from .._programs.kernel import with_best_mapper
from .._programs.mapping import Mapper
from ..generators._keys import draw_key
from ..generators._state import State
from ..generators._threefry import Threefry
from ._firing import Triggers, first_triggers
from ._kinetics import Kinetics, Settings
from ._path import Path, after_events, first_path, next_step
from ._scheme import NO_FAULT, Scheme
from ._times import Span

# The first counts and settings, the time to cover, and the cap on the steps as a uint32.
Given = tuple[Any, Settings, Span, Any]
# The last counts and settings, any fault, and whether the cap was enough.
Found = tuple[Array, Settings, Array, Array]


class _Loop(NamedTuple):
    state: State
    path: Path
    fault: Array
    steps: Array


def _steps(scheme: Scheme, algorithm: str, kinetics: Kinetics, both: tuple[State, Given]) -> Found:
    state, (counts, settings, span, cap) = both
    state, path = first_path(state, scheme, counts, settings, algorithm)
    end = span.duration
    if scheme.events or scheme.timed:
        path, end = path._replace(time=span.start), span.end
    if scheme.events:
        path = path._replace(
            triggers=first_triggers(scheme, kinetics, counts, settings, span.start, span.since)
        )

    def is_running(loop: _Loop) -> Array:
        return (loop.path.time < end) & (loop.fault < 0)

    def step(old: _Loop) -> _Loop:
        # Under vmap a member that has reached the end goes on too, but nothing fires there.
        state, path, fault = next_step(old.state, scheme, kinetics, old.path, end)
        if scheme.events:
            seen = span.for_events(path.time, has_ended := end <= path.time)
            given = path, fault, seen, has_ended, is_running(old)
            path, fault = after_events(scheme, kinetics, *given)
            levels, stop = cast(Triggers, path.triggers)
            path = path._replace(triggers=Triggers(levels, where_rows(stop > span.late, end, stop)))
        return _Loop(state, path, jnp.where(is_running(old), fault, old.fault), old.steps + 1)

    first = _Loop(state, path, jnp.asarray(NO_FAULT), jnp.uint32(0))
    last = control.while_loop(lambda loop: is_running(loop) & (loop.steps <= cap), step, first)
    return last.path.counts, last.path.settings, last.fault, ~is_running(last)


@compiled_per_program("scheme", "algorithm", "is_alone")
def _advance(
    kinetics: Kinetics, state: State, given: Given, scheme: Scheme, algorithm: str, is_alone: bool
) -> tuple[State, Found]:
    # The reactions have a stream of their own, so later draws do not depend on how many they are.
    state, key = draw_key(state)
    both = Threefry(key, (jnp.uint32(0), jnp.uint32(0)), state.valid), given
    if not is_alone:
        return state, _steps(scheme, algorithm, kinetics, both)

    def as_one_row(mapper: Mapper, operands: tuple[Kinetics, Any]) -> Found:
        return mapper.map(functools.partial(_steps, scheme, algorithm, operands[0]), operands[1])

    rows = jax.tree.map(lambda x: x[None], both)
    example: Any = *rows[1][:2], np.zeros(1, np.int32), np.zeros(1, bool)
    found = with_best_mapper(as_one_row, (kinetics, rows), example, 1)
    return state, jax.tree.map(lambda x: x[0], found)


def advanced(
    state: State, scheme: Scheme, kinetics: Kinetics, given: Given, algorithm: str
) -> tuple[State, Found]:
    """In a step of `simulate` it becomes part of that kernel, and elsewhere has one of its own."""
    return _advance(kinetics, state, given, scheme, algorithm, not inside_program.value)
