"""Redo the few elements of an array that a fast method left unfinished."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control

_WORD = 32
# One draw rarely needs five attempts. The bound only keeps a broken input from hanging.
_ATTEMPTS = 64


def repair(
    values: Array,
    pending: Array,
    inputs: Any,
    solve: Callable[[Any, Array, Array], tuple[Array, Array]],
    words: int = 1,
) -> Array:
    """`values` with each `pending` element replaced by what `solve` finds for it.

    `solve(inputs, attempt, active)` gets those elements of `inputs`, a pytree that broadcasts to
    `values`, and returns new values and whether each is final. An element's attempts count from
    1, so its result does not depend on its neighbours.

    A round takes one element from each group of 32 * `words`. That costs far less than either
    redoing the whole array or compacting it.
    """
    size = values.size
    if not size:
        return values
    height = min(_WORD, size)
    words = min(words, -(-size // height))
    groups = -(-size // (height * words))
    columns = groups * words
    # Rows of a wide matrix merge by vector operations, which a reduction along rows would not.
    rows = jnp.pad(pending.ravel(), (0, height * columns - size)).reshape(height, columns)
    masks = sum(rows[bit].astype(jnp.uint32) << bit for bit in range(height))
    group = jnp.arange(groups, dtype=jnp.int32)
    inputs = jax.tree.map(
        lambda x: x.reshape(()) if x.size == 1 else jnp.broadcast_to(x, values.shape).ravel(),
        inputs,
    )

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flat, masks, attempt = carry
        word = lax.argmax(masks, 0, jnp.int32)
        mask = masks.max(0)
        active, lowest = mask != 0, mask & -mask
        row = lax.population_count(lowest - 1).astype(jnp.int32)
        index = jnp.where(active, row * columns + word * groups + group, 0)
        chosen = jax.tree.map(
            lambda x: x.at[index].get(mode="promise_in_bounds") if x.ndim else jnp.full(groups, x),
            inputs,
        )
        found, final = solve(chosen, attempt, active)
        final |= attempt >= _ATTEMPTS
        flat = flat.at[jnp.where(active, index, size)].set(found, mode="drop")
        done = (jnp.arange(words, dtype=jnp.int32)[:, None] == word[None]) & final[None]
        masks = jnp.where(done, masks ^ lowest[None], masks)
        return flat, masks, jnp.where(final | ~active, 1, attempt + 1)

    start = (values.ravel(), jnp.reshape(masks, (words, groups)), jnp.ones(groups, jnp.uint32))
    flat, *_ = control.while_loop(lambda carry: carry[1] != 0, one_round, start)
    return flat.reshape(values.shape)
