"""Steering XLA's fusion and memory layout. Each function gives the same values under any plan.

On a CPU, XLA fuses a value into every loop that reads it. That repeats the cipher, and a reshape or
a gather in the loop stops it from vectorising. On a GPU, each stray scalar operation is a kernel.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core import checks
from . import control, plan
from .compiling import as_separate_call

T = TypeVar("T")
_RUN = 8
_LONG_AXIS = 64
_MANY = 1024
# While this is set, nothing ends a fusion on purpose. It is part of the key of jit's cache.
keep_fused = jax.make_user_context(False)


def ends_fusions() -> bool:
    return plan.on_cpu() and not (keep_fused.value or plan.current().in_thread)


def storing_primitive(name: str) -> Primitive:
    """An identity whose operand is written to memory on a CPU."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, lambda context, x: [x])
    mlir.register_lowering(primitive, mlir.lower_fun(as_separate_call(lambda x: x), False), "cpu")
    batching.defvectorized(primitive)
    ad.deflinear(primitive, lambda cotangent: [cotangent])
    return primitive


stored_p = storing_primitive("jaxsim_stored")


def materialize(compute: Callable[[], T]) -> T:
    """`compute()`, written to memory on a CPU. Use it for a costly value with several consumers.

    XLA would otherwise repeat the computation inside each consumer. It does not fuse across a call
    that it may not inline, and an identity in such a call costs nothing.
    """
    return jax.tree.map(stored_p.bind, compute()) if plan.on_cpu() else compute()


@jax.custom_batching.custom_vmap
def materialize_if_large(words: tuple[Array, ...]) -> tuple[Array, ...]:
    """`materialize` integer `words` if they are many, counting the axes of enclosing vmaps."""
    return materialize(lambda: words) if words[0].size >= _LONG_AXIS else words


@materialize_if_large.def_vmap
def _materialize_batched(size: int, batched: Any, words: tuple[Array, ...]) -> tuple[Any, Any]:
    return materialize_if_large(words), batched[0]


def broadcast_as_varying(words: T, offsets: Array) -> T:
    """Unsigned `words`, broadcast against `offsets`, which must be below 2**31.

    On a GPU, XLA would give each sum of these scalars a kernel. Adding `offsets >> 31`, which is
    zero, makes them look different in each element, so the sums stay in the cipher's kernel.
    """
    words = jax.tree.map(lambda x: jnp.broadcast_to(x, offsets.shape), words)
    if not plan.on_cpu() and offsets.size >= _MANY:
        return jax.tree.map(lambda x: x + (offsets >> 31), words)
    return words


def chained_after(unchanged: T, counter: Array, count: int) -> T:
    """The scalars `unchanged`, with a false data dependency on `counter`, after `count` draws.

    On a GPU, XLA would copy each of them to the output in a kernel of its own. As a chain that
    starts from `counter`, they all come from the kernel that computes it.
    """
    if plan.on_cpu() or count < _MANY or counter.ndim:
        return unchanged
    links = [counter]
    for x in jax.tree.leaves(unchanged):
        links.append(jnp.where(links[-1].astype(jnp.uint32) | 1 == 0, ~x, x))
    return jax.tree.unflatten(jax.tree.structure(unchanged), links[1:])


def negate_ending_fusion(size: Array, negative: Array) -> Array:
    """`size`, negated where `negative`, by a division, which ends a fusion on a CPU.

    XLA does not repeat a division, so it ends a loop at one whose result is used twice. Without
    it, a single draw under vmap would repeat its cipher for each result that it reaches.
    """
    if ends_fusions():
        return size / jnp.where(negative, -1, 1).astype(size.dtype)
    return jnp.where(negative, -size, size)


def can_blend(dtype: jnp.dtype) -> bool:
    """Whether `blending` takes arrays of this type. It needs an integer type of the same size."""
    return dtype.itemsize == 4 or (dtype.itemsize == 8 and checks.x64())


def stored_mask(mask: Array) -> Array:
    """-1 where it holds and else 0, in memory. XLA would compute it again for each select."""
    return materialize(lambda: -mask.astype(jnp.int32))


def blending(mask: Array) -> Callable[[Array, Array], Array]:
    """A function that selects between two arrays in memory, by a `mask` along their last axis.

    LLVM makes a select in place a masked store, which some processors with AVX2 take dozens of
    cycles for. It cannot tell that bitwise operations with a stored mask are a select.
    """
    words = functools.cache(lambda: stored_mask(mask))

    def blend(new: Array, old: Array) -> Array:
        signed = jnp.dtype(f"int{8 * new.dtype.itemsize}")
        a, b = (lax.bitcast_convert_type(x, signed) for x in (new, old))
        ones = jnp.broadcast_to(words().astype(signed), new.shape)
        return lax.bitcast_convert_type(b ^ ((a ^ b) & ones), new.dtype)

    return blend


def elementwise(
    shape: tuple[int, ...], words: Callable[[], T], *parameters: Array
) -> tuple[T, list[Array]]:
    """`words()` of `shape` and parameters that broadcast to it, laid out for long elementwise work.

    Reshape the results to `shape`. On a CPU a short last axis would not vectorise.
    """
    if math.prod(shape) <= 1 or not plan.on_cpu():
        return words(), list(parameters)
    flat = materialize(lambda: jax.tree.map(jnp.ravel, words()))
    return flat, [
        x.reshape(())
        if x.size == 1
        else materialize(functools.partial(jnp.broadcast_to, x, shape)).ravel()
        for x in parameters
    ]


def with_batch_last(compute: Callable[[Any, Array], T], given: Any, count: int) -> T:
    """`compute(given, arange(count))`, for an elementwise function of a pytree of scalars.

    Under vmap on a CPU, a few elements are computed with the batch on the last axis, since XLA
    vectorises only that one.
    """

    def plain(given: Any) -> T:
        return compute(given, jnp.arange(count, dtype=jnp.uint32))

    if not 1 < count < _LONG_AXIS or not plan.on_cpu():
        return plain(given)

    @jax.enable_x64(checks.x64())  # vmap may come after the user has left that mode
    def batched_rule(size: int, batched: Any, given: Any) -> tuple[T, Any]:
        rows = jax.tree.map(lambda x: x.reshape(1, x.size), given)
        found = materialize(lambda: compute(rows, jnp.arange(count, dtype=jnp.uint32)[:, None]))
        found = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, size)).T, found)
        return found, jax.tree.map(lambda _: True, found)

    each = jax.custom_batching.custom_vmap(plain)
    each.def_vmap(batched_rule)
    return each(given)


def running_sum(x: Array) -> Array:
    """Cumulative sums of integers along the last axis. On a CPU a loop is five times as fast."""
    if not plan.on_cpu():
        return lax.cumsum(x, x.ndim - 1)
    if x.ndim > 1 or len(x) <= _RUN:
        rows = jnp.moveaxis(x, -1, 0)
        _, sums = control.scan(lambda total, row: (total + row,) * 2, 0 * rows[0], rows)
        return jnp.moveaxis(sums, 0, -1)

    # The sums are made in place, a few at a time, since fresh memory would cost more than they do.
    def run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        at, sums = carry
        terms = lax.dynamic_slice_in_dim(sums, at, _RUN + 1, allow_negative_indices=False)
        new = jnp.stack(list(itertools.accumulate(terms))[1:])
        return at + _RUN, lax.dynamic_update_slice(
            sums, new, [at + 1], allow_negative_indices=False
        )

    iterations = -(-(len(x) - 1) // _RUN)
    padded = jnp.pad(x, (0, iterations * _RUN + 1 - len(x)))
    return control.repeat(iterations, run, (jnp.int32(0), padded))[1][: len(x)]


def filled_forwards(tree: T, given: Array) -> T:
    """Along axis 1 of each array, a value that is not `given` repeats the one before it.

    On a GPU a scan would launch kernels at each place.
    """
    if not plan.on_cpu():
        places = lax.broadcasted_iota(jnp.int32, given.shape, 1)
        return jax.vmap(control.gather)(tree, lax.cummax(jnp.where(given, places, 0), 1))

    def fill(before: T, own: tuple[Array, T]) -> tuple[T, T]:
        return (control.where_rows(*own, before),) * 2

    by_place = jax.tree.map(lambda x: x.swapaxes(0, 1), (given, tree))
    filled = control.scan(fill, jax.tree.map(lambda x: x[0], by_place[1]), by_place)[1]
    return jax.tree.map(lambda x: x.swapaxes(0, 1), filled)


def rank_among(cuts: Array, position: Array) -> Array:
    """How many of a few unsigned `cuts`, rising along the first axis, are at most `position`."""
    if not plan.on_cpu():
        axes = tuple(range(1, 1 + position.ndim - cuts[0].ndim))
        return (jnp.expand_dims(cuts, axes) <= position[None]).sum(0, dtype=jnp.uint32)
    # This bisection selects among the cuts, because XLA vectorises selects and not gathers.
    depth = len(cuts).bit_length()
    rows = list(cuts)
    rows += [~jnp.zeros_like(rows[0])] * (2**depth - 1 - len(rows))
    passed: list[Array] = []
    for level in reversed(range(depth)):
        choices = rows[2**level - 1 :: 2 ** (level + 1)]
        for went_right in passed[::-1]:
            pairs = zip(choices[::2], choices[1::2], strict=True)
            choices = [jnp.where(went_right, right, left) for left, right in pairs]
        passed.append(choices[0] <= position)
    return functools.reduce(
        lambda a, b: 2 * a + b, (went_right.astype(jnp.uint32) for went_right in passed)
    )
