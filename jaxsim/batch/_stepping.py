"""The kernel of `simulate`: a chunk of a model's replicas, at once or in slices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._execution import control, plan
from ..generators._state import State
from ._lanes import Runs, run_in_lanes, run_together, where_rows
from ._methods import Replicas
from ._model import Model
from ._snapshots import Legs


class Rows(NamedTuple):
    """Each replica is on a `leg` of its run, and its `history` has the snapshots before it."""

    runs: Runs
    leg: Array
    history: Any


@pytree
class Stepping:
    """`times` is None without snapshots. A model that stops runs in `lanes`, if they are given."""

    model: Model
    replicas: Replicas
    times: Any
    legs: Legs
    steps: int = static()
    lanes: int | None = static()
    unroll: int = static()
    # The steps between snapshots, if they are evenly spaced from the start.
    gap: int | None = static()

    def __call__(self, first: Limbs, size: int) -> Any:
        if self.model.until is None:
            return self.replicas.map(self._whole, first, size)
        return self.finish(self.advance(self.start(first, size), jnp.ones(size, bool), None))

    def _blank_history(self, x: list[Array]) -> Any:
        if self.times is None:
            return None
        count, shapes = len(self.times), jax.eval_shape(self.model.look, x)
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)

    def _whole(self, state: State) -> Any:
        """One replica of a fixed number of steps, in a loop that has a derivative."""
        model, times = self.model, self.times
        state, x = model.begin(state)

        def stretch(at: Any, count: int) -> tuple[Any, Any]:
            at = control.repeat(count, lambda at: model.move(*at), at, self.unroll)
            return at, model.look(at[1])

        if times is None:
            return stretch((state, x), self.steps)[1]
        if gap := self.gap:
            _, later = control.scan(
                lambda at, _: stretch(at, gap), (state, x), length=self.steps // gap
            )
            if len(times) == self.steps // gap:
                return later
            return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), model.look(x), later)

        def noted(time: Array, x: list[Array], taken: Array, history: Any) -> tuple[Array, Any]:
            def note() -> Any:  # if it comes early, it is overwritten
                return jax.tree.map(lambda all, new: all.at[taken].set(new), history, model.look(x))

            due = time == times[taken]
            return taken + due.astype(jnp.int32), control.shortcut(due, note, lambda: history)

        def step(carry: Any) -> Any:
            time, state, x, *record = carry
            state, x = model.move(state, x)
            return time + 1, state, x, *noted(time + 1, x, *record)

        zero = jnp.zeros((), times.dtype)
        start = (zero, state, x, *noted(zero, x, jnp.int32(0), self._blank_history(x)))
        return control.repeat(self.steps, step, start)[-1]

    def start(self, first: Limbs, size: int) -> Rows:
        def one(state: State) -> Rows:
            state, x = self.model.begin(state)
            left = jnp.where(self.model.is_over(x), -1, self.legs.length[0])
            return Rows(Runs(state, x, left), jnp.int32(0), self._blank_history(x))

        return self.replicas.map(one, first, size)

    def _going(self, rows: Rows) -> Array:
        return (rows.runs.left >= 0) & (rows.leg < len(self.legs.length) - 1)

    def _look(self, runs: Runs) -> Any:
        return jax.vmap(self.model.look, axis_size=len(runs.left))(runs.x)

    def _move(self, at: Any, count: int | Array) -> Any:
        return control.repeat(count, lambda at: jax.vmap(self.model.move)(*at), at, self.unroll)

    def _run(self, runs: Runs, chosen: Array, turns: Array | None) -> tuple[Runs, Array]:
        if self.model.until is not None:
            given = self.model, runs, chosen, turns, self.unroll
            return run_together(*given) if self.lanes is None else run_in_lanes(*given, self.lanes)
        assert turns is not None
        count = jnp.minimum(turns, runs.left[0])  # all stand at one time
        at = runs[:2]
        if burst := plan.current().burst:
            at = control.repeat(count // burst, lambda at: self._move(at, burst), at)
        state, x = self._move(at, count % burst if burst else count)
        return Runs(state, x, runs.left - count), turns - count

    def advance(self, rows: Rows, wanted: Array, turns: Array | None) -> Rows:
        def next_leg(carry: tuple[Rows, Any]) -> tuple[Rows, Any]:
            """For the replicas that are furthest behind."""
            (runs, leg, history), turns = carry
            going = wanted & self._going(carry[0])
            current = jnp.where(going, leg, len(self.legs.length) - 1).min()
            chosen = going & (leg == current)
            runs, rest = self._run(runs, chosen, turns)

            def note(all: Array, new: Array) -> Array:
                """A snapshot is overwritten until its time has come."""
                number = self.legs.snapshot[current]
                old = lax.dynamic_index_in_dim(all, number, 1, keepdims=False)
                new = where_rows(chosen & (number < all.shape[1]), new, old)
                return lax.dynamic_update_index_in_dim(all, new, number, 1)

            if history is not None:
                history = jax.tree.map(note, history, self._look(runs))
            arrived = chosen & (runs.left == 0)
            runs = runs._replace(left=jnp.where(arrived, self.legs.length[current + 1], runs.left))
            return Rows(runs, leg + arrived.astype(jnp.int32), history), (
                None if turns is None else rest
            )

        def unfinished(carry: tuple[Rows, Any]) -> Array:
            going = (wanted & self._going(carry[0])).any()
            return going if turns is None else going & (carry[1] > 0)

        return control.while_loop(unfinished, next_leg, (rows, turns))[0]

    def left(self, rows: Rows) -> Array:
        steps = rows.runs.left.astype(jnp.float32) + self.legs.later[rows.leg]
        return jnp.where(self._going(rows), (steps + 1) / float(self.steps + 1), 0)

    def finish(self, rows: Rows) -> Any:
        values = self._look(rows.runs)
        if self.times is not None:
            # A replica that is over holds its last value.
            number = jnp.arange(len(self.times), dtype=jnp.int32)
            held = number[None] >= self.legs.snapshot[rows.leg][:, None]

            def fill(all: Array, last: Array) -> Array:
                return jnp.where(
                    held.reshape(held.shape + (1,) * (last.ndim - 1)), last[:, None], all
                )

            values = jax.tree.map(fill, rows.history, values)
        return values if self.model.until is None else (values, rows.runs.left >= 0)
