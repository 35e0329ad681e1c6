"""One replica of a fixed number of steps, in scans, so that it has a derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._execution import control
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


def blank_history(model: Model, replica: Replica, count: int) -> Any:
    """Room for `count` snapshots."""
    shapes = jax.eval_shape(model.observe, replica.x, replica.case)
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def run_fixed(model: Model, first: Replica, times: Any, grid: Grid, unroll: int) -> tuple[Any, Any]:
    """What `model.observe` gives at the end or at `times`, and the failures of the steps."""

    def observe(x: list[Array]) -> Any:
        return model.observe(x, first.case)

    def step(replica: Replica, inputs: list[Array]) -> tuple[Replica, None]:
        # The parameters stay out of the carry, so that XLA sees that they do not change.
        return model.step(replica._replace(case=first.case), inputs)._replace(case={}), None

    def advance(replica: Replica, inputs: list[Array]) -> Replica:
        return control.scan(step, replica._replace(case={}), inputs, grid.spacing, unroll)[0]

    def record(x: list[Array], time: Array, taken: Array, history: Any) -> tuple[Any, ...]:
        def write() -> Any:  # a snapshot that is written too early is overwritten
            return jax.tree.map(lambda all, new: all.at[taken].set(new), history, observe(x))

        due = time == times[taken]
        history = control.shortcut(due, write, lambda: history)
        return time + grid.spacing, taken + due.astype(jnp.int32), history

    def to_next_multiple(carry: tuple[Replica, Any], inputs: list[Array]) -> tuple[Any, Any]:
        replica = advance(carry[0], inputs)
        if grid.is_full:
            return (replica, None), observe(replica.x)
        return (replica, record(replica.x, *carry[1])), None

    records, steps = None, grid.length * grid.spacing
    inputs = [x[:steps].reshape(grid.length, grid.spacing, *x.shape[1:]) for x in model.inputs]
    if times is None:
        last = advance(first, [x[0] for x in inputs])
        return observe(last.x), last.failures
    if not grid.is_full:
        history = blank_history(model, first, len(times))
        records = record(first.x, jnp.zeros((), times.dtype), jnp.int32(0), history)
    (last, records), seen = control.scan(
        to_next_multiple, (first._replace(case={}), records), inputs, grid.length
    )
    if records is not None:
        seen = records[-1]
    elif len(times) > grid.length:
        seen = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(first.x), seen)
    return seen, last.failures
