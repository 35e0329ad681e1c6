"""Replicas under way, which can be started, advanced, resampled and read."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..._core import checks, limbs
from ..._core.limbs import Limbs
from ..._core.pytree import pytree
from ..._execution import control
from ..._programs.backends import BACKENDS
from ..._programs.draws import takes_any_draws
from ..._programs.failures import BITS
from ..._programs.mapping import Mapper
from ...generators._state import State
from ..arguments.derivatives import without_gradient
from ..arguments.sweep import Case
from ..model.model import Replica, Seen
from ..statistics.chunk import Outcome
from . import loop, recorder
from .course import BAD_CLOCK, ENDED, RUNNING, Course, Position
from .places import Places
from .replicas import Replicas
from .scan import run_segment


class Ending(NamedTuple):
    """What some replicas show as they stand, apart from their earlier snapshots."""

    # Its values are those of the last x.
    outcome: Outcome
    # The failures of observing that x, what it shows when it repeats, and the next snapshot.
    in_observe: Any = None
    again: Any = None
    due: Any = None

    def with_history(self, history: recorder.History | None, xp: Any) -> Outcome:
        """The snapshots that are still to come show the last x."""
        outcome, seen = self.outcome, (self.outcome.values, self.in_observe)
        if history is not None:
            seen = recorder.read(history, self.due, seen, self.again, xp)
        return with_seen(outcome, seen, history is not None, xp)


def with_seen(outcome: Outcome, seen: Seen, at_snapshots: bool, xp: Any) -> Outcome:
    """With the failures of `observe`, at any snapshot, among those of the steps."""
    values, failures = seen
    if failures is None:
        return outcome._replace(values=values)
    failures = xp.bitwise_or.reduce(failures, axis=-1) if at_snapshots else failures
    return outcome._replace(values=values, failures=outcome.failures | failures)


def _started(course: Course, _: Mapper, state: State, case: Case) -> tuple[Replica, Array]:
    """One replica, and its status."""
    model = course.model
    replica = model.start(state, case)
    status = jnp.where(model.until(replica.x, case), ENDED, RUNNING)
    if model.programs.clock is not None:
        status = jnp.where(model.clock(replica.x, case) <= course.snapshots[0], status, BAD_CLOCK)
    return replica._replace(case={}), status


@pytree
class Population:
    """The `replicas` and their `positions` are on a first axis.

    The `history` has the snapshots of the first replica, then those of the second, and so on.
    """

    course: Course
    replicas: Replica
    positions: Position
    history: recorder.History | None

    @classmethod
    def start(
        cls, course: Course, source: Replicas, first: Limbs, size: int, count: Array
    ) -> "Population":
        """`count` replicas from `first` on, padded to `size`. In a sweep each has its cases."""
        model = course.model
        bits, status = BITS if model.causes else None, jax.ShapeDtypeStruct((), np.int32)
        example: Any = Replica(model.programs.start.example[0], model.x_types, bits, {}), status
        started = source.run(Partial(_started, course), example, first, size, count)
        replicas, status = source.flat(started)
        zeros, history = jnp.zeros_like(status), None
        due, coarseness = (
            zeros if model.programs.clock else None,
            zeros if model.has_float_clock else None,
        )
        if course.times is not None:
            room = source.buffers.room if isinstance(source, Places) else None
            history = recorder.blank(model, (room or len(status) * len(course.times),))
        if isinstance(source, Places) and not takes_any_draws(
            model.programs.until, model.programs.clock
        ):
            # The loop tests even the places that are not in use, and might never end on zeros.
            is_used, x = jnp.arange(size, dtype=jnp.int32) < count, replicas.x
            replicas = replicas._replace(x=control.where_rows(is_used, x, [y[:1] for y in x]))
        position = Position(status, zeros, zeros + course.segments.length[0], due, coarseness)
        return cls(course, replicas._replace(case=source.flat_cases(size)), position, history)

    def advance(self, wanted: Array, budget: Array | None = None) -> "Population":
        """Step the `wanted` replicas to their end, or until the loop has taken a `budget` of steps.

        The loop has no derivative in reverse mode.
        """
        course, rows = self.course, (self.replicas, self.positions)
        given = course, rows, self.history, wanted, budget
        if course.model.stops and course.times is None:  # only `observe` can have one then
            given = jax.tree.map(without_gradient, given)
        side_by_side = len(wanted) if course.lengths is None else course.slots
        (replicas, positions), history = BACKENDS[course.backend](
            loop.advance, given, (rows, self.history), side_by_side
        )
        return Population(course, replicas._replace(case=self.replicas.case), positions, history)

    @classmethod
    def in_step(cls, course: Course, replicas: Replica) -> "Population":
        """For `replicas` that cannot stop and have no snapshots, and so need no positions."""
        return cls(course, replicas, cast(Position, None), None)

    @classmethod
    def of_cases(cls, course: Course, source: Replicas, size: int, cases: Case) -> "Population":
        """So many replicas that keep in step. Replica i has row i of the `cases`."""
        if not cases:
            return cls.start(course, source, limbs.constant(0), size, jnp.int32(size))
        replicas = source.map_in_cases(course.model.start, size, cases)
        return cls.in_step(course, replicas._replace(case=cases))

    def through(self, segment: Array) -> "Population":
        """Take replicas that are `in_step` through this `segment`, at whose start they are."""
        return dataclasses.replace(self, replicas=run_segment(self.course, segment, self.replicas))

    def resample(self, parents: Array) -> "Population":
        """Each place takes the x, position and snapshots of its parent.

        It keeps its own stream, so copies have independent futures.
        """
        old, size = self.replicas, len(parents)
        x, failures, positions, history = control.gather(
            (old.x, old.failures, self.positions, self.by_replica(size)), parents
        )
        history = jax.tree.map(lambda x: lax.collapse(x, 0, 2), history)
        return Population(self.course, old._replace(x=x, failures=failures), positions, history)

    def by_replica(self, size: int) -> recorder.History | None:
        """The history of so many replicas, with an axis for them and one for their snapshots."""
        return jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), self.history)

    def ending(self, source: Replicas, count: Any) -> Ending:
        """Of `count` replicas from this `source`."""
        course, model, (status, segment, _, due, coarseness) = (
            self.course,
            self.course.model,
            self.positions,
        )

        def of_one(own: tuple[list[Array], Case]) -> tuple[Seen, Any, Any]:
            return model.observe(*own), model.observe_again(*own), model.is_selected(*own)

        rows = self.replicas.x, self.replicas.case
        (values, in_observe), again, selected = source.for_rows(of_one, rows, len(status), count)
        flags = {"unfinished": status == RUNNING} if model.has_cap else {}
        if coarseness is not None:
            flags["coarse clock"] = coarseness > 0
        if due is not None:
            flags["bad clock"] = is_bad = status == BAD_CLOCK
            values, again = jax.tree.map(lambda x: checks.mark(x, ~is_bad), (values, again))
        elif self.history is not None:
            due = control.gather(course.segments.snapshot, segment)
        outcome = Outcome(values, flags, self.replicas.failures, selected=selected)
        return Ending(outcome, in_observe, again, due)

    def read(self, source: Replicas) -> Outcome:
        """Each replica's result as it stands."""
        size = len(self.positions.status)
        return self.ending(source, size).with_history(self.by_replica(size), jnp)
