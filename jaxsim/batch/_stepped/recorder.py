"""The snapshots of a replica: room for them, which are due, and what they show in the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._execution import control, layout
from ..._execution.compiling import compiled
from ..._execution.control import where_rows
from .._sweep import Case
from .model import Model, Seen


class History(NamedTuple):
    """A replica's snapshots, on a first axis."""

    seen: Seen
    # One step of a clock may pass many snapshots. The first is written, and the rest repeat it.
    written: Array | None


def _zeros(model: Model, axes: tuple[int, ...]) -> Seen:
    return jax.tree.map(lambda x: jnp.zeros(axes + x.shape, x.dtype), model.seen_types)


def blank(model: Model, axes: tuple[int, ...]) -> History:
    written = None if model.programs.clock is None else jnp.zeros(axes, bool)
    return History(_zeros(model, axes), written)


def snapshot(model: Model, x: list[Array], case: Case, is_due: Array | None = None) -> History:
    """One row of a history, or one for each row of `x` if `is_due` is a vector.

    What is not due may be skipped, since `observe` can cost more than many steps.
    """
    axes = () if is_due is None else is_due.shape

    def observe() -> Seen:
        return (jax.vmap(model.observe, (0, None)) if axes else model.observe)(x, case)

    seen = (
        observe()
        if is_due is None
        else control.shortcut(is_due, observe, lambda: _zeros(model, axes))
    )
    return History(seen, None if model.programs.clock is None else jnp.ones(axes, bool))


@compiled()
def passed(times: Array, due: Array, later: Array) -> tuple[Array, Array]:
    """The snapshot that each of a few steps has passed, and the one that is due after them all.

    `later` is the clock after each step. A step that passed none gets the number of snapshots.
    """
    following = due + (later > control.gather(times, due)).astype(due.dtype)
    following = control.shortcut(
        later > control.gather(times, following),
        lambda: jnp.searchsorted(times, later, method="scan_unrolled").astype(due.dtype),
        lambda: following,
    )
    before = jnp.append(due, following[:-1]) if later.ndim else due
    return jnp.where(following > before, before, len(times)), following.max()


def read(history: History, due: Array, last: Seen) -> Seen:
    """Every snapshot of some replicas. One that has ended holds its `last` value from `due` on."""
    seen, written = history
    seen = seen if written is None else layout.filled_forwards(seen, written)
    count = jax.tree.leaves(seen)[0].shape[1]
    is_held = jnp.arange(count, dtype=jnp.int32)[None] >= due[:, None]
    return where_rows(is_held, jax.tree.map(lambda x: x[:, None], last), seen)
