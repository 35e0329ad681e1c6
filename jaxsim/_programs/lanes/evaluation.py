"""The pass that runs a jaxpr in lanes.

A value that differs between the lanes has one more axis than its variable. Any other is shared, and
keeps its shape. With a single lane everything is shared, and branches and loops need no mask.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from ..._core.reporting import internal
from ..._execution import control, layout
from ..._execution.deferring import deferred_p, traced_now
from ..._execution.evaluator import Evaluator, Rule, into_call, scan_options
from ..._execution.structure import (
    bind,
    called,
    once_per_jaxpr,
    opened,
    scan_inputs,
    size_of,
    while_inputs,
    without_dead_code,
)
from ..dataflow import NO_LABELS, Labels, following_control, labels_of_outputs
from ..overlaps import read_first_p
from . import indexing, reductions, shapes
from .invariants import Invariants
from .rolling import rolled_p, run_rolled, with_draws_joined
from .shapes import DTYPES, MOST_ELEMENTS, ArrayRule, Unsupported, naming_unsupported

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type cbrt ceil clamp clz convert_element_type cos cosh digamma div eq eq_to erf
    erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to lgamma log log1p log2
    logistic lt lt_to max min mul mulhi ne neg nextafter not one_minus_square or population_count
    polynomial pow reduce_precision rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
# An update in place costs no more for a large array.
_IN_PLACE = indexing.RULES.keys() - {"gather", "dynamic_slice"}
_LONG, _SMALL = 64, 32  # operations, and elements
CALLS = "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
_MARKS = "jaxsim_check", "jaxsim_discrete", "jaxsim_mark", "jaxsim_stored"
_HINTS = "device_put", "name", "optimization_barrier", "reshard", "stage"
IDENTITIES = *_MARKS, *_HINTS, "copy", "stop_gradient"
_VARIES: Labels = frozenset(["varies"])


def has_lanes(x: Any, variable: Any) -> bool:
    return x.ndim > variable.aval.ndim


@once_per_jaxpr
def _sources(jaxpr: Jaxpr) -> list[Labels]:
    """For each output, the numbers of the inputs that would give it lanes."""
    inputs = [frozenset([i]) for i in range(len(jaxpr.invars))]
    return labels_of_outputs(jaxpr, inputs, _spreading)


@following_control
def _spreading(equation: JaxprEqn, given: list[Labels]) -> list[Labels] | None:
    if equation.primitive is control.any_member_p:
        return [NO_LABELS]
    if (inner := called(equation)) is None:
        return None
    return [NO_LABELS.union(*(given[i] for i in x)) for x in _sources(opened(inner)[0])]


def _will_have_lanes(equation: JaxprEqn, inputs: list[Any]) -> list[bool]:
    """For each result of a branch or a loop."""
    pairs = zip(inputs, equation.invars, strict=True)
    given = [_VARIES if has_lanes(*pair) else NO_LABELS for pair in pairs]
    return [x >= _VARIES for x in _spreading(equation, given) or ()]


def _elementwise(self: "Lanes", equation: Any, inputs: list[Any]) -> list[Any]:
    name, result = equation.primitive.name, equation.outvars[0].aval
    takes_scalars = name not in ("add_any", "clamp", "select_n")
    inputs = [
        x if takes_scalars and not x.ndim else self.spread(x, variable, result.shape)
        for x, variable in zip(inputs, equation.invars, strict=True)
    ]
    if name == "convert_element_type":  # its sharding is for the old rank
        return [lax.convert_element_type(inputs[0], result.dtype)]
    return bind(equation, inputs)


def _on_arrays(rule: ArrayRule, self: "Lanes", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    pairs = zip(map(jnp.asarray, inputs), equation.invars, strict=True)
    found = rule(equation, *(x if has_lanes(x, own) else x[..., None] for x, own in pairs))
    found = found if equation.primitive.multiple_results else [found]
    return [lax.squeeze(x, [-1]) if x.shape[-1] == 1 else x for x in found]


def _any_member(self: "Lanes", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    (mask,) = inputs
    by_lane = has_lanes(mask, equation.invars[0]) or (self.is_whole and mask.ndim)
    if self.active is not None and by_lane and mask.shape[-1] == self.width:
        mask &= jnp.broadcast_to(self.active, mask.shape)
    return [control.any_element(mask) if mask.ndim else mask]


@functools.lru_cache(64)
def _traced_whole(call: Any, types: tuple[Any, ...], by_lane: tuple[bool, ...], shape: Any) -> Any:
    """With a `shape`, the elements go one by one. Equal draws of a model share this trace."""

    def whole(*arrays: Array) -> Array:
        pairs = zip(arrays, by_lane, strict=True)
        aligned = (x[..., None] if any(by_lane) and not own else x for x, own in pairs)
        return traced_now(*aligned, call=call)

    def one_by_one(*arrays: Array) -> Array:
        """Side by side, the elements would take more registers than a thread has."""
        rows = [jnp.broadcast_to(x, shape).ravel() for x in arrays]
        return lax.map(lambda own: whole(*own), rows).reshape(shape)

    return jax.make_jaxpr(one_by_one if shape else whole)(*types)


def _deferred(self: "Lanes", equation: Any, inputs: list[Any]) -> list[Any]:
    """The function gets the lanes as an axis, since it chooses its method by what they share."""
    by_lane, call = tuple(map(has_lanes, inputs, equation.invars)), equation.params["call"]
    call = call._replace(plan=call.plan._replace(in_kernel=True))
    shape = equation.outvars[0].aval.shape if self.width == 1 and call.plan.in_thread else ()
    with self.within(self.active if any(by_lane) else None, is_whole=True):
        return self.run(_traced_whole(call, tuple(map(jax.typeof, inputs)), by_lane, shape), inputs)


def _cond(self: "Lanes", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    (index, *operands), branches = inputs, equation.params["branches"]
    if not has_lanes(index, equation.invars[0]):
        wanted = _will_have_lanes(equation, inputs)

        def branch(closed: Any) -> list[Any]:
            return self.conformed(self.run(closed, operands), equation.outvars, wanted)

        return lax.switch(index, [functools.partial(branch, x) for x in branches])
    results: list[Any] = []
    for number, closed in enumerate(branches):
        taken = index == number
        with self.within(taken if self.active is None else taken & self.active):
            own = self.run(closed, operands)
        results = self.selected(taken, own, results or own, equation.outvars, inputs=operands)
    return results


def _scan(self: "Lanes", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    constants, carry, rows = scan_inputs(equation, inputs)
    wanted = _will_have_lanes(equation, inputs)

    def body(old: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        new = self.run(equation.params["jaxpr"], constants + old + row)
        return self.conformed(new[: len(old)], equation.outvars, wanted), new[len(old) :]

    first = self.conformed(carry, equation.outvars, wanted)
    last, stacked = lax.scan(body, first, rows, **scan_options(equation))
    return last + stacked


def _while(self: "Lanes", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    for_condition, for_body, carry = while_inputs(equation, inputs)
    condition, variables = equation.params["cond_jaxpr"], equation.outvars
    wanted = _will_have_lanes(equation, inputs)
    first = self.conformed(carry, variables, wanted)

    def goes_on(carry: list[Any]) -> Any:
        return self.run(condition, for_condition + carry)[0]

    def body(old: list[Any]) -> list[Any]:
        new = self.run(equation.params["body_jaxpr"], for_body + old)
        return self.conformed(new, variables, wanted)

    tested = list(map(has_lanes, for_condition + first, condition.jaxpr.invars))
    by_lane, (test,) = any(tested[i] for i in _sources(condition.jaxpr)[0]), condition.jaxpr.outvars
    if not (by_lane or test.aval.ndim):
        return lax.while_loop(goes_on, body, first)

    # Under vmap the condition has a value for each member, and those are the carry's first axes.
    def masked_body(loop: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
        going, old = loop
        with self.within(self.active if test.aval.ndim else going):
            new = self.selected(going, body(old), old, variables, by_lane)
            return going & goes_on(new), new

    going = goes_on(first)
    if by_lane and self.active is not None:
        going &= jnp.broadcast_to(self.active, going.shape)
    return lax.while_loop(lambda x: control.any_element(x[0]), masked_body, (going, first))[1]


@once_per_jaxpr
def is_long_formula(jaxpr: Jaxpr) -> bool:
    return len(jaxpr.eqns) > _LONG and all(x.primitive.name in ELEMENTWISE for x in jaxpr.eqns)


@functools.partial(jax.jit, static_argnums=(0, 1))
@internal
def _formula(closed: Any, width: int, *inputs: Array) -> list[Array]:
    if width == 1:
        return jax.core.eval_jaxpr(*opened(closed), *inputs)
    return Lanes(width, None).run(closed, inputs)


def _jit(self: "Lanes", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """A cipher stays a call. It is then traced once, and nothing is stored in the middle of it."""
    closed = called(equation)
    if not is_long_formula(opened(closed)[0]):
        return into_call(self, equation, inputs)
    return self.before_kernel(equation, inputs, True) or _formula(closed, self.width, *inputs)


def _expanded(self: "Lanes", equation: Any, inputs: list[Any]) -> list[Any]:
    """Newer versions of JAX keep a function such as `searchsorted` whole until they lower it."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return self.run(jax.make_jaxpr(expand)(*(x.aval for x in equation.invars)), inputs)


def _changes_size(equation: JaxprEqn) -> bool:
    return size_of(equation.outvars[0]) != size_of(equation.invars[0])


def _in_another_width(self: "Lanes", equation: Any, inputs: list[Any]) -> list[Any]:
    recast = functools.partial(shapes.bitcast_by_shifts, dtype=equation.outvars[0].aval.dtype)
    return self.run(jax.make_jaxpr(recast)(equation.invars[0].aval), inputs)


def _zeros(self: "Lanes", equation: Any, inputs: list[Any]) -> list[Any]:
    return [jnp.zeros(x.aval.shape, x.aval.dtype) for x in equation.outvars]


def identity(self: Evaluator, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    return inputs[: len(equation.outvars)]


def _with_lanes(rules: dict[str, ArrayRule]) -> dict[str, Rule]:
    return {name: functools.partial(_on_arrays, rule) for name, rule in rules.items()}


_TRANSPARENT: dict[str, Rule] = {
    "jit": _jit,
    "call_hi_primitive": _expanded,
    "empty": _zeros,
    rolled_p.name: lambda self, *given: run_rolled(self.apply, self.spread, *given),
    **dict.fromkeys(CALLS, into_call),
    **dict.fromkeys(IDENTITIES, identity),
}
_CONTROL: dict[str, Rule] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    control.any_member_p.name: _any_member,
    deferred_p.name: _deferred,
}
# On shared values, XLA runs these well as they are.
_PLAIN: dict[str, Rule] = {
    **dict.fromkeys(("iota", read_first_p.name), lambda _, *given: bind(*given)),
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **_with_lanes(shapes.RULES),
}


class Lanes(Evaluator):
    """Runs a jaxpr on `width` lanes, or raises `Unsupported`."""

    rules: ClassVar[dict[str, Rule]] = (
        _TRANSPARENT | _CONTROL | _PLAIN | _with_lanes(reductions.RULES | indexing.RULES)
    )

    most_elements: ClassVar[int] = MOST_ELEMENTS

    def __init__(self, width: int, invariants: Invariants | None) -> None:
        self.width, self.invariants = width, invariants
        # The lanes whose results will be used, or None for all of them.
        self.active: Array | None = None
        # Whether the jaxpr was traced with the axis of lanes, so that it can run as it is.
        self.is_whole = False

    @contextlib.contextmanager
    def within(self, active: Array | None, is_whole: bool = False) -> Iterator[None]:
        before = self.active, self.is_whole
        self.active, self.is_whole = active, is_whole or self.is_whole
        yield
        self.active, self.is_whole = before

    def evaluate(self, jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = without_dead_code(jaxpr)
        return super().evaluate((self.width > 1 and with_draws_joined(jaxpr)) or jaxpr, inputs)

    def read(self, values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
        found = super().read(values, atoms)
        return [
            x if isinstance(x, Array) else np.asarray(x, atom.aval.dtype)
            for x, atom in zip(found, atoms, strict=True)
        ]

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        with naming_unsupported(equation):
            return self._apply(equation, inputs)

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, rule = equation.primitive.name, self.rules.get(equation.primitive.name)
        if name in _TRANSPARENT:
            return _TRANSPARENT[name](self, equation, inputs)
        fits = all(size_of(x) * self.width <= self.most_elements for x in equation.outvars)
        if found := self.before_kernel(equation, inputs, name in _PLAIN):
            return found
        if equation.outvars and not (equation.effects or any(map(size_of, equation.outvars))):
            return _zeros(self, equation, inputs)
        if name == "bitcast_convert_type" and _changes_size(equation):
            return _in_another_width(self, equation, inputs)
        if name in _CONTROL:
            return _CONTROL[name](self, equation, inputs)
        if self.is_whole:
            return bind(equation, inputs)
        if rule is None:
            raise Unsupported
        if not (fits or name in _IN_PLACE):
            raise Unsupported(f"its arrays have over {self.most_elements:,} elements in all lanes")
        if name == "concatenate":
            equation = equation.replace(invars=list(filter(size_of, equation.invars)))
            inputs = [x for x in inputs if x.size]
        is_empty = not all(x.size for x in (inputs[:1] if name in _IN_PLACE else inputs))
        if is_empty or any(x.dtype not in DTYPES for x in inputs):
            raise Unsupported
        if name in _PLAIN and not any(map(has_lanes, inputs, equation.invars)):
            return bind(equation, inputs)
        return rule(self, equation, inputs)

    def before_kernel(self, equation: JaxprEqn, inputs: list[Any], is_plain: bool) -> list[Any]:
        is_cheap = is_plain and all(size_of(x) <= _SMALL for x in equation.outvars)
        return self.invariants.evaluate(equation, inputs, is_cheap) if self.invariants else []

    def spread(self, x: Any, variable: Any, shape: tuple[int, ...] | None = None) -> Array:
        """`x` in every lane. It is broadcast to `shape`, which has its variable's rank unless 0."""
        shape = (*(variable.aval.shape if shape is None else shape), self.width)
        axes = (*range(variable.aval.ndim), len(shape) - 1)
        return x if x.shape == shape else lax.broadcast_in_dim(x, shape, axes[: x.ndim])

    def conformed(
        self, values: list[Any], variables: Sequence[Any], wanted: list[bool]
    ) -> list[Any]:
        """The `values` in strong types, and with lanes where those are `wanted`."""
        triples = zip(values, variables, wanted, strict=False)
        values = [self.spread(x, variable) if lanes else x for x, variable, lanes in triples]
        return [lax.convert_element_type(x, x.dtype) for x in values]

    def selected(
        self,
        mask: Array,
        new: list[Any],
        old: list[Any],
        variables: Any,
        by_lane: bool = True,
        inputs: Sequence[Any] = (),
    ) -> list[Any]:
        """The `mask` has the first axes of each value, and an axis of lanes if it is `by_lane`.

        Values that are among a branch's `inputs` are probably in memory.
        """
        in_memory, blend = set(map(id, inputs)), layout.blending(mask)
        mask = layout.stored_mask(mask) < 0 if self.width > 1 else mask

        def select(a: Any, b: Any, variable: Any) -> Any:
            are_in_memory = {id(a), id(b)} <= in_memory
            a, b = (self.spread(x, variable) if by_lane else x for x in (a, b))
            if are_in_memory and layout.can_blend(a.dtype):
                return blend(a, b)
            axes = (*range(mask.ndim - by_lane), a.ndim - 1)[: mask.ndim]
            return lax.select(lax.broadcast_in_dim(mask, a.shape, axes), a, b)

        return [
            a if a is b else select(a, b, x) for a, b, x in zip(new, old, variables, strict=True)
        ]


def in_lanes(
    function: Callable[..., Any], width: int, invariants: Invariants, own: Any, *shared: Any
) -> Any:
    """`function(own, *shared)` for each lane. Lanes are the last axis of `own` and of the result.

    All that the function closes over must come from outside the kernel.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
    closed, example = jax.make_jaxpr(function, return_shape=True)(one, *shared)
    invariants.add(closed.consts, closed.consts)
    own = [lax.squeeze(x, [-1]) if width == 1 else x for x in jax.tree.leaves(own)]
    lanes = Lanes(width, invariants)
    results = lanes.run(closed, [*own, *jax.tree.leaves(shared)])
    return jax.tree.unflatten(
        jax.tree.structure(example), map(lanes.spread, results, closed.jaxpr.outvars)
    )
