"""The `Mapper` that gives each replica a thread of a Pallas kernel."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._execution import control, plan
from ..._execution.pallas import Target
from ..lanes.invariants import Invariants
from ..mapping import Kernel, Slots, element, length, with_element
from .elements import run_in_threads, ticket_p

T = TypeVar("T")


class Threads(Kernel):
    """Each thread is a `Kernel` of one lane, and all of them take rows from the same queue."""

    # Threads share no work, so all the pairs of a row and a case might as well be rows.
    shortest_axis = math.inf

    def __init__(self, target: Target) -> None:
        super().__init__(1)
        self.target = target

    def width(self, count: int) -> int:
        return 1

    def _launch(self, function: Callable[[Array, T], T], threads: int, arrays: T) -> T:
        """`arrays = function(thread, arrays)`. Threads must not touch each other's rows."""
        self.invariants = Invariants()
        with plan.using(plan.THREAD):
            closed = jax.make_jaxpr(function)(np.int32(0), arrays)
        leaves, structure = jax.tree.flatten(arrays)
        return jax.tree.unflatten(structure, run_in_threads(self.target, closed, threads, leaves))

    def _in_tiles(self, function: Callable[[Any], T], rows: Any) -> T:
        def thread(number: Array, results: T) -> T:
            own = jax.tree.map(lambda x: element(x, number, 0)[..., None], rows)
            found = self.apply(function, own)
            return jax.tree.map(lambda x, new: with_element(x, new, number, 0), results, found)

        count, one = (
            length(rows),
            jax.eval_shape(lambda: function(control.gather(rows, jnp.int32(0)))),
        )
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape, 1), x.dtype), one)
        return self._launch(thread, count, types)

    def kernel(self, function: Callable[[T], T], rows: T) -> T:
        threads = min(length(rows), plan.current().slots)
        return self._launch(lambda _, arrays: function(arrays), threads, rows)

    def queue(self, waiting: Array) -> Array:
        return waiting

    def fill(self, rows: Any, queue: Array, width: int) -> Slots:
        return super().fill(rows, self._next(queue, jnp.int32(0))[0][None], width)

    def _next(self, queue: Array, taken: Array) -> tuple[Array, Array]:
        def is_passed_over(place: Array) -> Array:
            return (place < len(queue)) & ~element(queue, place, 0)

        place = lax.while_loop(is_passed_over, ticket_p.bind, ticket_p.bind(taken))
        return jnp.minimum(place, len(queue)), taken

    def _for_each(self, mask: Array, body: Callable[[Array, T], T], carry: T) -> T:
        return lax.cond(mask[0], lambda old: body(jnp.int32(0), old), lambda old: old, carry)
