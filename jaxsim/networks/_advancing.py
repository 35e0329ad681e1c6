"""Moving one x forward by a given time, event by event."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.double_word import DoubleWord
from .._core.tracing import inside_program
from .._execution import control
from .._execution.executables import compiled_per_program
from .._programs.kernel import with_best_mapper
from .._programs.mapping import Mapper
from ..generators._keys import draw_key
from ..generators._state import State
from ..generators._threefry import Threefry
from ._events import Path, first_path, next_event
from ._rates import Rates
from ._scheme import NO_FAULT, Scheme

# The first counts, the duration, and the cap on the events as a uint32.
Given = tuple[Any, DoubleWord, Any]
# The last counts, any fault, and whether the cap was enough.
Found = tuple[Array, Array, Array]


class _Loop(NamedTuple):
    state: State
    path: Path
    fault: Array
    steps: Array


def _events(scheme: Scheme, algorithm: str, rates: Rates, both: tuple[State, Given]) -> Found:
    state, (counts, end, cap) = both

    def is_running(loop: _Loop) -> Array:
        return (loop.path.time < end) & (loop.fault < 0)

    def event(old: _Loop) -> _Loop:
        # Under vmap a member that has reached the end goes on too, but nothing fires there.
        state, path, fault = next_event(old.state, scheme, old.path, rates(old.path.counts), end)
        return _Loop(state, path, jnp.where(is_running(old), fault, old.fault), old.steps + 1)

    state, path = first_path(state, scheme, counts, algorithm)
    first = _Loop(state, path, jnp.asarray(NO_FAULT), jnp.uint32(0))
    last = control.while_loop(lambda loop: is_running(loop) & (loop.steps <= cap), event, first)
    return last.path.counts, last.fault, ~is_running(last)


@compiled_per_program("scheme", "algorithm", "is_alone")
def _advance(
    rates: Rates, state: State, given: Given, scheme: Scheme, algorithm: str, is_alone: bool
) -> tuple[State, Found]:
    # The events have a stream of their own, so later draws do not depend on how many they are.
    state, key = draw_key(state)
    both = Threefry(key, (jnp.uint32(0), jnp.uint32(0)), state.valid), given
    if not is_alone:
        return state, _events(scheme, algorithm, rates, both)

    def as_one_row(mapper: Mapper, operands: tuple[Rates, Any]) -> Found:
        return mapper.map(functools.partial(_events, scheme, algorithm, operands[0]), operands[1])

    rows = jax.tree.map(lambda x: x[None], both)
    example: Any = given[0][None], np.zeros(1, np.int32), np.zeros(1, bool)
    found = with_best_mapper(as_one_row, (rates, rows), example, 1)
    return state, jax.tree.map(lambda x: x[0], found)


def advanced(
    state: State, scheme: Scheme, rates: Rates, given: Given, algorithm: str
) -> tuple[State, Found]:
    """In a step of `simulate` it becomes part of that kernel, and elsewhere has one of its own."""
    return _advance(rates, state, given, scheme, algorithm, not inside_program.value)
