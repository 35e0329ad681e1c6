"""The pass that runs a kernel's jaxpr for one replica at a time, and changes its arrays in place.

A write to a large array gives a `Patched` one. Reads, masks and branches keep it so, and it is
written only when a whole array is needed, as at the end of a loop's body.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..._core.marks import Mark, is_mark, mark_p
from ..._execution.deferring import deferred_p, traced_now
from ..._execution.evaluator import Evaluator, into_call, scan_options
from ..._execution.layout import stored_p
from ..._execution.structure import bind, called, opened, scan_inputs, size_of, while_inputs
from ..lanes import indexing
from ..lanes.evaluation import CALLS, IDENTITIES, Lanes, identity, is_long_formula
from ..lanes.invariants import Invariants
from ..overlaps import read_first_p
from . import branches, sorting, whole_arrays
from .ahead import drawing_ahead
from .memory import Memory, is_large
from .patches import Patched, merged, write_of
from .work import keeps_values

# A rule gives None for what it leaves to the rules for lanes.
Rule = Callable[["InPlace", Any, list[Any]], list[Any] | None]
# A sampler that must redo a few of its draws picks them out, if it has more than so many.
_MANY_DRAWS = 256
# To look through a write costs less than to make it, for up to so many elements.
_FEW_READ = 32


def _reshape(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any] | None:
    (x,), old, new = inputs, equation.invars[0].aval, equation.outvars[0].aval
    permutes = equation.primitive.name == "reshape" and equation.params["dimensions"] is not None
    if permutes or not is_large(new) or old.size != new.size or self.is_invariant(x):
        return None
    return [dataclasses.replace(Patched.of(x), shape=new.shape)]


def _broadcast(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any] | None:
    (x,), axes = inputs, list(equation.params["broadcast_dimensions"])
    if size_of(equation.invars[0]) != 1 and id(x) not in self.uniform:
        return _reshape(self, equation, inputs) if axes == sorted(axes) else None
    (found,) = self.before_kernel(equation, inputs, True) or bind(equation, inputs)
    self.uniform[id(found)] = found, self.uniform.get(id(x), (x, x))[1]
    return [found]


def _select(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any] | None:
    index, choices = self.uniform.get(id(inputs[0]), inputs[:1] * 2)[1], inputs[1:]
    patched = list(map(Patched.of, choices))
    if not is_large(choices[0]) or is_large(index) or index.size > 1:
        return None
    return [merged(patched, index.reshape(()))] if len({id(x.base) for x in patched}) == 1 else None


def _places_read(equation: Any, indices: list[Any]) -> Array:
    """The flat places that a slice or a gather reads, with -1 for those that it fills."""
    array, params = equation.invars[0].aval, equation.params
    params = params | {"fill_value": -1} if "fill_value" in params else params
    numbers = jnp.arange(array.size, dtype=np.int32).reshape(array.shape)
    return bind(equation.replace(params=params), [numbers, *indices])[0]


def _read(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any] | None:
    """A slice or a gather of a few elements reads the base, and then looks through the writes."""
    array, size, memory = Patched.of(inputs[0]), size_of(equation.outvars[0]), self.memory
    if not (is_large(array) and size):
        return None
    whole, indices = size_of(equation.invars[0]), list(map(memory.whole, inputs[1:]))
    if size == whole and equation.primitive.name != "gather":
        return inputs[:1]
    if id(array.base) in self.unsorted and not array.writes and sorting.selects(size, whole):
        places = _places_read(equation, indices)
        found = sorting.selected(self.unsorted[id(array.base)][1], places)
        fill = equation.params.get("fill_value")
        return [
            found if fill is None else jnp.where(places < 0, np.array(fill, found.dtype), found)
        ]
    if size > _FEW_READ and 2 * size * max(array.runs, 1) > whole:
        given = [memory.whole(inputs[0]), *indices]
        return self.before_kernel(equation, given, False) or bind(equation, given)
    given = [memory.whole(dataclasses.replace(array, writes=())), *indices]
    (found,) = self.before_kernel(equation, given, True) or bind(equation, given)
    found = found if self.is_invariant(array.base) else memory.read(found)
    for write in array.writes:
        found = write.seen_at(_places_read(equation, indices), found)
    return [found]


def _write(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any] | None:
    sizes = list(map(size_of, equation.invars))
    if equation.primitive.name == "dynamic_update_slice" and sizes[0] == sizes[1]:
        return inputs[1:2]
    if not (all(sizes) and any(map(is_large, inputs))):
        return None
    found = Patched.of(inputs[0]).then(write_of(equation, list(map(self.memory.whole, inputs[1:]))))
    return [found if is_large(found) else self.memory.whole(found)]


def _cast(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any] | None:
    return inputs if keeps_values(equation) and is_large(inputs[0]) else None


def _mark(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any]:
    return inputs[::-1] if is_mark(equation, Mark.EITHER) else inputs


def _stored(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any]:
    (x,) = inputs
    is_in_memory = isinstance(x, Patched) or self.is_invariant(x)
    return inputs if is_in_memory or x.size <= 1 else [stored_p.bind(x)]


def _sort(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any]:
    """If only a few of its results are read, those are selected and the sort is dead code."""
    inputs = list(map(self.memory.whole, inputs))
    if found := self.before_kernel(equation, inputs, False):
        return found
    found = sorting.sort(inputs, equation.params["dimension"], equation.params["num_keys"])
    if found[0].size == found[0].shape[equation.params["dimension"]]:
        self.unsorted[id(found[0])] = found[0], inputs[0].ravel()
    return found


def _jit(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any] | None:
    is_formula = is_long_formula(opened(called(equation))[0])
    return None if is_formula else into_call(self, equation, inputs)


def _deferred(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any]:
    call, is_few = equation.params["call"], size_of(equation.outvars[0]) <= _MANY_DRAWS
    call = call._replace(plan=call.plan._replace(in_kernel=is_few))
    inputs = list(map(self.memory.whole, inputs))
    return self.run(jax.make_jaxpr(functools.partial(traced_now, call=call))(*inputs), inputs)


def _cond(self: "InPlace", equation: Any, inputs: list[Any]) -> list[Any]:
    (index, *operands), types = inputs, [x.aval for x in equation.outvars]
    runs: Any = [functools.partial(self.run, x, operands) for x in equation.params["branches"]]
    return branches.switch(self.memory, index, runs, operands, types)


def _scan(self: "InPlace", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    (constants, carry, rows), memory = scan_inputs(equation, inputs), self.memory
    constants, rows = list(map(memory.whole, constants)), list(map(memory.whole, rows))

    def body(old: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        new = self.run(equation.params["jaxpr"], constants + memory.unpacked(old, carry) + row)
        stacked = list(map(memory.whole, new[len(old) :]))
        return memory.packed(new[: len(old)]), stacked

    if fixed := self.before_kernel(equation, inputs, False):
        return fixed
    if (found := drawing_ahead(self, equation, constants + carry + rows)) is None:
        last, stacked = lax.scan(body, memory.before_loop(carry), rows, **scan_options(equation))
        found = memory.unpacked(last, carry) + stacked
    return self.having_read(inputs, found)


def _while(self: "InPlace", equation: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    condition, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    if condition.out_avals[0].ndim:  # the user has put this loop under vmap
        return None
    (*constants, carry), memory = while_inputs(equation, inputs), self.memory
    for_condition, for_body = (list(map(memory.whole, x)) for x in constants)
    if (found := drawing_ahead(self, equation, for_condition + for_body + carry)) is None:
        last = lax.while_loop(
            lambda old: self.run(condition, for_condition + memory.unpacked(old, carry))[0],
            lambda old: memory.packed(self.run(body, for_body + memory.unpacked(old, carry))),
            memory.before_loop(carry),
        )
        found = memory.unpacked(last, carry)
    return self.having_read(inputs, found)


def _on_whole_array(self: "InPlace", equation: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    if not whole_arrays.applies(equation):
        return None
    inputs, rule = list(map(self.memory.whole, inputs)), whole_arrays.RULES[equation.primitive.name]
    return self.before_kernel(equation, inputs, False) or rule(equation, *inputs)


OWN_RULES: dict[str, Rule] = {
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    "broadcast_in_dim": _broadcast,
    "select_n": _select,
    **dict.fromkeys(indexing.RULES, _write),
    **dict.fromkeys(("slice", "dynamic_slice", "gather"), _read),
    **dict.fromkeys(whole_arrays.RULES, _on_whole_array),
    "sort": _sort,
    **dict.fromkeys(IDENTITIES, identity),
    mark_p.name: _mark,
    "convert_element_type": _cast,
    **dict.fromkeys((stored_p.name, read_first_p.name), _stored),
    **dict.fromkeys(CALLS, into_call),
    "jit": _jit,
    deferred_p.name: _deferred,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}


class InPlace(Lanes):
    """Runs a jaxpr in one lane, whatever the size of its arrays, or raises `Unsupported`."""

    most_elements = 2**31 - 1

    def __init__(self, invariants: Invariants) -> None:
        super().__init__(1, invariants)
        self.memory, self.holds = Memory(), invariants.holds
        # By the identity of an array that repeats one element: the array, and that element.
        self.uniform: dict[int, tuple[Any, Any]] = {}
        # By the identity of a sorted vector: the vector, and its elements as they were.
        self.unsorted: dict[int, tuple[Any, Any]] = {}

    def is_invariant(self, x: Any) -> bool:
        return not isinstance(x, Patched) and self.holds(x)

    def before_kernel(self, equation: JaxprEqn, inputs: list[Any], is_plain: bool) -> list[Any]:
        is_fixed = all(map(self.is_invariant, inputs))
        return super().before_kernel(equation, inputs, is_plain) if is_fixed else []

    def having_read(self, inputs: list[Any], results: list[Any]) -> list[Any]:
        if any(is_large(x) and not self.is_invariant(x) for x in inputs):
            self.memory.read_by(results)
        return results

    def conformed(self, values: list[Any], variables: Sequence[Any], wanted: Any) -> list[Any]:
        return super().conformed(list(map(self.memory.whole, values)), variables, wanted)

    def read(self, values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
        return [
            x if isinstance(x, Patched | Array) else np.asarray(x, atom.aval.dtype)
            for x, atom in zip(Evaluator.read(self, values, atoms), atoms, strict=True)
        ]

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        rule = OWN_RULES.get(equation.primitive.name)
        if rule is not None and (found := rule(self, equation, inputs)) is not None:
            return found
        return super()._apply(equation, list(map(self.memory.whole, inputs)))


def in_place(function: Callable[[Any], Any], invariants: Invariants, given: Any) -> Any:
    """`function(given)`. All that it closes over must come from outside the kernel."""
    closed, example = jax.make_jaxpr(function, return_shape=True)(given)
    invariants.add(closed.consts, closed.consts)
    own = InPlace(invariants)
    results = map(own.memory.whole, own.run(closed, jax.tree.leaves(given)))
    return jax.tree.unflatten(jax.tree.structure(example), results)
