"""The runner of `simulate`: a chunk of a model's replicas, at once or in slices."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..._core.limbs import Limbs
from ..._core.pytree import pytree
from ..._programs.backends import XLA
from ..._programs.failures import BITS
from ...generators._state import State
from ..model.model import Replica
from ..statistics.chunk import Outcome
from . import recorder
from .course import RUNNING, Course, Position
from .places import LANES, Buffers, Places, zeros
from .population import Population, with_seen
from .recorder import History
from .replicas import Replicas
from .scan import run_into_buffers, run_to_end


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
class ModelRunner:
    course: Course
    replicas: Replicas

    def __call__(self, first: Limbs, size: int, count: Array) -> Outcome:
        course, model, source = self.course, self.course.model, self.replicas
        bits, selected = BITS if model.causes else None, model.where and model.where.example
        if isinstance(source, Places):
            out = zeros(Outcome(None, None, bits, None, selected, x=model.x_types), size)
            out = out._replace(values=zeros(model.seen_types[0], source.buffers.room))
            found = source.fold(Partial(run_into_buffers, course), out, first, count)
        elif course.spacing is None:
            found = source.by_case(self._at_end(first, size, count).read(source))
        else:
            axis = () if course.times is None else course.times.shape
            seen = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(axis + x.shape, x.dtype), model.seen_types
            )
            one = Partial(functools.partial(run_to_end, size * source.case_count), course)
            seen, bits, selected = source.run(one, (seen, bits, selected), first, size, count)
            found = with_seen(Outcome(None, None, bits, None, selected), seen, bool(axis), jnp)
        return found._replace(starting_rows=source.starting_rows(first, size, count))

    def _at_end(self, first: Limbs, size: int, count: Array) -> Population:
        course, cases = self.course, self.replicas.case_count
        wanted = jnp.repeat(jnp.arange(size, dtype=jnp.int32) < count, cases)
        population = Population.start(course, self.replicas, first, size, count).advance(wanted)
        if not (course.model.programs.observe.code.differentiable and course.backend == XLA):
            return population
        # The padding has not moved, and observing its x might give a NaN gradient.
        places = jnp.arange(len(wanted), dtype=jnp.int32)
        return population.resample(jnp.where(wanted, places, places % cases))

    def flat(self, first: Limbs, size: int, count: Array) -> tuple[list[Array], Outcome]:
        """The last x and the outcome, on one axis of replicas and cases."""
        population = self._at_end(first, size, count)
        return population.replicas.x, population.read(self.replicas)

    def _paused(self, population: Population) -> Paused:
        state, x, failures, _ = population.replicas
        status, segment, left, due, score = population.positions
        left, score = jnp.where(status == RUNNING, left, -status), jax.tree.map(jnp.uint32, score)
        is_general = isinstance(self.replicas, Places)
        history = population.history if is_general else population.by_replica(len(left))
        paused, cases = (
            Paused(state, x, left, segment, history, due, failures, score),
            self.replicas.cases,
        )
        if cases is None:
            return paused
        return jax.tree.map(
            lambda x: x.reshape(len(x) // cases.length, cases.length, *x.shape[1:]), paused
        )

    def _resumed(self, paused: Paused) -> Population:
        cases = self.replicas.flat_cases(len(paused.segment))
        if self.replicas.cases is not None:
            paused = jax.tree.map(lambda x: lax.collapse(x, 0, 2), paused)
        state, x, left, segment, history, due, failures, score = paused
        if not isinstance(self.replicas, Places):
            history = jax.tree.map(lambda x: lax.collapse(x, 0, 2), history)
        score = jax.tree.map(jnp.int32, score)
        positions = Position(jnp.maximum(-left, RUNNING), segment, jnp.maximum(left, 0), due, score)
        return Population(self.course, Replica(state, x, failures, cases), positions, history)

    @property
    def blank(self) -> Paused:
        """For a general program, NumPy's zeros in the shapes that `start` gives."""
        model, (capacity, _, room) = self.course.model, cast(Places, self.replicas).buffers
        count, bits = jax.ShapeDtypeStruct((), np.int32), BITS if model.causes else None
        own = count if model.programs.clock else None, bits, BITS if model.has_float_clock else None
        one = Paused(model.programs.start.example[0], model.x_types, count, count, None, *own)  # type: ignore[arg-type]
        history = recorder.blank(model, (room,), np) if self.course.times is not None else None
        return zeros(one, capacity, np)._replace(history=history)

    def start(self, first: Limbs, size: int, count: Array) -> Paused:
        return self._paused(Population.start(self.course, self.replicas, first, size, count))

    def advance(self, paused: Paused, wanted: Array, budget: Array) -> Paused:
        wanted = jnp.repeat(wanted, self.replicas.case_count)
        return self._paused(self._resumed(paused).advance(wanted, budget))

    def remaining(self, paused: Paused) -> Array:
        course, population = self.course, self._resumed(paused)
        position, (length, _, steps_after, _) = population.positions, course.segments
        steps = position.left.astype(jnp.float32) + steps_after[position.segment]
        share = (steps + 1) / (length[0].astype(jnp.float32) + steps_after[0] + 1)
        if course.model.programs.clock is not None:
            _, x, _, cases = population.replicas
            now = jax.vmap(course.model.clock, axis_size=len(share))(x, cases).astype(jnp.float32)
            first, last = (course.snapshots[i].astype(jnp.float32) for i in (0, -1))
            by_clock = jnp.nan_to_num((last - now) / (last - jnp.minimum(first, 0)))
            share = jnp.minimum(share, jnp.maximum(by_clock, 1e-6))
        share = jnp.where(course.goes_on(position), share, 0)
        return share.reshape(-1, self.replicas.case_count).mean(1)

    def finish(self, paused: Paused, first: Limbs, count: Array) -> Any:
        """A general program leaves the history where it is, and gives only the `Ending`."""
        population, source = self._resumed(paused), self.replicas
        rows = source.starting_rows(first, len(paused.segment), count)
        if not isinstance(source, Places):
            return source.by_case(population.read(source))._replace(starting_rows=rows)
        ending = population.ending(source, count)
        return ending._replace(outcome=ending.outcome._replace(starting_rows=rows))

    @property
    def results(self) -> tuple[int, int | None]:
        """The elements of one result, and the number of snapshots if there are any."""
        times = self.course.times
        elements = sum(x.size for x in self.course.model.seen_types[0])
        return elements, None if times is None else len(times)

    def general(self, buffers: Buffers, pauses: bool) -> "ModelRunner":
        course = self.course.general(buffers.width, pauses and buffers.width < LANES)
        # Replicas that keep in step need only the segments, so snapshots or none are all one.
        return ModelRunner(
            course if pauses else dataclasses.replace(course, times=None), self.replicas
        )
