"""The `Mapper` that gives each replica a thread of a Pallas kernel."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._execution import control, plan
from ..._execution.pallas import Target, is_given
from ..lanes.invariants import Invariants
from ..lanes.shapes import Unsupported
from ..mapping import Kernel, Slots, element, length, with_element
from .arithmetic import is_known
from .elements import Elements, ticket_p
from .memory import InMemory
from .registers import FEW, Value

T = TypeVar("T")


def _flat(x: Any) -> Any:
    return x.ravel() if is_given(x) else jax.ShapeDtypeStruct((x.size,), x.dtype)


def _zeros_like(x: Any) -> np.ndarray:
    return np.zeros(x.shape, x.dtype)


def _run_in_threads(target: Target, closed: Any, threads: int, arrays: list[Any]) -> list[Any]:
    """The `arrays`, after each thread has run `arrays = closed(its number, *arrays)` in place."""
    inputs = {i: x for i, x in enumerate(closed.consts) if x.size > (FEW if is_known(x) else 0)}
    outputs = {i: x for i, x in enumerate(arrays) if x.size}
    if any(x.size >= 2**31 for x in (*inputs.values(), *arrays)):
        raise Unsupported("an array has over 2**31 elements, so pass a smaller chunk")

    def body(number: Any, read: Sequence[Any], written: Sequence[Any]) -> None:
        elements = Elements(target, counter=written[-1])

        def values(given: list[Any], references: dict[int, Any], is_written: bool) -> list[Value]:
            return [
                InMemory(references[i], x.shape, is_written)
                if i in references
                else elements.constant(x if x.size else _zeros_like(x))
                for i, x in enumerate(given)
            ]

        constants = values(closed.consts, dict(zip(inputs, read, strict=True)), False)
        constants = [elements.loaded(x) if x.size == 1 else x for x in constants]
        own = values(arrays, dict(zip(outputs, written, strict=False)), True)
        elements.evaluate(closed.jaxpr, [*constants, elements.held([number], ()), *own])

    with jax.enable_x64(True):
        flat = [*map(_flat, outputs.values()), jnp.zeros(1, np.int32)]
        found = iter(target.launch(body, threads, [*map(_flat, inputs.values())], flat))
        return [next(found).reshape(x.shape) if x.size else _zeros_like(x) for x in arrays]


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
        return jax.tree.unflatten(structure, _run_in_threads(self.target, closed, threads, leaves))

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
