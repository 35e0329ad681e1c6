"""The snapshots of a replica: room for them, which are due, and what they show in the end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._execution import control, layout
from ..._execution.control import where_rows
from ..arguments.sweep import Case
from ..model.model import Model, Seen


class History(NamedTuple):
    """A replica's snapshots, on a first axis."""

    seen: Seen
    # One step of a clock may pass many snapshots. The first is written, and the rest repeat it.
    written: Array | None
    # What those repeats show, if the model has a `repeat` program.
    again: Any


def _zeros(model: Model, axes: tuple[int, ...]) -> tuple[Seen, Any]:
    again = model.programs.clock and model.repeat and model.repeat.example
    return jax.tree.map(lambda x: jnp.zeros(axes + x.shape, x.dtype), (model.seen_types, again))


def blank(model: Model, axes: tuple[int, ...]) -> History:
    written = None if model.programs.clock is None else jnp.zeros(axes, bool)
    seen, again = _zeros(model, axes)
    return History(seen, written, again)


def snapshot(model: Model, x: list[Array], case: Case, is_due: Array | None = None) -> History:
    """One row of a history, or one for each row of `x` if `is_due` is a vector.

    What is not due may be skipped, since `observe` can cost more than many steps.
    """
    axes = () if is_due is None else is_due.shape

    def of_one(x: list[Array]) -> tuple[Seen, Any]:
        return model.observe(x, case), model.programs.clock and model.observe_again(x, case)

    def observe() -> tuple[Seen, Any]:
        return (jax.vmap(of_one) if axes else of_one)(x)

    seen, again = (
        observe()
        if is_due is None
        else control.shortcut(is_due, observe, lambda: _zeros(model, axes))
    )
    return History(seen, None if model.programs.clock is None else jnp.ones(axes, bool), again)


def read(history: History, due: Array, last: Seen, last_again: Any) -> Seen:
    """Every snapshot of some replicas. One that has ended holds its `last` value from `due` on."""
    seen, written, again = history
    if written is not None:
        seen, again = layout.filled_forwards((seen, again), written)
        seen = seen if again is None else (where_rows(written, seen[0], again), seen[1])
    numbers = jnp.arange(jax.tree.leaves(seen)[0].shape[1], dtype=jnp.int32)[None]
    last, last_again = jax.tree.map(lambda x: x[:, None], (last, last_again))
    values, failures = where_rows(numbers >= due[:, None], last, seen)
    if last_again is not None:
        values = where_rows(numbers > due[:, None], last_again, values)
    return values, failures
