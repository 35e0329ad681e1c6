"""The pass that runs a jaxpr on scalars, with each element of a small array in its own register."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive

from ..._execution import control
from ..._execution.evaluator import Evaluator, Rule, into_call
from ..._execution.pallas import Target
from ..._execution.structure import (
    equations,
    scan_inputs,
    size_of,
    variables,
    while_inputs,
    without_dead_code,
)
from ..lanes.evaluation import CALLS, ELEMENTWISE, IDENTITIES, identity
from ..lanes.shapes import DTYPES, Unsupported, naming_unsupported
from ..overlaps import read_first_p
from . import arithmetic
from .arithmetic import Scalar, is_known
from .memory import InMemory
from .registers import MOST_ELEMENTS, Registers, Value

# A scan is unrolled up to so many operations.
_UNROLLED = 1024

# It gives 0, 1, 2, ... to the threads in the order in which they ask. Its operand is not used.
ticket_p = Primitive("jaxsim_ticket")
ticket_p.def_abstract_eval(lambda last: last)


def _elementwise(self: "Elements", equation: Any, inputs: list[Value]) -> list[Value]:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    apply = functools.partial(arithmetic.apply, self.target, name, equation.params, dtype)
    return [self.each(apply, *inputs)]


def _broadcast(params: Any, x: np.ndarray) -> np.ndarray:
    axes = params["broadcast_dimensions"]
    added = tuple(set(range(len(params["shape"]))) - set(axes))
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(axes)), added), params["shape"])


def _slice(params: Any, x: Any) -> np.ndarray:
    steps = params["strides"] or itertools.repeat(1)
    return x[(*map(slice, params["start_indices"], params["limit_indices"], steps), ...)]


def _pad(params: Any, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    for axis, (before, after, between) in enumerate(params["padding_config"]):
        places = before + np.arange(x.shape[axis]) * (between + 1)
        source = np.full(places[-1] + 1 + after, x.shape[axis])
        inside = (places >= 0) & (places < len(source))
        source[places[inside]] = np.flatnonzero(inside)
        x = np.insert(x, x.shape[axis], value, axis).take(source, axis)
    return x


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda p, x: list(map(np.asarray, np.moveaxis(x, p["axis"], 0))),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "pad": _pad,
}


def _move(self: "Elements", equation: Any, inputs: list[Value]) -> list[Value]:
    name, params, x = equation.primitive.name, equation.params, inputs[0]
    if isinstance(x, InMemory) and (view := x.viewed(name, params, equation.outvars[0].aval.shape)):
        return [view]
    found = _MOVES[name](params, *map(self.loaded, inputs))
    return found if equation.primitive.multiple_results else [np.asarray(found)]


def _iota(self: "Elements", equation: Any, _: list[Value]) -> list[Value]:
    params = equation.params
    return [self.constant(np.indices(params["shape"], params["dtype"])[params["dimension"]])]


def _columns(x: np.ndarray, axes: Sequence[int]) -> list[np.ndarray]:
    """The arrays that a reduction over these axes combines."""
    x = np.moveaxis(x, axes, range(len(axes)))
    return list(map(np.asarray, x.reshape(-1, *x.shape[len(axes) :])))


def _fold(name: str, self: "Elements", equation: Any, inputs: list[Value]) -> list[Value]:
    x, dtype = self.loaded(inputs[0]), equation.outvars[0].aval.dtype
    combine = functools.partial(arithmetic.apply, self.target, name, {}, dtype)
    columns = _columns(x, equation.params.get("axes", range(x.ndim)))
    return [functools.reduce(functools.partial(self.each, combine), columns)]


def _reduce(self: "Elements", equation: Any, inputs: list[Value]) -> list[Value]:
    arrays, total = inputs[: len(inputs) // 2], inputs[len(inputs) // 2 :]
    columns = (_columns(self.loaded(x), equation.params["dimensions"]) for x in arrays)
    for column in zip(*columns, strict=True):
        total = self.run(equation.params["jaxpr"], [*total, *column])
    return total


def _dynamic_slice(self: "Elements", equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    starts = list(map(self.scalar, inputs[1:]))
    return [self.window(inputs[0], starts, equation.params["slice_sizes"])]


def _gather(self: "Elements", equation: Any, inputs: list[Value]) -> list[Value]:
    """Lanes leave only this kind, which takes whole rows."""
    (x, indices), result = inputs, equation.outvars[0].aval
    numbers, sizes = equation.params["dimension_numbers"], (1, *x.shape[1:])
    batch, fills = indices.shape[:-1], equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    takes_rows = numbers.start_index_map == (0,) and equation.params["slice_sizes"] == sizes
    if fills or not takes_rows or min(numbers.offset_dims, default=len(batch)) < len(batch):
        raise Unsupported
    zeros = [np.int32(0)] * len(sizes[1:])
    rows = [self.window(x, [at, *zeros], sizes) for at in self.scalars([indices])]
    return [np.stack(list(map(self.loaded, rows))).reshape(result.shape)]


def _update(self: "Elements", equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    starts = list(map(self.scalar, inputs[2:]))
    return [self.updated(inputs[0], self.loaded(inputs[1]), starts)]


def _cond(self: "Elements", equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    index, branches = self.scalar(inputs[0]), equation.params["branches"]
    if is_known(index):
        return self.run(branches[index], inputs[1:])
    results: list[Value] = []

    def branch(closed: Any) -> list[Scalar]:
        results[:] = self.run(closed, inputs[1:])
        return self.to_carry(results)

    found = lax.switch(index, [functools.partial(branch, x) for x in branches])
    return self.from_carry(found, results)


def _while(self: "Elements", equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    for_condition, for_body, carry = while_inputs(equation, inputs)
    condition, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]

    def goes_on(carry: list[Value]) -> np.ndarray:
        return self.loaded(self.run(condition, for_condition + carry)[0])

    def any_goes_on(carry: list[Value]) -> Scalar:
        return functools.reduce(arithmetic.either, self.scalars([goes_on(carry)]))

    def step(old: list[Value]) -> list[Value]:
        new = self.run(body, for_body + old)
        if not condition.out_avals[0].ndim:
            return new
        # Under the user's vmap, the condition has the first axes of each array.
        going = goes_on(old)
        masks = (np.expand_dims(going, tuple(range(going.ndim, len(x.shape)))) for x in old)
        return list(map(functools.partial(self.each, arithmetic.select), masks, new, old))

    return self.loop(any_goes_on, step, carry)


def _scan(self: "Elements", equation: Any, inputs: list[Value]) -> list[Value]:
    constants, carry, rows = scan_inputs(equation, inputs)
    closed, length, count = equation.params["jaxpr"], equation.params["length"], len(carry)
    stacked = [
        self.constant(np.zeros(x.aval.shape, x.aval.dtype)) for x in equation.outvars[count:]
    ]

    def step(old: list[Value]) -> list[Value]:
        done = at = self.scalar(old[0])
        if equation.params["reverse"]:
            at = arithmetic.sub(np.int32(length - 1), done)

        def starts(x: Value) -> list[Scalar]:
            return [at, *[np.int32(0)] * len(x.shape[1:])]

        row = (_reshaped(self.window(x, starts(x), (1, *x.shape[1:])), x.shape[1:]) for x in rows)
        new = self.run(closed, [*constants, *old[1 : 1 + count], *row])
        pairs = zip(old[1 + count :], new[count:], strict=True)
        outputs = [self.updated(x, self.loaded(own)[None], starts(x)) for x, own in pairs]
        return [self.held([arithmetic.add(done, np.int32(1))], ()), *new[:count], *outputs]

    def goes_on(old: list[Value]) -> Scalar:
        return arithmetic.less(self.scalar(old[0]), np.int32(length))

    carry = [self.constant(np.int32(0)), *carry, *stacked]
    if length > MOST_ELEMENTS or length * len(list(equations(closed.jaxpr))) > _UNROLLED:
        return self.loop(goes_on, step, carry)[1:]
    return functools.reduce(lambda old, _: step(old), range(length), carry)[1:]


def _reshaped(x: Value, shape: tuple[int, ...]) -> Value:
    return x._replace(shape=shape) if isinstance(x, InMemory) else x.reshape(shape)


_FOLDS = {"sum": "add", "prod": "mul"} | {x: x for x in ("max", "min", "and", "or", "xor")}


class Elements(Evaluator, Registers):
    """Runs a jaxpr in a thread of the `target`, or raises `Unsupported`."""

    rules: ClassVar[dict[str, Rule]] = {
        **dict.fromkeys(ELEMENTWISE, _elementwise),
        **dict.fromkeys(_MOVES, _move),
        **dict.fromkeys(("jit", *CALLS), into_call),
        **dict.fromkeys((*IDENTITIES, read_first_p.name), identity),
        **{f"reduce_{x}": functools.partial(_fold, name) for x, name in _FOLDS.items()},
        control.any_member_p.name: functools.partial(_fold, "or"),
        ticket_p.name: lambda self, *_: [self.held([self.target.increment(self.counter)], ())],
        "reduce": _reduce,
        "iota": _iota,
        "dynamic_slice": _dynamic_slice,
        "dynamic_update_slice": _update,
        "gather": _gather,
        "cond": _cond,
        "while": _while,
        "scan": _scan,
    }

    def __init__(self, target: Target, counter: Any) -> None:
        """`counter` is the reference that tickets come from."""
        super().__init__(target)
        self.counter = counter

    def run(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        constants = map(self.constant, getattr(closed, "consts", ()))
        return self.evaluate(getattr(closed, "jaxpr", closed), [*constants, *inputs])

    def evaluate(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        """Arrays are updated in place, so an update whose result is not used must not happen."""
        return super().evaluate(without_dead_code(jaxpr), inputs)

    def read(self, values: dict[Any, Value], atoms: Sequence[Any]) -> list[Value]:
        pairs = zip(super().read(values, atoms), atoms, strict=True)
        return [
            self.constant(np.asarray(x, atom.aval.dtype)) if not variables([atom]) else x
            for x, atom in pairs
        ]

    def apply(self, equation: Any, inputs: list[Value]) -> list[Value]:
        with naming_unsupported(equation):
            rule = self.rules.get(equation.primitive.name)
            if rule is None or any(x.aval.dtype not in DTYPES for x in equation.outvars):
                raise Unsupported
            if equation.outvars and not any(map(size_of, equation.outvars)):
                return [self.held([], x.aval.shape) for x in equation.outvars]
            return rule(self, equation, inputs)
