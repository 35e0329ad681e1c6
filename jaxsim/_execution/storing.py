"""Making draws in bulk and writing them to memory, before the user's code reads them.

On a CPU, XLA would fuse a draw into whatever reads it. A stencil would then repeat the cipher for
each neighbour, a gather would cost it its vectors, and a short last axis would never have any.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks
from . import layout, lockstep, plan

# Fewer values than this are left to XLA, so that a loop on scalars stays a single kernel.
_FEWEST = 64
# The elements of a vector. XLA's loops take four vectors at a time, and what is left one by one.
_VECTOR = 8
# A member with fewer values than this has too few sets of neighbours to fill the vectors.
_FEWEST_IN_LOCKSTEP = 512

Formula = Callable[[Any, Array], Array]


def _is_short(count: int) -> bool:
    return count < 4 * _VECTOR or (count < 16 * _VECTOR and count % _VECTOR > 0)


def _for_members(formula: Formula, given: Any, members: int, count: int) -> Array:
    """[members, count]. Each leaf of `given` is a scalar, or has a value for each member."""

    @jax.custom_batching.custom_vmap
    def compute(given: Any) -> Array:
        if count >= _FEWEST_IN_LOCKSTEP and lockstep.is_worthwhile((members, count)):

            def of_member(own: Any) -> Array:
                return lockstep.tabulated(lambda at, shift: formula(own, at + shift), (count,))

            axes = jax.tree.map(lambda x: 0 if x.ndim else None, given)
            return jax.vmap(of_member, (axes,), axis_size=members)(given)
        # XLA vectorises only the last axis, so the members go there if a member has few values.
        last = int(_is_short(count) and members > count)
        shape = (count, members) if last else (members, count)
        own = jax.tree.map(lambda x: jnp.expand_dims(x, 1 - last) if x.ndim else x, given)

        def values() -> Array:
            return formula(own, jax.lax.broadcasted_iota(jnp.uint32, shape, 1 - last))

        found = layout.materialize(values) if members * count >= _FEWEST else values()
        return found.T if last else found

    @compute.def_vmap
    @jax.enable_x64(checks.x64())  # vmap may come after the user has left that mode
    def with_more_members(size: int, batched: Any, given: Any) -> tuple[Array, bool]:
        def flat(x: Array, is_batched: bool) -> Array:
            if not (is_batched or x.ndim):
                return x
            x = x.reshape(size if is_batched else 1, math.prod(x.shape[is_batched:]))
            return jnp.broadcast_to(x, (size, members)).ravel()

        found = _for_members(formula, jax.tree.map(flat, given, batched[0]), size * members, count)
        return found.reshape(size, members, count), True

    return compute(given)


def stored(formula: Formula, given: Any, shape: tuple[int, ...]) -> Array:
    """`formula(given, indices)` at the indices 0, 1, 2, ... of `shape`, in row-major order.

    `given` is a pytree of scalars without derivatives, and the formula is elementwise and closes
    over no tracer. The axes of enclosing vmaps count towards the size and the layout.
    """
    count = math.prod(shape)
    if count < 2 or not plan.on_cpu():
        return formula(given, jnp.arange(count, dtype=jnp.uint32).reshape(shape))
    return _for_members(formula, jax.tree.map(jnp.asarray, given), 1, count).reshape(shape)
