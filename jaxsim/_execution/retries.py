"""Redo the few elements of an array that a fast method left unfinished."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import control, plan
from .deferring import deferred
from .tiles import flattened

_WORD = 32
_FEWEST_GROUPS, _MOST_WORDS = 1024, 4
# One draw rarely needs five attempts. The bound only keeps a broken input from hanging.
_ATTEMPTS = 64
_OPERATIONS = 100  # for each element, on average


Solve = Callable[[Any, Array, Array], tuple[Array, Array]]

_UNROLLED_STEPS = 8


@dataclasses.dataclass(frozen=True)
class Search:
    """A `Solve` that takes many cheap steps. `step` must not change a place that has `ended`."""

    start: Callable[[Any], Any]
    step: Callable[[Any, Any], Any]
    ended: Callable[[Any], Array]
    result: Callable[[Any], Array]

    def some_steps(self, inputs: Any, place: Any) -> Any:
        for _ in range(1 if plan.on_cpu() else _UNROLLED_STEPS):
            place = self.step(inputs, place)
        return place

    def __call__(self, inputs: Any, attempt: Array, active: Array) -> tuple[Array, Array]:
        place = control.while_loop(
            lambda place: active & ~self.ended(place),
            functools.partial(self.some_steps, inputs),
            self.start(inputs),
        )
        return self.result(place), jnp.ones_like(active)


def _repair_all(value: Array, pending: Array, inputs: Any, solve: Solve) -> Array:
    """Solve for every element in each pass. It has no gather or scatter, which suits one draw."""

    def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, pending, attempt = carry
        found, final = solve(inputs, attempt, pending)
        return (
            jnp.where(pending, found, value),
            pending & ~final & (attempt < _ATTEMPTS),
            attempt + 1,
        )

    inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, value.shape), inputs)
    start = (value, pending, jnp.ones(value.shape, jnp.uint32))
    return control.while_loop(lambda carry: carry[1], one_pass, start)[0]


def repair(values: Array, pending: Array, inputs: Any, solve: Solve) -> Array:
    """`values` with each `pending` element replaced by what `solve` finds for it.

    `solve(inputs, attempt, active)` gets those elements of `inputs`, a pytree that broadcasts to
    `values`, and returns new values and whether each is final. An element's attempts count from
    1, so its result does not depend on its neighbours. A `Search` is for far fewer than one element
    in a hundred.
    """
    arguments = values, pending, jax.tree.map(jnp.asarray, inputs)
    return deferred(_Repair(solve), arguments, values.dtype, _OPERATIONS)


@dataclasses.dataclass(frozen=True)
class _Repair:
    """It sees the members of any vmap as one array, so none pays for the retries of the others."""

    solve: Solve

    def __call__(self, values: Array, pending: Array, inputs: Any) -> Array:
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((values, pending, inputs))))
        values, pending = (jnp.broadcast_to(x, shape) for x in (values, pending))
        solve, sizes = self.solve, plan.current()
        if not values.size:
            return values
        if isinstance(solve, Search) and not sizes.on_cpu:
            return _search_groups(values, pending, inputs, solve)
        if isinstance(solve, Search) and values.size == 1:
            own = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), inputs)
            return jnp.where(pending, solve(own, jnp.uint32(1), pending)[0], values)
        if isinstance(solve, Search):
            return _search_sequentially(values, pending, inputs, solve)
        if values.size == 1 or not sizes.on_cpu or sizes.in_kernel:
            return _repair_all(values, pending, inputs, solve)
        return _repair_groups(values, pending, inputs, solve)


def _picker(inputs: Any, shape: tuple[int, ...]) -> Callable[[Array], Any]:
    """A function from places in a flattened array of `shape` to the inputs there."""
    flat = flattened(inputs, shape)
    return lambda index: jax.tree.map(
        lambda x: x.at[index].get(mode="promise_in_bounds") if x.ndim else jnp.full(len(index), x),
        flat,
    )


def _search_sequentially(values: Array, pending: Array, inputs: Any, search: Search) -> Array:
    """Search for one pending element at a time. On a CPU a loop on scalars is a single kernel."""
    size, window = np.uint32(values.size), min(values.size, plan.current().search_window)
    pending, places = pending.ravel(), jnp.arange(window, dtype=jnp.uint32)
    flat = flattened(inputs, values.shape)

    def first_from(at: Array) -> Array:
        """The next pending place, or else the first that lies past the window."""
        start = jnp.minimum(at, size - np.uint32(window))
        seen = lax.dynamic_slice_in_dim(pending, start, window) & (places >= at - start)
        return start + control.least(jnp.where(seen, places, window))

    def iterate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, at = carry
        own, old, active = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, at, keepdims=False) if x.ndim else x,
            (flat, found, pending),
        )
        new = jnp.where(active, search(own, jnp.uint32(1), active)[0], old)
        return lax.dynamic_update_index_in_dim(found, new, at, 0), first_from(at + 1)

    start = (values.ravel(), first_from(jnp.uint32(0)))
    return control.while_loop(lambda carry: carry[1] < size, iterate, start)[0].reshape(
        values.shape
    )


def _search_groups(values: Array, pending: Array, inputs: Any, search: Search) -> Array:
    """Search in a single loop, since on a GPU every test of a loop waits for the host.

    The array is cut into groups, each of which goes through its pending elements at its own pace.
    """
    size, inputs_at = values.size, _picker(inputs, values.shape)
    groups = -(-size // plan.current().search_window)
    group = -(-size // groups)
    waiting = jnp.pad(pending.ravel(), (0, groups * group - size)).reshape(groups, group)
    places = jnp.arange(groups * group, dtype=jnp.uint32).reshape(groups, group)

    def first_from(place: Array) -> Array:
        return jnp.where(waiting & (places >= place[:, None]), places, np.uint32(size)).min(1)

    def iterate(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        flat, index, place = carry
        own = inputs_at(jnp.minimum(index, size - 1))
        place = jax.tree.map(
            functools.partial(jnp.where, search.ended(place)), search.start(own), place
        )
        place = search.some_steps(own, place)
        # Each step writes its result so far, and the last write is the final result.
        flat = flat.at[index].set(search.result(place), mode="drop")
        return flat, first_from(index + search.ended(place).astype(jnp.uint32)), place

    index = first_from(places[:, 0])
    start = (values.ravel(), index, search.start(inputs_at(jnp.minimum(index, size - 1))))
    return control.while_loop(lambda carry: carry[1] < size, iterate, start)[0].reshape(
        values.shape
    )


def _repair_groups(values: Array, pending: Array, inputs: Any, solve: Solve) -> Array:
    """Solve for one pending element of each group in each pass.

    That costs far less than solving for all elements, or than compacting the pending ones.
    """
    size = values.size
    height = min(_WORD, size)
    # Larger groups take more passes, but leave fewer of them idle in each.
    words = min(max(size // (_WORD * _FEWEST_GROUPS), 1), _MOST_WORDS)
    groups = -(-size // (height * words))
    columns = groups * words
    # Rows of a wide matrix merge by vector operations, which a reduction along rows would not.
    rows = jnp.pad(pending.ravel(), (0, height * columns - size)).reshape(height, columns)
    masks = sum(rows[bit].astype(jnp.uint32) << bit for bit in range(height))
    group = jnp.arange(groups, dtype=jnp.int32)
    inputs_at = _picker(inputs, values.shape)

    def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flat, masks, attempt = carry
        word, mask = jnp.zeros_like(group), masks[0]
        for k in range(1, words):
            word, mask = jnp.where(mask == 0, k, word), jnp.where(mask == 0, masks[k], mask)
        active, lowest = mask != 0, mask & -mask
        row = lax.population_count(lowest - 1).astype(jnp.int32)
        index = jnp.where(active, row * columns + word * groups + group, 0)
        found, final = solve(inputs_at(index), attempt, active)
        final |= attempt >= _ATTEMPTS
        flat = flat.at[jnp.where(active, index, size)].set(found, mode="drop")
        done = (jnp.arange(words, dtype=jnp.int32)[:, None] == word[None]) & final[None]
        masks = jnp.where(done, masks ^ lowest[None], masks)
        return flat, masks, jnp.where(final | ~active, 1, attempt + 1)

    start = (values.ravel(), jnp.reshape(masks, (words, groups)), jnp.ones(groups, jnp.uint32))
    flat, *_ = control.while_loop(lambda carry: carry[1] != 0, one_pass, start)
    return flat.reshape(values.shape)
