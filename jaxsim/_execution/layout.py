"""What the mathematics may ask of the compiler. Each gives the same values under any plan."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control, plan

T = TypeVar("T")
_RUN = 8
_LONG_AXIS = 64
_MANY = 1024
# While this is set, the `staged` functions leave their arithmetic fused. It is part of jit's key.
unstaged = jax.make_user_context(False)


def _cuts_stages() -> bool:
    return plan.on_cpu() and not unstaged.value


def shared(compute: Callable[[], T]) -> T:
    """`compute()`, for a costly value that has several consumers or is reshaped.

    XLA's CPU back end would repeat it inside each consumer, and lose its vectors to any reshape.
    It cannot see into a branch, so the value is written to memory.
    """
    if not plan.on_cpu():
        return compute()
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(compute))
    return control.branch(lax.optimization_barrier(jnp.asarray(True)), compute, lambda: blank)


@jax.custom_batching.custom_vmap
def stored(words: tuple[Array, ...]) -> tuple[Array, ...]:
    """Integer `words`, `shared` if they are many. The lanes of any vmap count."""
    return shared(lambda: words) if words[0].size >= _LONG_AXIS else words


@stored.def_vmap
def _stored_batched(size: int, batched: Any, words: tuple[Array, ...]) -> tuple[Any, Any]:
    return stored(words), batched[0]


def in_each_element(words: T, offsets: Array) -> T:
    """Unsigned `words`, broadcast against `offsets` that are below 2**31.

    On an accelerator, sums of scalars would each get a kernel, so the words seem to vary.
    """
    words = jax.tree.map(lambda x: jnp.broadcast_to(x, offsets.shape), words)
    if not plan.on_cpu() and offsets.size >= _MANY:
        return jax.tree.map(lambda x: x + (offsets >> 31), words)
    return words


def passed_on(unchanged: T, counter: Array, count: int) -> T:
    """Scalars that a draw of `count` hands back, made by the kernel that makes `counter`.

    On an accelerator each would be copied by a kernel of its own, so each seems to need the last.
    """
    if plan.on_cpu() or count < _MANY or counter.ndim:
        return unchanged
    links = [counter]
    for x in jax.tree.leaves(unchanged):
        links.append(jnp.where(links[-1].astype(jnp.uint32) | 1 == 0, ~x, x))
    return jax.tree.unflatten(jax.tree.structure(unchanged), links[1:])


def staged_sign(size: Array, negative: Array) -> Array:
    """`size`, negated where `negative`, as the last step of a stage.

    XLA's CPU back end ends a loop at a quotient that is used twice. The processor overlaps the
    iterations of two short loops better than those of one long one.
    """
    if _cuts_stages():
        return size / jnp.where(negative, -1, 1).astype(size.dtype)
    return jnp.where(negative, -size, size)


def staged_quotient(numerator: Array, divisor: Array, nonzero: Array) -> Array:
    """numerator / divisor as the last step of a stage. `nonzero` is any array like the result.

    A divisor that seems to vary keeps XLA from multiplying by its reciprocal; see `staged_sign`.
    """
    if _cuts_stages():
        return numerator / jnp.where(nonzero == 0, 1, divisor)
    return numerator / divisor


def staged(x: Array, nonzero: Array) -> Array:
    """`x` as the last step of a stage, like `staged_quotient`, even if it has only one use."""
    if not _cuts_stages():
        return x
    x /= jnp.where(nonzero == 0, 2, 1).astype(x.dtype)
    return jnp.where(x == x, x, -x)


def elementwise(
    shape: tuple[int, ...], words: Callable[[], T], *parameters: Array
) -> tuple[T, list[Array]]:
    """`words()` of `shape` and parameters that broadcast to it, laid out for long elementwise work.

    Reshape the results to `shape`. On a CPU a short last axis would not vectorise.
    """
    if math.prod(shape) <= 1 or not plan.on_cpu():
        return words(), list(parameters)
    flat = shared(lambda: jax.tree.map(jnp.ravel, words()))
    return flat, [
        x.reshape(())
        if x.size == 1
        else shared(functools.partial(jnp.broadcast_to, x, shape)).ravel()
        for x in parameters
    ]


def for_each_lane(compute: Callable[[Any, Array], T], given: Any, count: int) -> T:
    """`compute(given, arange(count))`, elementwise, for a pytree of scalars.

    Under vmap a CPU does a few elements faster with the lanes on the last axis.
    """

    def plain(given: Any) -> T:
        return compute(given, jnp.arange(count, dtype=jnp.uint32))

    if not 1 < count < _LONG_AXIS or not plan.on_cpu():
        return plain(given)

    def lanes_last(lanes: int, batched: Any, given: Any) -> tuple[T, Any]:
        rows = jax.tree.map(lambda x: x.reshape(1, -1), given)
        found = shared(lambda: compute(rows, jnp.arange(count, dtype=jnp.uint32)[:, None]))
        found = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, lanes)).T, found)
        return found, jax.tree.map(lambda _: True, found)

    each = jax.custom_batching.custom_vmap(plain)
    each.def_vmap(lanes_last)
    return each(given)


def running_sum(x: Array) -> Array:
    """Cumulative sums of integers along the last axis. On a CPU a loop is five times as fast."""
    if not plan.on_cpu():
        return lax.cumsum(x, x.ndim - 1)
    if x.ndim > 1 or len(x) <= _RUN:
        rows = jnp.moveaxis(x, -1, 0)
        _, sums = control.scan(lambda total, row: (total + row,) * 2, 0 * rows[0], rows)
        return jnp.moveaxis(sums, 0, -1)

    # In place, a few at a time: fresh memory would cost more than the sums.
    def run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        at, sums = carry
        terms = lax.dynamic_slice_in_dim(sums, at, _RUN + 1, allow_negative_indices=False)
        new = jnp.stack(list(itertools.accumulate(terms))[1:])
        return at + _RUN, lax.dynamic_update_slice(
            sums, new, [at + 1], allow_negative_indices=False
        )

    turns = -(-(len(x) - 1) // _RUN)
    padded = jnp.pad(x, (0, turns * _RUN + 1 - len(x)))
    return control.repeat(turns, run, (jnp.int32(0), padded))[1][: len(x)]


def rank_among(cuts: Array, position: Array) -> Array:
    """How many of a few unsigned `cuts`, rising along the first axis, are at most `position`."""
    if not plan.on_cpu():
        axes = tuple(range(1, 1 + position.ndim - cuts[0].ndim))
        return (jnp.expand_dims(cuts, axes) <= position[None]).sum(0, dtype=jnp.uint32)
    # Bisection that selects among the cuts, which vectorises where indexing would not.
    depth = len(cuts).bit_length()
    rows = list(cuts)
    rows += [~jnp.zeros_like(rows[0])] * (2**depth - 1 - len(rows))
    passed: list[Array] = []
    for level in reversed(range(depth)):
        choices = rows[2**level - 1 :: 2 ** (level + 1)]
        for turn in passed[::-1]:
            pairs = zip(choices[::2], choices[1::2], strict=True)
            choices = [jnp.where(turn, right, left) for left, right in pairs]
        passed.append(choices[0] <= position)
    return functools.reduce(lambda a, b: 2 * a + b, (turn.astype(jnp.uint32) for turn in passed))
