"""One replica of a fixed number of steps, in scans, so that it has a derivative."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._execution import control
from ...generators._state import State
from .ahead import Ahead, Block
from .model import Carry, Model, Replica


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


def run_fixed(
    model: Model, first: Replica, times: Any, grid: Grid, unroll: int, block: Block | None
) -> tuple[Any, Any]:
    """What `model.observe` gives at the end or at `times`, and the failures of the steps.

    It may draw for a `block` of steps at once, unless that is None.
    """
    ahead = Ahead.of(model, first, block)

    def observe(x: list[Array]) -> Any:
        return model.observe(x, first.case)

    def step(old: tuple[State, Carry], inputs: list[Array]) -> tuple[tuple[State, Carry], None]:
        return model.step_carry(first.case, *old, inputs), None

    def step_with(x: Carry, draws: list[Array], inputs: list[Array]) -> tuple[Carry, None]:
        assert ahead is not None
        return ahead.split.rest(draws, x, inputs), None

    def advance(old: tuple[State, Carry], inputs: list[Array]) -> tuple[State, Carry]:
        if ahead is None:
            return control.scan(step, old, inputs, grid.spacing, unroll)[0]
        return ahead.scan(step_with, old, inputs, (grid.spacing,), unroll**2)[0]

    def record(x: list[Array], time: Array, taken: Array, history: Any) -> tuple[Any, ...]:
        def write() -> Any:  # a snapshot that is written too early is overwritten
            return jax.tree.map(lambda all, new: all.at[taken].set(new), history, observe(x))

        due = time == times[taken]
        history = control.shortcut(due, write, lambda: history)
        return time + grid.spacing, taken + due.astype(jnp.int32), history

    def at_multiple(x: Carry, records: Any) -> tuple[tuple[Carry, Any], Any]:
        return ((x, None), observe(x[0])) if grid.is_full else ((x, record(x[0], *records)), None)

    def to_next_multiple(old: tuple[State, Any], inputs: list[Array]) -> tuple[Any, Any]:
        state, x = advance((old[0], old[1][0]), inputs)
        carry, seen = at_multiple(x, old[1][1])
        return (state, carry), seen

    def to_next_multiple_with(old: Any, draws: list[Array], inputs: list[Array]) -> tuple[Any, Any]:
        given = draws, inputs
        x, _ = control.scan(lambda x, row: step_with(x, *row), old[0], given, grid.spacing, unroll)
        return at_multiple(x, old[1])

    records, shape, x = None, (grid.length, grid.spacing), (first.x, first.failures)
    inputs = [row[: math.prod(shape)].reshape(*shape, *row.shape[1:]) for row in model.inputs]
    if times is None:
        _, x = advance((first.state, x), [row[0] for row in inputs])
        return observe(x[0]), x[1]
    if not grid.is_full:
        history = blank_history(model, first, len(times))
        records = record(first.x, jnp.zeros((), times.dtype), jnp.int32(0), history)
    start = first.state, (x, records)
    if ahead is not None and 2 * grid.spacing <= ahead.block:  # a block spans several snapshots
        last, seen = ahead.scan(to_next_multiple_with, start, inputs, shape, 1)
    else:
        last, seen = control.scan(to_next_multiple, start, inputs, grid.length)
    _, ((_, failures), records) = last
    if records is not None:
        seen = records[-1]
    elif len(times) > grid.length:
        seen = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(first.x), seen)
    return seen, failures
