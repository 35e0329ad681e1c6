"""Replicas under way, and the four things that can be done with them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..._core import checks
from ..._core.limbs import Limbs
from ..._core.pytree import pytree
from ..._execution import control
from ..._programs.backends import BACKENDS
from ..._programs.failures import BITS, either
from ..._programs.mapping import Mapper
from ...generators._state import State
from ..arguments.derivatives import without_gradient
from ..arguments.sweep import Case
from ..model.model import Replica, Seen
from ..statistics.statistic import Outcome
from . import loop, recorder
from .course import BAD_CLOCK, ENDED, RUNNING, Course, Position
from .replicas import Replicas


def outcome(
    course: Course, seen: Seen, failures: Any, selected: Any, flags: dict[str, Array] | None = None
) -> Outcome:
    """With the failures of `observe`, at any snapshot, among those of the steps."""
    values, in_observe = seen
    if in_observe is not None and course.times is not None:
        in_observe = jnp.bitwise_or.reduce(in_observe, axis=-1)
    return Outcome(values, flags, either(failures, in_observe), selected=selected)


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
    """All but the `course` have the replicas on the first axis."""

    course: Course
    replicas: Replica
    positions: Position
    history: recorder.History | None

    @classmethod
    def start(
        cls, course: Course, source: Replicas, first: Limbs, size: int, count: Array
    ) -> "Population":
        """`count` replicas from `first` on, padded to `size`. In a sweep each has its cases."""
        model, times = course.model, course.times
        state, x = model.programs.start.example
        x = [leaf.update(dtype=dtype) for leaf, dtype in zip(x, model.dtypes, strict=True)]
        example: tuple[Replica, Any] = (
            Replica(state, x, BITS if model.causes else None, {}),
            jax.ShapeDtypeStruct((), np.int32),
        )
        replicas, status = source.flat(
            source.run(Partial(_started, course), example, first, size, count)
        )
        zeros = jnp.zeros_like(status)
        due = None if model.programs.clock is None else zeros
        left, coarseness = (
            zeros + course.segments.length[0],
            zeros if model.has_float_clock else None,
        )
        history = None if times is None else recorder.blank(model, (len(status), len(times)))
        replicas = replicas._replace(case=source.flat_cases(size))
        return cls(course, replicas, Position(status, zeros, left, due, coarseness), history)

    def advance(self, wanted: Array, budget: Array | None = None) -> "Population":
        """Step the `wanted` replicas to their end, or until the loop has taken a `budget` of steps.

        The loop has no derivative in reverse mode.
        """
        rows = self.replicas, self.positions
        given = self.course, rows, self.history, wanted, budget
        if (
            self.course.model.stops and self.course.times is None
        ):  # only `observe` can have one then
            given = jax.tree.map(without_gradient, given)
        (replicas, positions), history = BACKENDS[self.course.backend](
            loop.advance, given, (rows, self.history), len(wanted)
        )
        return Population(
            self.course, replicas._replace(case=self.replicas.case), positions, history
        )

    def read(self) -> Outcome:
        """Each replica's result as it stands. The snapshots that are still to come show its x."""
        course, (_, x, failures, cases), (status, segment, _, due, coarseness) = (
            self.course,
            self.replicas,
            self.positions,
        )
        seen = jax.vmap(course.model.observe, axis_size=len(status))(x, cases)
        again = jax.vmap(course.model.observe_again, axis_size=len(status))(x, cases)
        flags = {"unfinished": status == RUNNING} if course.model.has_cap else {}
        if coarseness is not None:
            flags["coarse clock"] = coarseness > 0
        if due is not None:
            flags["bad clock"] = status == BAD_CLOCK
            is_good = status != BAD_CLOCK
            values, again = jax.tree.map(lambda x: checks.mark(x, is_good), (seen[0], again))
            seen = values, seen[1]
        if self.history is not None:
            due = control.gather(course.segments.snapshot, segment) if due is None else due
            seen = recorder.read(self.history, due, seen, again)
        selected = jax.vmap(course.model.is_selected, axis_size=len(status))(x, cases)
        return outcome(course, seen, failures, selected, flags)

    def reorder(self, places: Array) -> "Population":
        """The replicas at these `places`, which may repeat. Copies have the same future."""
        return Population(
            self.course, *control.gather((self.replicas, self.positions, self.history), places)
        )
