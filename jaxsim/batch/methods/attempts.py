"""A population whose replicas each run until their score reaches a level, for splitting."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import checks, limbs
from ..._core.pytree import pytree, static
from ..._programs.backends import XLA
from ..._programs.choice import cost_as_mapped
from ..._programs.program import Program
from ..._programs.recompiling import warn_of_changing_numbers
from ...generators._state import State
from ...laws._integers import integers
from ..arguments.params import Params, readings_from
from ..arguments.series import inputs_and_steps
from ..arguments.snapshots import segments_of
from ..arguments.values import called_as, one_score
from ..model.analysis import TracedModel, warn_of_slips
from ..model.model import Model, Programs, as_carried, carried_types
from ..model.readings import first_that_traces
from ..model.starts import row_types
from ..model.tracing import Functions, trace_model
from ..stepping.course import ENDED, RUNNING, Course
from ..stepping.population import Population
from ..stepping.replicas import Replicas
from ..stepping.slots import slots_for, unroll_for


class Progress(NamedTuple):
    """The leaves that follow a replica's own x."""

    # It runs until its best score reaches the level, or its time the limit, or its `until` holds.
    level: Array
    limit: Array
    best: Array
    # The steps so far, or the model's clock.
    time: Array
    is_over: Array

    @property
    def stops(self) -> Array:
        return ~(self.best < self.level) | (self.time >= self.limit) | self.is_over


def parted(x: list[Any]) -> tuple[list[Any], Progress]:
    return x[: -len(Progress._fields)], Progress(*x[-len(Progress._fields) :])


def _with_progress(model: Model, params: Params, state: State) -> Model:
    """The `model` observes the score."""
    start, step, until, score, clock = model.programs

    def now(x: list[Array], own: list[Array], steps: Array) -> Progress:
        time = steps if clock is None else model.reading(x, own).astype(checks.float_dtype())
        is_over = jnp.asarray(False) if until is None else until(x, own)
        return Progress(best := score(x, own), time, best, time, is_over)

    def first(state: State, rows: list[Array], own: list[Array]) -> tuple[State, list[Array]]:
        state, x = start(state, rows, own)
        state, x = as_carried(state, x, model.dtypes)
        return state, [*x, *now(x, own, jnp.int32(0))]

    def later(state: State, x: list[Array], inputs: Any, own: list[Array]) -> tuple[State, Any]:
        x, old = parted(x)
        state, x = step(state, x, inputs, own)
        state, x = as_carried(state, x, model.dtypes)
        new = now(x, own, old.time + 1)
        best = jnp.where(new.time <= old.limit, jnp.maximum(old.best, new.best), old.best)
        return state, [*x, *new._replace(level=old.level, limit=old.limit, best=best)]

    starting = params.trace_flat("start", first, state, row_types(model.tables))
    dtypes = tuple(x.dtype for x in starting.example[1])
    state, x = carried_types(starting, dtypes)
    programs = Programs(
        starting,
        params.trace_flat("step", later, state, x, []),
        params.trace_flat("until", lambda x, _: parted(x)[1].stops, x),
        params.trace_flat("observe", lambda x, _: parted(x)[1].best, x),
        None,
    )
    low_words = model.low_words + (False,) * len(Progress._fields)
    return dataclasses.replace(model, programs=programs, dtypes=dtypes, low_words=low_words)


def _traced(state: State, functions: tuple[Any, ...], params: Any) -> tuple[TracedModel, Model]:
    """The user's model for states of this type, and the same with a `Progress`.

    The `functions` are start, step, score, until and clock.
    """
    (start, step, score, until, clock), none = functions, inputs_and_steps(None, 0, 0)[0]

    def trace(flat: Params, _: Any) -> TracedModel:
        own = called_as("score", score, "x", *flat.names)
        observe = lambda *given: one_score("score", own(*given))  # noqa: E731
        given = Functions(start, step, until, observe, clock, None, flat, none, False, None)
        return TracedModel(trace_model(given, state))

    readings = readings_from(params, None, True, None)
    flat, _, traced = first_that_traces(trace, next(readings), readings, [])
    return traced, _with_progress(traced.model, flat, state)


def whole_attempt(
    example: State, functions: tuple[Any, ...], params: Any, level: Any, limit: Any, steps: int
) -> tuple[Program, list[Any]]:
    """A program of a state and the arrays that come with it, which gives one replica's best score.

    The replica runs from its start, and fails if it has not stopped within so many `steps`.
    """
    model = _traced(example, functions, params)[1]

    def best_score(state: State, arrays: list[Array]) -> Array:
        (level, limit, *own), rows = arrays, []
        for length in model.tables:
            state, row = integers(state, 0, length, dtype=np.int32)
            rows.append(row)
        state, x = model.programs.start(state, rows, own)
        x, first = parted(x)

        def step(old: tuple[State, list[Array], Array]) -> Any:
            return *model.programs.step(old[0], old[1], [], own), old[2] + 1

        goes_on = lambda old: ~parted(old[1])[1].stops & (old[2] < steps)  # noqa: E731
        start = state, [*x, *first._replace(level=level, limit=limit)], jnp.int32(0)
        last = parted(lax.while_loop(goes_on, step, start)[1])[1]
        checks.require(last.stops, "a replica took too many steps")
        return last.best

    arrays = [level, limit, *model.params]
    return Program.trace("fn", best_score, example, arrays), arrays


@pytree
class Attempts:
    """So many replicas of a model, whose x ends with a `Progress`. Its methods are for a trace."""

    course: Course
    source: Replicas
    size: int = static()

    @classmethod
    def of(
        cls,
        state: State,
        functions: tuple[Any, ...],
        params: Any,
        steps: int,
        size_for: Callable[[int], int],
    ) -> tuple["Attempts", int]:
        """With the operations of a step, for the `functions` start, step, score, until and clock.

        An attempt may take so many `steps`. `size_for` is given the size of the largest array.
        """
        traced, model = _traced(Replicas(state).example(), functions, params)
        warn_of_slips(traced.model)
        start, step, score, until, _ = functions
        warn_of_changing_numbers([step, start, score, until], traced.programs)
        cost = cost_as_mapped(model.programs.step)
        slots = slots_for(model, cost, 2**30, size := size_for(cost.width))
        course = Course(
            model, None, segments_of(steps, None), None, 0, slots, unroll_for(cost), XLA
        )
        return cls(course, Replicas(state).reading(model.tables, size), size), cost.operations

    def start(self, state: State) -> Population:
        source = self.source.from_parent(state)
        return Population.start(
            self.course, source, limbs.constant(0), self.size, jnp.int32(self.size)
        )

    def run(self, population: Population, x: list[Array]) -> tuple[Population, Array, Array]:
        """One attempt from each x, on the streams of the `population`.

        It also gives the steps that each took, and whether those were too few.
        """
        length, zeros = jnp.asarray(self.course.segments.length)[0], jnp.zeros(self.size, np.int32)
        status = jnp.where(parted(x)[1].stops, ENDED, RUNNING)
        positions = population.positions._replace(status=status, segment=zeros, left=zeros + length)
        replicas = population.replicas._replace(x=x)
        ready = dataclasses.replace(population, replicas=replicas, positions=positions)
        after = ready.advance(jnp.ones(self.size, bool))
        return after, length - after.positions.left, after.positions.status == RUNNING
