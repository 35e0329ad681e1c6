"""Loops and branches that behave under the caller's jit, vmap, checkify and shard_map."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._core.reporting import internal
from . import plan

T = TypeVar("T")
_UNSPLIT = 32


def least(x: Array) -> Array:
    """The minimum of unsigned integers or booleans, in one kernel.

    XLA's CPU back end splits a longer reduction than `_UNSPLIT` into a tree of slow kernels,
    unless it has two operands. So the maximum of the complements is taken too.
    """
    zero = np.zeros((), x.dtype)
    lower, higher = (lax.bitwise_and, lax.bitwise_or) if x.dtype == bool else (lax.min, lax.max)
    low, high = lax.reduce(
        (x, ~x), (~zero, zero), lambda a, b: (lower(a[0], b[0]), higher(a[1], b[1])), range(x.ndim)
    )
    return lower(low, ~high)


def sums(*arrays: Array) -> Sequence[Array]:
    """The sums of two or more arrays of one shape, in one kernel. See `least`."""
    zeros, axes = [np.zeros((), x.dtype) for x in arrays], range(arrays[0].ndim)
    return lax.reduce(list(arrays), zeros, lambda a, b: list(map(lax.add, a, b)), axes)


def count_true(mask: Array, dtype: np.dtype) -> Array:
    """`mask.sum()` of a vector, in one kernel."""
    if len(mask) <= _UNSPLIT or not plan.on_cpu():
        return mask.sum(dtype=dtype)
    return sums(mask.astype(dtype), mask.astype(dtype))[0]


def any_element(mask: Array) -> Array:
    """`mask.any()` for a CPU, in one kernel."""
    return jnp.any(mask) if mask.size <= _UNSPLIT else ~least(~mask)


def _scalar_like(mask: Any) -> Any:
    return mask.update(shape=(), sharding=mask.sharding.update(spec=jax.P()))


any_member_p = Primitive("jaxsim_any_member")
any_member_p.def_impl(jnp.any)
any_member_p.def_abstract_eval(_scalar_like)
mlir.register_lowering(any_member_p, mlir.lower_fun(jnp.any, multiple_results=False))
mlir.register_lowering(any_member_p, mlir.lower_fun(any_element, multiple_results=False), "cpu")
batching.primitive_batchers[any_member_p] = lambda masks, _: (any_member(*masks), None)


def any_member(mask: Array) -> Array:
    """`mask.any()`, taken over the axes of enclosing vmaps as well, and over the lanes of a kernel.

    A branch on it stays a branch under vmap and a loop on it stays legal under checkify.
    The guarded code must change nothing for members whose mask is false.
    """
    return any_member_p.bind(jnp.asarray(mask))


@jax.custom_batching.custom_vmap
def from_active_member(active: Array, tree: T) -> T:
    """`tree`. Under vmap, each member that is not `active` gets the `tree` of one that is."""
    return tree


@from_active_member.def_vmap
def _from_active_batched(size: int, batched: Any, active: Array, tree: T) -> tuple[T, Any]:
    if batched[0]:
        donor = jnp.argmax(active)
        tree = jax.tree.map(
            lambda x, mapped: where_rows(active, x, x[donor][None]) if mapped else x,
            tree,
            batched[1],
        )
    return from_active_member(active.any(), tree), batched[1]


def where_rows(chosen: Array, new: T, old: Any) -> T:
    """`jnp.where` on pytrees, with `chosen` aligned to the leading axes of each leaf."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(chosen, range(chosen.ndim, jnp.ndim(a))), a, b)

    return jax.tree.map(select, new, old)


@jax.jit
@internal
def gather(rows: T, index: Array) -> T:
    """Those rows of each array in a pytree. An index past the end gives the last row."""

    def take(x: Array) -> Array:
        if index.ndim:
            return x.at[index].get(mode="clip", wrap_negative_indices=False)
        return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, rows)


@jax.jit(static_argnames=("mode", "add"))
@internal
def scatter(array: Array, index: Any, values: Array, mode: str, add: bool = False) -> Array:
    """`array.at[index].set(values)`, or `add`, for indices that are not negative.

    It is hidden from checkify's index checks, which fail on a scatter under vmap.
    """
    update = array.at[index].add if add else array.at[index].set
    return update(values, mode=mode, wrap_negative_indices=False)


@jax.jit(static_argnames="axis")
@internal
def update_index(array: Array, values: Array, index: Array, axis: int) -> Array:
    """`lax.dynamic_update_index_in_dim`, which is a scatter under vmap. See `scatter`."""
    return lax.dynamic_update_index_in_dim(array, values, index, axis)


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varies(x: Any) -> bool:
    """Whether its type says that `x` differs between the shards of a shard_map."""
    return not isinstance(x, jax.Ref) and bool(jax.typeof(x).manual_axis_type.varying)


def vary_like(tree: T, reference: Any) -> T:
    """`tree`, typed as differing between shards wherever `reference` does.

    shard_map rejects a loop whose carry starts replicated and becomes varying.
    """
    if not in_shard_map() or not any(map(varies, jax.tree.leaves(reference))):
        return tree
    never = jnp.asarray(False)
    for leaf in filter(varies, jax.tree.leaves(reference)):
        never &= jnp.any(jnp.ravel(leaf)[:1] != jnp.zeros_like(leaf, shape=()))

    def varied(leaf: Any) -> Any:
        own, wanted = (jax.typeof(x).manual_axis_type.varying for x in (leaf, never))
        return leaf if own >= wanted else jnp.where(never, leaf, leaf)

    return jax.tree.map(varied, tree)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop` while any element of `condition` holds for any member of a vmap."""
    if in_shard_map():
        carry = vary_like(carry, (body(carry), condition(carry)))
    return lax.while_loop(lambda value: any_member(condition(value)), body, carry)


def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    carry: T,
    xs: Any = None,
    length: int | None = None,
    unroll: int = 1,
) -> tuple[T, Any]:
    """`lax.scan` whose carry may start replicated inside shard_map."""
    if in_shard_map() and all(map(len, jax.tree.leaves(xs))):
        carry = vary_like(carry, body(carry, jax.tree.map(lambda x: x[0], xs))[0])
    return lax.scan(body, carry, xs, length, unroll=unroll)


def short_scan(body: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
    """`scan` of a few cheap steps, which is unrolled on an accelerator to make one kernel."""
    count = len(jax.tree.leaves(xs)[0])
    return scan(body, carry, xs, unroll=1 if plan.on_cpu() else max(count, 1))


def fori(count: Array, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` from 0. Under vmap, every member takes the greatest count."""
    first = jnp.zeros((), count.dtype), carry
    return while_loop(lambda x: x[0] < count, lambda x: (x[0] + 1, body(*x)), first)[1]


def repeat(count: int | Array, body: Callable[[T], T], carry: T, unroll: int = 1) -> T:
    """Apply `body` a number of times, which may be traced as for `fori`."""
    if not isinstance(count, int):
        return fori(count, lambda _, x: body(x), carry)
    return scan(lambda value, _: (body(value), None), carry, length=count, unroll=unroll)[0]


def once_if(condition: Array, body: Callable[[T], T], carry: T) -> T:
    """`body(carry)` if the `condition` holds. In a loop, unlike a branch, XLA copies no array."""

    def once(loop: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.asarray(False), body(loop[1])

    return lax.while_loop(lambda loop: loop[0], once, (condition, carry))[1]


def branch(mask: Array, if_any: Callable[[], T], if_none: Callable[[], T]) -> T:
    """`if_any()` if any element of `mask` holds for any member of a vmap, else `if_none()`."""
    if in_shard_map():
        both = (if_any(), if_none())
        return lax.cond(
            any_member(mask), lambda: vary_like(if_any(), both), lambda: vary_like(if_none(), both)
        )
    return lax.cond(any_member(mask), if_any, if_none)


def shortcut(mask: Array, in_general: Callable[[], T], if_none: Callable[[], T]) -> T:
    """A `branch` that saves only a little.

    On a GPU a branch waits for the host, so there `in_general` always runs.
    """
    return branch(mask, in_general, if_none) if plan.on_cpu() else in_general()
