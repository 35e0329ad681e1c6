"""One replica of a fixed number of steps, in scans, so that it has a derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._execution import control
from ...generators._state import State
from .model import Model, Replica


class Grid(NamedTuple):
    """Every snapshot is at one of the first `length` multiples of `spacing`, or at step 0."""

    spacing: int
    length: int
    # Whether there is one at each of those multiples.
    is_full: bool

    @classmethod
    def of(cls, steps: int, times: np.ndarray | None) -> "Grid":
        if times is None:
            return cls(steps, 1, True)
        spacing = max(int(np.gcd.reduce(times)), 1)
        return cls(spacing, steps // spacing, int(np.count_nonzero(times)) == steps // spacing)


def blank_history(model: Model, x: list[Array], count: int) -> Any:
    """Room for `count` snapshots."""
    shapes = jax.eval_shape(model.observe, x)
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def run_fixed(model: Model, state: State, times: Any, grid: Grid, unroll: int) -> tuple[Any, Any]:
    """What `model.observe` gives at the end or at `times`, and the failures of the steps."""

    def advance(replica: Replica) -> Replica:
        return control.repeat(grid.spacing, model.step, replica, unroll)

    def record(x: list[Array], time: Array, taken: Array, history: Any) -> tuple[Any, ...]:
        def write() -> Any:  # a snapshot that is written too early is overwritten
            return jax.tree.map(lambda all, new: all.at[taken].set(new), history, model.observe(x))

        due = time == times[taken]
        history = control.shortcut(due, write, lambda: history)
        return time + grid.spacing, taken + due.astype(jnp.int32), history

    def to_next_multiple(carry: tuple[Replica, Any], _: None) -> tuple[Any, Any]:
        replica = advance(carry[0])
        if grid.is_full:
            return (replica, None), model.observe(replica.x)
        return (replica, record(replica.x, *carry[1])), None

    first, records = model.start(state), None
    if times is None:
        last = advance(first)
        return model.observe(last.x), last.failures
    if not grid.is_full:
        history = blank_history(model, first.x, len(times))
        records = record(first.x, jnp.zeros((), times.dtype), jnp.int32(0), history)
    (last, records), seen = control.scan(to_next_multiple, (first, records), length=grid.length)
    if records is not None:
        seen = records[-1]
    elif len(times) > grid.length:
        seen = jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b]), model.observe(first.x), seen
        )
    return seen, last.failures
