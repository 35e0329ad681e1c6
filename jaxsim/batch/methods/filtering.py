"""The loop over the rows of data: advance the particles, weigh them, and resample them."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import checks
from ..._core.double_word import DoubleWord
from ..._core.pytree import pytree, static
from ..._core.tracing import tracing
from ..._execution import control, explaining
from ..._execution.executables import compiled_per_program
from ..._execution.threads import noted, pool, thread_count
from ..._programs.choice import cost_as_mapped
from ..._programs.failures import BITS
from ..._programs.program import Program
from ...choosing._choice import permutation
from ...choosing._resample import resample
from ...generators._state import State
from ...laws._integers import integers
from ..arguments.options import Options
from ..arguments.snapshots import TABLE, Spacing, padded, size_class
from ..arguments.sweep import Case, with_case
from ..model.model import Replica
from ..running.sizes import has_effects, is_on_one_cpu
from ..stepping.course import Course
from ..stepping.pace import power_of_two
from ..stepping.places import written, zeros
from ..stepping.population import Population
from ..stepping.replicas import Replicas

T = TypeVar("T")
# Threads pay if a particle's steps to a row take more operations than weighing it does. A part
# then has some milliseconds of them, and fills several tiles.
_WEIGHING, _PART, _FEWEST, _MOST_PARTS = 2**11, 2**28, 256, 16
# The rows are padded to at most about so many elements.
_ROOM = 2**16


class Row(NamedTuple):
    """What the filter is given for one row of data."""

    values: list[Any]
    is_missing: Any
    # It resamples if the effective size is at most this.
    least_size: Any
    # The segment of steps that leads to it, which is the empty one if no time has passed.
    segment: Any
    # Whether it is the last row of its time, or None if all of them are.
    ends_time: Any


class AtRow(NamedTuple):
    """What the filter finds at one row."""

    term: Any
    effective_size: Any
    mean: Any
    # The particles that have failed in any way, and the bits of the draws that did.
    failed: Any
    failures: Any


class Ending(NamedTuple):
    """The sum of the finite terms, what was found at every row, and the leaves of the last x."""

    total: Any
    at_rows: AtRow
    particles: list[Any]


class _Weights(NamedTuple):
    """The logarithms, of which the largest is 0, and the sum of the weights."""

    logs: Array
    total: Array

    @classmethod
    def equal(cls, count: int) -> "_Weights":
        real = checks.float_dtype()
        return cls(jnp.zeros(count, real), jnp.asarray(count, real))


class Carry(NamedTuple):
    # This state is for resampling. Each place among the particles has a stream of its own.
    state: State
    # A `Replica` with a first axis, or a list of them while threads share the particles.
    particles: Any
    weights: _Weights
    log_likelihood: DoubleWord


def _mean_dtype(real: np.dtype, values: np.dtype) -> np.dtype:
    return np.promote_types(real, values) if values.kind == "c" else real


def _weighted_sum(shares: Array, values: Array) -> Array:
    """A particle without weight may hold anything, even NaN."""
    dtype = _mean_dtype(shares.dtype, values.dtype)
    values = checks.mark(values.astype(dtype), ~checks.is_marked_integer(values))
    shares = jnp.expand_dims(shares, range(1, values.ndim))
    return jnp.where(shares > 0, shares.astype(dtype) * values, 0).sum(0)


@pytree
class Filter:
    """The segments of the `course` end at the rows."""

    course: Course
    score: Program
    reset: Program | None
    source: Replicas
    particles: int = static()
    method: str = static()

    def types_at_a_row(self) -> AtRow:
        real = checks.float_dtype()
        one, count = jax.ShapeDtypeStruct((), real), jax.ShapeDtypeStruct((), np.int32)
        seen = self.course.model.seen_types[0]
        mean = [jax.ShapeDtypeStruct(x.shape, _mean_dtype(real, x.dtype)) for x in seen]
        return AtRow(one, one, mean, count, BITS)

    def _for_each(self, function: Callable[[list[Array], list[Array]], T], particles: Replica) -> T:
        """`function(x, params)`, with any params that are a particle's own."""

        def one(x: list[Array], case: Case) -> T:
            return function(x, with_case(self.course.model.params, case))

        return jax.vmap(one, axis_size=self.particles)(particles.x, particles.case)

    def seen(self, particles: Replica) -> list[Array]:
        """The leaves of what `observe` gives."""
        observe = jax.vmap(self.course.model.observe, axis_size=self.particles)
        return observe(particles.x, particles.case)[0]

    def _scores(self, particles: Replica, row: Row) -> Array:
        def scores() -> Array:
            found = self._for_each(lambda x, own: self.score(x, row.values, own), particles)
            return jnp.where(row.is_missing, 0, found)

        return control.branch(~row.is_missing, scores, lambda: _Weights.equal(self.particles).logs)

    def _weighed(self, particles: Replica, old: _Weights, row: Row) -> tuple[_Weights, AtRow]:
        """If no particle explains the row, the weights stay as they were."""
        scores, has_weight = self._scores(particles, row), old.logs > -np.inf
        failures = particles.failures
        bits = jnp.uint32(0) if failures is None else jnp.where(has_weight, failures, 0)
        has_failed = has_weight & (~(scores < np.inf) | (bits != 0) | ~self.source.parent.valid)
        logs = jnp.where(has_weight & ~has_failed, old.logs + scores, -np.inf)
        is_explained = (top := logs.max()) > -np.inf
        logs = jnp.where(is_explained, logs - jnp.where(is_explained, top, 0), old.logs)
        weights = jnp.exp(logs)
        total, squares = weights.sum(), jnp.square(weights).sum()
        return _Weights(logs, total), AtRow(
            jnp.where(row.is_missing, 0, top + jnp.log(total / old.total)),
            jnp.where(is_explained, jnp.clip(total * (total / squares), 1, self.particles), 0),
            jax.tree.map(lambda leaf: _weighted_sum(weights / total, leaf), self.seen(particles)),
            control.count_true(has_failed, np.dtype(np.int32)),
            lax.reduce_or(bits, range(bits.ndim)),
        )

    def _resampled(
        self, state: State, particles: Replica, weights: _Weights, is_wanted: Array
    ) -> tuple[Replica, _Weights, Array]:
        """The last array has each particle's parent."""
        old = particles.x, particles.case, weights, jnp.arange(self.particles, dtype=jnp.int32)

        def resampled() -> Any:
            parents = resample(state, jnp.exp(weights.logs), method=self.method, dtype=np.int32)[1]
            x = Population.in_step(self.course, particles).resample(parents).replicas.x
            case, equal = control.gather(particles.case, parents), _Weights.equal(self.particles)
            return control.where_rows(is_wanted, (x, case, equal, parents), old)

        x, case, weights, parents = control.branch(is_wanted, resampled, lambda: old)
        return particles._replace(x=x, case=case), weights, parents

    def start(self, cases: Case | None = None) -> Carry:
        """The `cases` have a row for each particle."""
        size, zero = self.particles, jnp.zeros((), checks.float_dtype())
        first = Population.of_cases(self.course, self.source, size, cases or {})
        weights, total = _Weights.equal(size), DoubleWord(zero, zero)
        return Carry(self.source.after(size), first.replicas, weights, total)

    def to_row(self, old: Carry, row: Row) -> Carry:
        particles = Population.in_step(self.course, old.particles).through(row.segment)
        return old._replace(particles=particles.replicas)

    def at_row(self, old: Carry, row: Row) -> tuple[Carry, AtRow, Array]:
        """For particles that have taken their steps to the `row`. It also gives their parents."""
        weights, found = self._weighed(old.particles, old.weights, row)
        is_due = found.effective_size <= row.least_size
        particles, weights, parents = self._resampled(old.state, old.particles, weights, is_due)
        x, failures = particles.x, jax.tree.map(jnp.zeros_like, particles.failures)
        if self.reset is not None:
            new = self._for_each(self.reset, particles)
            x = new if row.ends_time is None else control.where_rows(row.ends_time, new, x)
        # Later rows get the same uniforms whether or not this one has used any.
        state = old.state.skip(jnp.uint32(self.particles), self.particles)
        total = old.log_likelihood + jnp.where(jnp.isfinite(found.term), found.term, 0)
        new_particles = particles._replace(x=x, failures=failures)
        return Carry(state, new_particles, weights, total), found, parents

    def any_particle(self, last: Carry) -> list[Array]:
        """The x of one of the `last` particles, which must have equal weights."""
        return control.gather(last.particles.x, integers(last.state, 0, self.particles)[1])

    def end(self, last: Carry, found: Any) -> tuple[State, Ending]:
        # Resampling leaves relatives side by side, so the first few would not be a fair sample.
        state, order = permutation(last.state, self.particles)
        particles = control.gather(last.particles.x, order)
        return state, Ending(last.log_likelihood.high, found, particles)


@compiled_per_program()
def _to_row(course: Course, particles: Replica, segment: Array) -> Replica:
    return Population.in_step(course, particles).through(segment).replicas


@compiled_per_program()
def _all_rows(own: Filter, rows: Row, count: Array | None) -> tuple[State, Ending]:
    """With a `count`, only so many of the `rows` are used."""

    def one_row(old: Carry, row: Row) -> tuple[Carry, AtRow]:
        return own.at_row(own.to_row(old, row), row)[:2]

    def into_buffers(number: Array, old: tuple[Carry, AtRow]) -> tuple[Carry, AtRow]:
        new, found = one_row(old[0], control.gather(rows, number))
        return new, written(old[1], found, number)

    if count is None:
        return own.end(*control.scan(one_row, own.start(), rows))
    first = own.start(), zeros(own.types_at_a_row(), len(rows.segment))
    return own.end(*control.fori(count, into_buffers, first))


def _in_parts(carry: Carry, parts: int) -> Carry:
    """With a list of equally many particles. The last are repeated to fill it."""
    size = -(-len(carry.weights.logs) // parts)
    places = (jnp.arange(i * size, (i + 1) * size, dtype=jnp.int32) for i in range(parts))
    return carry._replace(particles=[control.gather(carry.particles, x) for x in places])


def _joined(carry: Carry) -> Carry:
    count = len(carry.weights.logs)
    return carry._replace(
        particles=jax.tree.map(lambda *x: jnp.concat(x)[:count], *carry.particles)
    )


@compiled_per_program("parts")
def _start_in_parts(own: Filter, parts: int) -> Carry:
    return _in_parts(own.start(), parts)


@compiled_per_program()
def _row_in_parts(own: Filter, old: Carry, row: Row) -> tuple[Carry, AtRow]:
    new, found, _ = own.at_row(_joined(old), row)
    return _in_parts(new, len(old.particles)), found


@compiled_per_program()
def _end_of_parts(own: Filter, last: Carry) -> tuple[State, Ending]:
    return own.end(_joined(last), None)


def _on_threads(own: Filter, rows: Row, parts: int, threads: int) -> tuple[State, Ending]:
    """Threads take the `parts` to each row. One program then weighs and resamples them all."""

    def to_row(part: Replica, segment: Array) -> Replica:
        return jax.block_until_ready(_to_row(own.course, part, segment))

    own = jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, own)
    carry, found = _start_in_parts(own, parts), []
    with pool(threads) as submit:
        for number in range(len(rows.segment)):
            row = jax.tree.map(operator.itemgetter(number), rows)
            futures = [submit(to_row, part, row.segment) for part in carry.particles]
            carry, new = _row_in_parts(
                own, carry._replace(particles=[x.result() for x in futures]), row
            )
            found.append(jax.block_until_ready(new))
    state, ending = _end_of_parts(own, carry)
    return state, ending._replace(at_rows=jax.tree.map(lambda *x: np.stack(x), *found))


def run_filter(own: Filter, rows: Row) -> tuple[State, Ending]:
    """Outside jit on a CPU, other counts of rows and steps compile nothing."""
    if not tracing():
        explaining.begin("The model is compiled for this count of particles.")
    if tracing() or not is_on_one_cpu(own, Options()):
        return _all_rows(own, rows, None)
    course, count = own.course, len(rows.segment)
    work = cost_as_mapped(course.model.programs.step).operations * course.mean_segment
    # A program need only know whether there is just one step to each row.
    spacing = Spacing.of(1, None) if course.spacing == Spacing(1, count, False, True) else None
    general = dataclasses.replace(
        course.general(1, False), spacing=spacing, mean_segment=min(course.mean_segment, 2)
    )
    own = dataclasses.replace(own, course=general)
    # The parts do not depend on the number of threads, so nor does any rounding.
    parts = power_of_two(min(work * own.particles // _PART, own.particles // _FEWEST, _MOST_PARTS))
    parts = parts if work >= _WEIGHING and not has_effects(own) else 1
    threads = noted(min(thread_count(), parts))
    if parts > 1 and not explaining.is_under_way():
        return _on_threads(own, rows, parts, threads)
    one = own.types_at_a_row(), [x[0] for x in rows.values]
    row = power_of_two(sum(x.size for x in jax.tree.leaves(one)))
    state, ending = _all_rows(
        own, padded(rows, size_class(count, min(TABLE, _ROOM // row) or 1)), np.int32(count)
    )
    return state, ending._replace(
        at_rows=jax.tree.map(lambda x: np.asarray(x)[:count], ending.at_rows)
    )
