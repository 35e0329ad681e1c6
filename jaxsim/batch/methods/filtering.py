"""The scan over the rows of data: advance the particles, weigh them, and resample them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import checks, limbs
from ..._core.double_word import DoubleWord
from ..._core.pytree import pytree, static
from ..._execution import control
from ..._execution.executables import compiled_per_program
from ..._programs.program import Program
from ...choosing._choice import permutation
from ...choosing._resample import resample
from ...generators._state import State
from ..model.model import Replica
from ..stepping.course import Course
from ..stepping.population import Population
from ..stepping.replicas import Replicas
from ..stepping.scan import run_segment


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


class _Carry(NamedTuple):
    # This state is for resampling. Each place among the particles has a stream of its own.
    state: State
    particles: Replica
    weights: _Weights
    log_likelihood: DoubleWord


def _weighted_sum(shares: Array, values: Array) -> Array:
    """A particle without weight may hold anything, even NaN."""
    dtype = (
        np.promote_types(shares.dtype, values.dtype) if values.dtype.kind == "c" else shares.dtype
    )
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
    rows: Row
    particles: int = static()
    method: str = static()

    def _scores(self, x: list[Array], row: Row) -> Array:
        def scores() -> Array:
            each = jax.vmap(self.score, (0, None, None), axis_size=self.particles)
            return jnp.where(row.is_missing, 0, each(x, row.values, self.course.model.params))

        return control.branch(~row.is_missing, scores, lambda: _Weights.equal(self.particles).logs)

    def _weighed(self, particles: Replica, old: _Weights, row: Row) -> tuple[_Weights, AtRow]:
        """If no particle explains the row, the weights stay as they were."""
        x, failures = particles.x, particles.failures
        scores, has_weight = self._scores(x, row), old.logs > -np.inf
        bits = jnp.uint32(0) if failures is None else jnp.where(has_weight, failures, 0)
        has_failed = has_weight & (~(scores < np.inf) | (bits != 0) | ~self.source.parent.valid)
        logs = jnp.where(has_weight & ~has_failed, old.logs + scores, -np.inf)
        is_explained = (top := logs.max()) > -np.inf
        logs = jnp.where(is_explained, logs - jnp.where(is_explained, top, 0), old.logs)
        weights = jnp.exp(logs)
        total, squares = weights.sum(), jnp.square(weights).sum()
        seen = jax.vmap(self.course.model.observe, axis_size=self.particles)(x, {})[0]
        return _Weights(logs, total), AtRow(
            jnp.where(row.is_missing, 0, top + jnp.log(total / old.total)),
            jnp.where(is_explained, jnp.clip(total * (total / squares), 1, self.particles), 0),
            jax.tree.map(lambda leaf: _weighted_sum(weights / total, leaf), seen),
            control.count_true(has_failed, np.dtype(np.int32)),
            lax.reduce_or(bits, range(bits.ndim)),
        )

    def _resampled(
        self, state: State, x: list[Array], weights: _Weights, is_wanted: Array
    ) -> tuple[list[Array], _Weights]:
        """Only x is copied. Each place keeps its own state, so copies have independent futures."""

        def resampled() -> tuple[list[Array], _Weights]:
            parents = resample(state, jnp.exp(weights.logs), method=self.method, dtype=np.int32)[1]
            new = control.gather(x, parents), _Weights.equal(self.particles)
            return control.where_rows(is_wanted, new, (x, weights))

        return control.branch(is_wanted, resampled, lambda: (x, weights))

    def at_row(self, old: _Carry, row: Row) -> tuple[_Carry, AtRow]:
        size = self.particles
        particles = run_segment(self.course, row.segment, old.particles)
        weights, found = self._weighed(particles, old.weights, row)
        is_due = found.effective_size <= row.least_size
        x, weights = self._resampled(old.state, particles.x, weights, is_due)
        if self.reset is not None:
            new = jax.vmap(self.reset, (0, None), axis_size=size)(x, self.course.model.params)
            x = new if row.ends_time is None else control.where_rows(row.ends_time, new, x)
        failures = jax.tree.map(jnp.zeros_like, particles.failures)
        # Later rows get the same uniforms whether or not this one has used any.
        state = old.state.skip(jnp.uint32(size), size)
        total = old.log_likelihood + jnp.where(jnp.isfinite(found.term), found.term, 0)
        return _Carry(state, particles._replace(x=x, failures=failures), weights, total), found


@compiled_per_program()
def run_filter(own: Filter) -> tuple[State, Ending]:
    size, zero = own.particles, jnp.zeros((), checks.float_dtype())
    population = Population.start(own.course, own.source, limbs.constant(0), size, jnp.int32(size))
    first = _Carry(
        own.source.after(size), population.replicas, _Weights.equal(size), DoubleWord(zero, zero)
    )
    last, found = control.scan(own.at_row, first, own.rows)
    # Resampling leaves relatives side by side, so the first few would not be a fair sample.
    state, order = permutation(last.state, size)
    particles = control.gather(last.particles.x, order)
    return state, Ending(last.log_likelihood.high, found, particles)
