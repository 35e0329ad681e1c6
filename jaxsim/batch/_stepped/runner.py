"""The runner of `simulate`: a chunk of a model's replicas, at once or in slices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core import checks
from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._execution import control
from ..._execution.control import where_rows
from ..._programs.failures import either
from ...generators._state import State
from .._derivatives import without_gradient
from .._replicas import Replicas
from .._statistics.statistic import Outcome
from .._sweep import Case
from . import clock
from .fixed import Grid, blank_history, run_fixed
from .model import Model, Replica
from .pace import block_for, longest_burst
from .slots import Batch, Stepper, step_batch
from .snapshots import Segments


class Paused(NamedTuple):
    """Replicas under way. Checkpoints hold the leaves in this order."""

    state: State
    x: list[Array]
    # The steps left in the replica's segment. It is negative once the replica has ended.
    left: Array
    segment: Array
    # What `Model.observe` gave at the snapshots so far, or None without snapshots.
    history: Any
    # With a clock, the number of the next snapshot.
    due: Array | None
    failures: Array | None
    # With a float clock, its `clock.coarseness_after`.
    coarseness: Array | None


@pytree
class Stepping:
    """`times` are the snapshots' steps, their times on the model's clock, or None.

    With None for `slots`, all replicas step side by side.
    """

    model: Model
    replicas: Replicas
    times: Any
    segments: Segments
    steps: int = static()
    # Only a model that cannot stop early has a grid.
    grid: Grid | None = static()
    slots: int | None = static()
    unroll: int = static()

    @property
    def _has_clock(self) -> bool:
        return self.model.programs.clock is not None

    def __call__(self, first: Limbs, size: int, count: Array) -> Outcome:
        if (grid := self.grid) is None:
            wanted = jnp.arange(size, dtype=jnp.int32) < count
            paused = self.advance(self.start(first, size, count), wanted, None)
            # The padding has not moved, and observing its x might give a NaN gradient.
            x = where_rows(wanted, paused.x, [leaf[:1] for leaf in paused.x])
            return self.finish(paused._replace(x=x))

        cases = 1 if self.replicas.cases is None else self.replicas.cases.length
        block = block_for(self.model, size * cases, self.steps)

        def one(state: State, case: Case) -> Outcome:
            replica = self.model.start(state, case)
            found = run_fixed(self.model, replica, self.times, grid, self.unroll, block)
            return self._outcome(*found)

        return self.replicas.map(one, first, size, count)

    def _outcome(self, seen: Any, failures: Array | None, flags: Any = None) -> Outcome:
        values, in_observe = seen
        if in_observe is not None and self.times is not None:
            in_observe = jnp.bitwise_or.reduce(in_observe, axis=-1)
        return Outcome(values, flags, either(failures, in_observe))

    def _unflat(self, flat: Paused) -> Paused:
        """In a sweep, the cases become the second axis."""
        if (cases := self.replicas.cases) is None:
            return flat
        size = len(flat.left) // cases.length
        return jax.tree.map(lambda x: x.reshape(size, cases.length, *x.shape[1:]), flat)

    def _flat(self, paused: Paused) -> tuple[Paused, Case]:
        if self.replicas.cases is None:
            return paused, {}
        flat = jax.tree.map(lambda x: lax.collapse(x, 0, 2), paused)
        return flat, self.replicas.flat_cases(len(paused.left))

    def start(self, first: Limbs, size: int, count: Array) -> Paused:
        def one(state: State, case: Case) -> Paused:
            state, x, failures, _ = replica = self.model.start(state, case)
            left = jnp.where(self.model.until(x, case), clock.ENDED, self.segments.length[0])
            history, due = None, None
            if self.times is not None:
                history = blank_history(self.model, replica, len(self.times))
            if self._has_clock:
                history, due = (
                    clock.History(history, jnp.zeros(len(self.times), bool)),
                    jnp.int32(0),
                )
                left = jnp.where(self.model.clock(x) <= self.times[0], left, clock.BAD_CLOCK)
            coarseness = jnp.uint32(0) if self.model.has_float_clock else None
            return Paused(state, x, left, jnp.int32(0), history, due, failures, coarseness)

        return self._unflat(self.replicas.map_flat(one, first, size, count))

    def _going(self, paused: Paused) -> Array:
        return (paused.left >= 0) & (paused.segment < len(self.segments.length) - 1)

    def _observe(self, x: list[Array], cases: Case, size: int) -> Any:
        return jax.vmap(self.model.observe, axis_size=size)(x, cases)

    def _record(self, history: Any, replicas: Replica, chosen: Array, segment: Array) -> Any:
        """Write the snapshot that `segment` leads to. It is overwritten until its time has come."""
        number, last = self.segments.snapshot[segment], len(self.times) - 1
        chosen, number = chosen & (number <= last), jnp.minimum(number, last)

        def write(all: Array, new: Array) -> Array:
            old = lax.dynamic_index_in_dim(all, number, 1, keepdims=False)
            return control.update_index(all, where_rows(chosen, new, old), number, 1)

        return jax.tree.map(write, history, self._observe(replicas.x, replicas.case, len(chosen)))

    def advance(self, paused: Paused, wanted: Array, budget: Array | None) -> Paused:
        paused, cases = self._flat(paused)
        wanted, model = jnp.repeat(wanted, len(paused.left) // len(wanted)), self.model
        block = block_for(model, len(wanted), self.steps // (len(self.segments.length) - 1))
        burst = longest_burst(model, min(self.slots or len(wanted), len(wanted)))
        if model.stops and self.times is None:
            # Only `observe` may be differentiated, and reverse mode cannot go through the loop.
            model, cases = jax.tree.map(without_gradient, (model, cases))

        def working(carry: tuple[Paused, Any]) -> Array:
            going = (wanted & self._going(carry[0])).any()
            return going if budget is None else going & (carry[1] > 0)

        def next_segment(carry: tuple[Paused, Any]) -> tuple[Paused, Any]:
            """Step the replicas that are furthest behind to the end of their segment."""
            old, budget = carry
            going = wanted & self._going(old)
            current = jnp.where(going, old.segment, len(self.segments.length) - 2).min()
            chosen = going & (old.segment == current)
            times, history = (self.times, old.history) if self._has_clock else (None, None)
            stepper = Stepper(model, self.segments.end[current], self.unroll, block, burst, times)
            replicas = Replica(old.state, old.x, old.failures, cases)
            batch = Batch(replicas, old.left, old.due, old.coarseness)
            batch, history, budget = step_batch(stepper, batch, history, chosen, budget, self.slots)
            if self.times is not None and not self._has_clock:
                history = self._record(old.history, batch.replicas, chosen, current)
            (state, x, failures, _), arrived = batch.replicas, chosen & (batch.left == 0)
            left = jnp.where(arrived, self.segments.length[current + 1], batch.left)
            segment = old.segment + arrived.astype(jnp.int32)
            rest = batch.due, failures, batch.coarseness
            return Paused(state, x, left, segment, history, *rest), budget

        return self._unflat(control.while_loop(working, next_segment, (paused, budget))[0])

    def remaining(self, paused: Paused) -> Array:
        flat, _ = self._flat(paused)
        steps = flat.left.astype(jnp.float32) + self.segments.steps_after[flat.segment]
        share = (steps + 1) / float(self.steps + 1)
        if self._has_clock:
            now = jax.vmap(self.model.clock, axis_size=len(share))(flat.x).astype(jnp.float32)
            first, last = (self.times[i].astype(jnp.float32) for i in (0, -1))
            by_clock = jnp.nan_to_num((last - now) / (last - jnp.minimum(first, 0)))
            share = jnp.minimum(share, jnp.maximum(by_clock, 1e-6))
        return jnp.where(self._going(flat), share, 0).reshape(len(paused.left), -1).mean(1)

    def finish(self, paused: Paused) -> Outcome:
        paused, cases = self._flat(paused)
        seen = self._observe(paused.x, cases, len(paused.left))
        flags = {"unfinished": paused.left >= 0} if self.model.stops else {}
        if paused.coarseness is not None:
            flags["coarse clock"] = paused.coarseness.astype(jnp.int32) > 0
        if self.times is not None:
            history, due = paused.history, paused.due
            if due is None:
                due = self.segments.snapshot[paused.segment]
            else:
                history, bad = clock.filled(history), paused.left == clock.BAD_CLOCK
                seen = jax.tree.map(lambda x: checks.mark(x, ~bad), seen[0]), seen[1]
                flags["bad clock"] = bad
            # A replica that has ended holds its last value.
            held = jnp.arange(len(self.times), dtype=jnp.int32)[None] >= due[:, None]
            seen = where_rows(held, jax.tree.map(lambda x: x[:, None], seen), history)
        return self.replicas.by_case(self._outcome(seen, paused.failures, flags))
