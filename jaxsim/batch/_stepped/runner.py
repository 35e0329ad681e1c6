"""The runner of `simulate`: a chunk of a model's replicas, at once or in slices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._execution import control
from ..._execution.control import where_rows
from ..._programs.failures import either
from ...generators._state import State
from .._job import Outcome
from .._replicas import Replicas
from .fixed import Grid, blank_history, run_fixed
from .model import Model, Replica
from .slots import Batch, step_batch
from .snapshots import Segments


class Rows(NamedTuple):
    """Replicas under way. Checkpoints hold the leaves in this order."""

    state: State
    x: list[Array]
    # The steps left in the replica's segment, or -1 once `until` has held.
    left: Array
    segment: Array
    # What `Model.observe` gave at the snapshots so far, or None without snapshots.
    history: Any
    failures: Array | None


@pytree
class Stepping:
    """`times` is None without snapshots. With None for `slots`, all replicas step side by side."""

    model: Model
    replicas: Replicas
    times: Any
    segments: Segments
    steps: int = static()
    # Only a model without `until` has a grid.
    grid: Grid | None = static()
    slots: int | None = static()
    unroll: int = static()

    def __call__(self, first: Limbs, size: int, count: Array) -> Outcome:
        if (grid := self.grid) is None:
            wanted = jnp.arange(size, dtype=jnp.int32) < count
            return self.finish(self.advance(self.start(first, size, count), wanted, None))
        seen, failures = self.replicas.map(
            lambda state: run_fixed(self.model, state, self.times, grid, self.unroll),
            first,
            size,
            count,
        )
        return self._outcome(seen, None, failures)

    def _outcome(self, seen: Any, unfinished: Array | None, failures: Array | None) -> Outcome:
        values, in_observe = seen
        if in_observe is not None and self.times is not None:
            in_observe = jnp.bitwise_or.reduce(in_observe, axis=1)
        return Outcome(values, unfinished, either(failures, in_observe))

    def start(self, first: Limbs, size: int, count: Array) -> Rows:
        def one(state: State) -> Rows:
            state, x, failures = self.model.start(state)
            left = jnp.where(self.model.until(x), -1, self.segments.length[0])
            history = None if self.times is None else blank_history(self.model, x, len(self.times))
            return Rows(state, x, left, jnp.int32(0), history, failures)

        return self.replicas.map(one, first, size, count)

    def _going(self, rows: Rows) -> Array:
        return (rows.left >= 0) & (rows.segment < len(self.segments.length) - 1)

    def _observe(self, x: list[Array], size: int) -> Any:
        return jax.vmap(self.model.observe, axis_size=size)(x)

    def _record(self, history: Any, x: list[Array], chosen: Array, segment: Array) -> Any:
        """Write the snapshot that `segment` leads to. It is overwritten until its time has come."""
        number, last = self.segments.snapshot[segment], len(self.times) - 1
        chosen, number = chosen & (number <= last), jnp.minimum(number, last)

        def write(all: Array, new: Array) -> Array:
            old = lax.dynamic_index_in_dim(all, number, 1, keepdims=False)
            return lax.dynamic_update_index_in_dim(all, where_rows(chosen, new, old), number, 1)

        return jax.tree.map(write, history, self._observe(x, len(chosen)))

    def advance(self, rows: Rows, wanted: Array, budget: Array | None) -> Rows:
        def working(carry: tuple[Rows, Any]) -> Array:
            going = (wanted & self._going(carry[0])).any()
            return going if budget is None else going & (carry[1] > 0)

        def next_segment(carry: tuple[Rows, Any]) -> tuple[Rows, Any]:
            """Step the replicas that are furthest behind to the end of their segment."""
            rows, budget = carry
            going = wanted & self._going(rows)
            current = jnp.where(going, rows.segment, len(self.segments.length) - 2).min()
            chosen = going & (rows.segment == current)
            batch = Batch(Replica(rows.state, rows.x, rows.failures), rows.left)
            batch, budget = step_batch(self.model, batch, chosen, budget, self.slots, self.unroll)
            (state, x, failures), arrived = batch.replicas, chosen & (batch.left == 0)
            left = jnp.where(arrived, self.segments.length[current + 1], batch.left)
            history = rows.history and self._record(rows.history, x, chosen, current)
            segment = rows.segment + arrived.astype(jnp.int32)
            return Rows(state, x, left, segment, history, failures), budget

        return control.while_loop(working, next_segment, (rows, budget))[0]

    def remaining(self, rows: Rows) -> Array:
        steps = rows.left.astype(jnp.float32) + self.segments.steps_after[rows.segment]
        return jnp.where(self._going(rows), (steps + 1) / float(self.steps + 1), 0)

    def finish(self, rows: Rows) -> Outcome:
        seen = self._observe(rows.x, len(rows.left))
        if self.times is not None:
            # A replica that has ended holds its last value.
            number = jnp.arange(len(self.times), dtype=jnp.int32)
            held = number[None] >= self.segments.snapshot[rows.segment][:, None]
            seen = where_rows(held, jax.tree.map(lambda x: x[:, None], seen), rows.history)
        return self._outcome(seen, rows.left >= 0 if self.model.stops else None, rows.failures)
