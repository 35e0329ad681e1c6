"""The snapshots of a replica: room for them, which are due, and what they show in the end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._execution import control, layout
from ..arguments.sweep import Case
from ..model.model import Model, Seen
from ..statistics.chunk import by_row


class History(NamedTuple):
    """A replica's snapshots, on a first axis."""

    seen: Seen
    # One step of a clock may pass many snapshots. The first is written, and the rest repeat it.
    written: Array | None
    # What those repeats show, if the model has a `repeat` program.
    again: Any


def _zeros(model: Model, axes: tuple[int, ...], xp: Any = jnp) -> tuple[Seen, Any]:
    again = model.programs.clock and model.repeat and jax.tree.leaves(model.repeat.example)
    return jax.tree.map(lambda x: xp.zeros(axes + x.shape, x.dtype), (model.seen_types, again))


def blank(model: Model, axes: tuple[int, ...], xp: Any = jnp) -> History:
    written = None if model.programs.clock is None else xp.zeros(axes, bool)
    seen, again = _zeros(model, axes, xp)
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


def _filled_forwards(tree: Any, given: Any, xp: Any) -> Any:
    if xp is jnp:
        return layout.filled_forwards(tree, given)
    places = np.maximum.accumulate(np.arange(given.size) * given.ravel()).reshape(given.shape)
    return jax.tree.map(lambda x: x.reshape(given.size, *x.shape[2:]).take(places, 0), tree)


def read(history: History, due: Any, last: Seen, last_again: Any, xp: Any) -> Seen:
    """Every snapshot of some replicas. One that has ended holds its `last` value from `due` on."""

    def chosen(mask: Any, new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: xp.where(by_row(mask, b), a, b), new, old)

    seen, written, again = history
    if written is not None:
        seen, again = _filled_forwards((seen, again), written, xp)
        seen = seen if again is None else (chosen(written, seen[0], again), seen[1])
    numbers = xp.arange(jax.tree.leaves(seen)[0].shape[1], dtype=np.int32)[None]
    last, last_again = jax.tree.map(lambda x: x[:, None], (last, last_again))
    values, failures = chosen(numbers >= due[:, None], last, seen)
    if last_again is not None:
        values = chosen(numbers > due[:, None], last_again, values)
    return values, failures
