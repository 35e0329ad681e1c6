"""The runner of `simulate`: a chunk of a model's replicas, at once or in slices."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ..._core.limbs import Limbs
from ..._core.pytree import pytree
from ..._programs.backends import XLA
from ..._programs.failures import BITS
from ...generators._state import State
from ..model.model import Replica
from ..statistics.statistic import Outcome
from .course import RUNNING, Course, Position
from .population import Population, outcome
from .recorder import History
from .replicas import Replicas
from .scan import run_to_end


class Paused(NamedTuple):
    """A population as checkpoints hold it, with the leaves in this order.

    In a sweep, the cases are the second axis.
    """

    state: State
    x: list[Array]
    # The steps left in the segment, or else minus the status of a replica that is not running.
    left_or_status: Array
    segment: Array
    history: History | None
    due: Array | None
    failures: Array | None
    # As a uint32.
    coarseness: Array | None


@pytree
class Stepping:
    course: Course
    replicas: Replicas

    def __call__(self, first: Limbs, size: int, count: Array) -> Outcome:
        course, model = self.course, self.course.model
        if course.grid is None:
            population = Population.start(self.course, self.replicas, first, size, count)
            wanted = self._for_cases(jnp.arange(size, dtype=jnp.int32) < count)
            population = population.advance(wanted)
            if model.programs.observe.code.differentiable and course.backend == XLA:
                # The padding has not moved, and observing its x might give a NaN gradient.
                places = jnp.arange(len(wanted), dtype=jnp.int32)
                population = population.reorder(
                    jnp.where(wanted, places, places % self.replicas.case_count)
                )
            return self.replicas.by_case(population.read())

        axis = () if course.times is None else course.times.shape
        seen = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(axis + x.shape, x.dtype), model.seen_types
        )
        one = Partial(functools.partial(run_to_end, size * self.replicas.case_count), course)
        example = seen, BITS if model.causes else None, model.where and model.where.example
        return outcome(course, *self.replicas.run(one, example, first, size, count))

    def flat(self, first: Limbs, size: int, count: Array) -> tuple[list[Array], Outcome]:
        """The last x and the outcome, on one axis of replicas and cases."""
        population = Population.start(self.course, self.replicas, first, size, count)
        population = population.advance(self._for_cases(jnp.arange(size, dtype=jnp.int32) < count))
        return population.replicas.x, population.read()

    def _for_cases(self, mask: Array) -> Array:
        return jnp.repeat(mask, self.replicas.case_count)

    def _paused(self, population: Population) -> Paused:
        (state, x, failures, _), (status, segment, left, due, score) = (
            population.replicas,
            population.positions,
        )
        left, score = (
            jnp.where(status == RUNNING, left, -status),
            None if score is None else score.astype(jnp.uint32),
        )
        paused = Paused(state, x, left, segment, population.history, due, failures, score)
        if self.replicas.cases is None:
            return paused
        return jax.tree.map(
            lambda x: x.reshape(
                len(x) // self.replicas.case_count, self.replicas.case_count, *x.shape[1:]
            ),
            paused,
        )

    def _resumed(self, paused: Paused) -> Population:
        cases = self.replicas.flat_cases(len(paused.segment))
        if self.replicas.cases is not None:
            paused = jax.tree.map(lambda x: lax.collapse(x, 0, 2), paused)
        state, x, left, segment, history, due, failures, score = paused
        score = None if score is None else score.astype(jnp.int32)
        positions = Position(jnp.maximum(-left, RUNNING), segment, jnp.maximum(left, 0), due, score)
        return Population(self.course, Replica(state, x, failures, cases), positions, history)

    def start(self, first: Limbs, size: int, count: Array) -> Paused:
        return self._paused(Population.start(self.course, self.replicas, first, size, count))

    def advance(self, paused: Paused, wanted: Array, budget: Array) -> Paused:
        return self._paused(self._resumed(paused).advance(self._for_cases(wanted), budget))

    def remaining(self, paused: Paused) -> Array:
        course, population = self.course, self._resumed(paused)
        position = population.positions
        steps = position.left.astype(jnp.float32) + course.segments.steps_after[position.segment]
        share = (steps + 1) / float(course.steps + 1)
        if course.model.programs.clock is not None:
            _, x, _, cases = population.replicas
            now = jax.vmap(course.model.clock, axis_size=len(share))(x, cases)
            first, last = (course.snapshots[i].astype(jnp.float32) for i in (0, -1))
            by_clock = jnp.nan_to_num(
                (last - now.astype(jnp.float32)) / (last - jnp.minimum(first, 0))
            )
            share = jnp.minimum(share, jnp.maximum(by_clock, 1e-6))
        return (
            jnp.where(course.goes_on(position), share, 0)
            .reshape(-1, self.replicas.case_count)
            .mean(1)
        )

    def finish(self, paused: Paused) -> Outcome:
        return self.replicas.by_case(self._resumed(paused).read())
