"""Elementwise work on a large array, one tile at a time, so that its temporaries stay small."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control


def in_tiles(
    function: Callable[..., Array], arguments: tuple[Any, ...], dtype: Any, most: int
) -> Array:
    """`function(*arguments)`, for up to `most` elements at a time. The result has this `dtype`.

    The arguments are pytrees of arrays that broadcast together. In a tile, each array has one axis
    or is a scalar.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
    size = math.prod(shape)
    if size <= most:
        return function(*arguments)
    tiles = -(-size // most)
    length = -(-size // tiles)
    flat = flattened(arguments, shape)

    def one_tile(result: Array, start: Array) -> tuple[Array, None]:
        def cut(x: Array) -> Array:
            return lax.dynamic_slice(x, [start], [length], allow_negative_indices=False)

        found = function(*jax.tree.map(lambda x: cut(x) if x.ndim else x, flat))
        return lax.dynamic_update_slice(result, found, [start], allow_negative_indices=False), None

    # A slice that would pass the end is moved back, so the last tile may repeat a few elements.
    starts = jnp.arange(tiles, dtype=jnp.int32) * length
    return control.scan(one_tile, jnp.zeros(size, dtype), starts)[0].reshape(shape)


def flattened(inputs: Any, shape: tuple[int, ...]) -> Any:
    """Each array of a pytree, broadcast to `shape` and put on one axis, unless it is a scalar."""
    return jax.tree.map(
        lambda x: x.reshape(()) if x.size == 1 else jnp.broadcast_to(x, shape).ravel(), inputs
    )
