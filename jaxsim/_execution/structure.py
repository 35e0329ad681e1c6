"""The nesting of jaxprs, in terms that hold in every supported version of JAX."""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jax.interpreters import partial_eval

from .._core import checks
from .._core.reporting import is_internal

T = TypeVar("T")
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_OUTSIDE_CODE = {"pure_callback", "io_callback", "ffi_call", "buffer_callback", "call_tf"}


def once_per_jaxpr(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember a function of a jaxpr. The jaxprs of the samplers recur in every trace."""
    known: weakref.WeakKeyDictionary[Any, T] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def call(jaxpr: Any) -> T:
        if jaxpr not in known:
            known[jaxpr] = function(jaxpr)
        return known[jaxpr]

    return call


def size_of(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def is_ref(variable: Any) -> bool:
    return hasattr(variable.aval, "inner_aval")


def variables(atoms: Sequence[Any]) -> list[Any]:
    """Those of an equation's inputs, or a jaxpr's outputs, that are not literals."""
    return [x for x in atoms if not isinstance(x, Literal)]


def read(values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    """The value of each literal, or of each variable in `values`."""
    return [x.val if isinstance(x, Literal) else values[x] for x in atoms]


def without_dead_code(jaxpr: Any) -> Any:
    """With the same inputs and outputs. The bodies of its loops may still have some."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of `jaxpr` and of all the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        yield from inner_equations(equation)


def users_equations(jaxpr: Any) -> Iterator[Any]:
    """As `equations`, without those inside jaxsim's own functions."""
    for equation in jaxpr.eqns:
        yield equation
        if not is_internal(equation):
            for inner in jaxprs_in_params(equation.params):
                yield from users_equations(inner)


@once_per_jaxpr
def calls_outside_code(jaxpr: Any) -> bool:
    return any(x.primitive.name in _OUTSIDE_CODE for x in users_equations(jaxpr))


def inner_equations(equation: Any) -> Iterator[Any]:
    """The equations of all the jaxprs inside an equation."""
    for inner in jaxprs_in_params(equation.params):
        yield from equations(inner)


def closed_jaxprs_in(equation: Any) -> Iterator[Any]:
    """The jaxprs among an equation's parameters, with their constants if they have any."""
    for value in equation.params.values():
        for x in value if isinstance(value, tuple) else (value,):
            if hasattr(getattr(x, "jaxpr", x), "eqns"):
                yield x


def with_inner_edited(equation: Any, edit: Callable[[Any], Any]) -> Any:
    """The equation with `edit(jaxpr)` for each jaxpr in it. That may be None, for no change."""
    params = {name: edited(x, edit) for name, x in equation.params.items()}
    is_same = all(x is equation.params[name] for name, x in params.items())
    return equation if is_same else equation.replace(params=params)


def edited(value: Any, edit: Callable[[Any], Any]) -> Any:
    """A jaxpr, which may be closed, or a tuple of them. What needs no change stays as it is."""
    if isinstance(value, Jaxpr):
        return edit(value) or value
    if isinstance(getattr(value, "jaxpr", None), Jaxpr):
        inner = edit(value.jaxpr)
        return value if inner is None else value.replace(jaxpr=inner)
    if type(value) is tuple:
        parts = tuple(edited(x, edit) for x in value)
        return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
    return value


def identity_beside(equation: Any, primitive: Any, old: Any, new: Any) -> Any:
    """An equation `new = primitive(old)`, from the same line of source as this one."""
    own: Any = {"primitive": primitive, "params": {}, "effects": frozenset()}
    return equation.replace(invars=[old], outvars=[new], **own)


def called(equation: Any) -> Any:
    """The jaxpr that an equation simply calls with its inputs, or None."""
    return equation.params.get(_CALLS.get(equation.primitive.name))


def has_our_vmap_rule(equation: Any) -> bool:
    """Whether a call of a `custom_vmap` function is one of jaxsim's own."""
    return str(getattr(equation.params["rule"], "__module__", "")).startswith("jaxsim.")


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that may be closed, and its constants."""
    return getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))


def _cut(values: list[T], first: int, second: int) -> tuple[list[T], list[T], list[T]]:
    return values[:first], values[first : first + second], values[first + second :]


def scan_inputs(equation: Any, inputs: list[T]) -> tuple[list[T], list[T], list[T]]:
    """The constants, the carry and the scanned arrays among the inputs of a scan."""
    params = equation.params
    if "num_carry" in params:
        return _cut(inputs, params["num_consts"], params["num_carry"])
    return _cut(inputs, *map(len, params["ft_in"].unpack()[:2]))


def while_inputs(equation: Any, inputs: list[T]) -> tuple[list[T], list[T], list[T]]:
    """The condition's constants, the body's constants and the carry of a while loop."""
    return _cut(inputs, equation.params["cond_nconsts"], equation.params["body_nconsts"])


def too_wide(atoms: Sequence[Any]) -> bool:
    """Whether any of these has 64 bits although x64 is off, as after a local `enable_x64`."""
    dtypes = (getattr(x.aval, "dtype", None) for x in atoms)
    return any(isinstance(x, np.dtype) and x != jax.dtypes.canonicalize_dtype(x) for x in dtypes)


def allowing_wide_types(equation: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which to run an equation again. JAX does not record its x64 mode."""
    return jax.enable_x64(checks.x64() or too_wide([*equation.invars, *equation.outvars]))


def bind(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of an equation for these inputs."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
