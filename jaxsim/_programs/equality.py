"""Whether two jaxprs of this process compute the same. What cannot be shown equal is different.

Every equation counts, with all of its parameters, whether or not its result is used.
"""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._core.reporting import is_internal
from .._execution.fingerprint import fingerprint
from .._execution.structure import has_our_vmap_rule

# These parameters hold Python rules for derivatives, which are new objects in every trace.
_DERIVATIVE_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}


class Identical:
    """Equal to another only if both hold the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identical) and self.value is other.value


class _Key:
    """There is one for each description in use, so that keys compare and hash by identity."""

    def __init__(self, parts: Hashable) -> None:
        self.fingerprint = functools.cache(lambda: fingerprint(parts))


@dataclasses.dataclass(frozen=True, eq=False)
class _Description:
    """`key` stands for all of a jaxpr but the values of its NumPy arrays, which can change."""

    key: _Key
    arrays: list[np.ndarray]
    inner: list["_Description"]


_keys: weakref.WeakValueDictionary[Hashable, _Key] = weakref.WeakValueDictionary()
# Each jaxpr's descriptions, with and without derivatives. The jaxprs of the samplers recur in
# every trace, so a repeated call describes only the user's own equations.
_known: weakref.WeakKeyDictionary[Any, dict[bool, _Description]] = weakref.WeakKeyDictionary()


def content(array: Any) -> bytes:
    """A hash of the values in an array, an array of keys or a `jax.Ref`."""
    if isinstance(array, jax.Ref):
        array = array[...]
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


class _Describer:
    """Turns a jaxpr into nested tuples. It collects the NumPy arrays and the inner jaxprs."""

    def __init__(self, differentiable: bool) -> None:
        self.differentiable = differentiable
        self.arrays: list[np.ndarray] = []
        self.inner: list[_Description] = []

    def constant(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer | jax.Ref):
            return Identical(value)
        if isinstance(value, jax.Array):
            return content(value) if value.is_fully_addressable else Identical(value)
        self.arrays.append(np.asarray(value))
        return None

    def parameter(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return type(value), *map(self.parameter, value)
        if isinstance(value, int | float | complex | np.generic):
            return type(value), repr(value)  # == would confuse 1 with True, and 0.0 with -0.0
        if isinstance(value, np.ndarray | jax.Array):
            return value.shape, value.dtype, self.constant(value)
        if hasattr(jaxpr := getattr(value, "jaxpr", value), "eqns"):
            self.inner.append(_describe(jaxpr, self.differentiable))
            return self.inner[-1].key, *map(self.constant, getattr(value, "consts", ()))
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value

    def parameters(self, equation: Any) -> Hashable:
        name, params = equation.primitive.name, dict(equation.params)
        # A Python rule may read globals, so it equals nothing. It counts only if it can run.
        for rule in _DERIVATIVE_RULES.get(name, set()) & params.keys():
            params[rule] = object() if self.differentiable else None
        if name == "custom_vmap_call":
            params["rule"] = None if has_our_vmap_rule(equation) else object()
        if name == "jit" and not is_internal(equation):
            params["name"] = None
        if name == "reduce":
            params.pop("computation", None)  # its trace is another parameter
        return tuple((label, self.parameter(value)) for label, value in sorted(params.items()))

    def jaxpr(self, jaxpr: Any) -> Hashable:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Hashable:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return tuple(variable.aval for variable in variables)

        def use(atoms: Any) -> Hashable:
            return tuple(
                (x.aval, self.constant(x.val)) if isinstance(x, Literal) else numbers[x]
                for x in atoms
            )

        inputs = define(jaxpr.constvars), define(jaxpr.invars)
        equations = tuple(
            (e.primitive, e.ctx, self.parameters(e), use(e.invars), define(e.outvars))
            for e in jaxpr.eqns
        )
        return inputs, equations, use(jaxpr.outvars)


def _describe(jaxpr: Any, differentiable: bool) -> _Description:
    known = _known.setdefault(jaxpr, {})
    if differentiable not in known:
        describer = _Describer(differentiable)
        parts = describer.jaxpr(jaxpr)
        key = _keys.setdefault(parts, _Key(parts))
        known[differentiable] = _Description(key, describer.arrays, describer.inner)
    return known[differentiable]


def key_of(jaxpr: Any, differentiable: bool) -> Hashable:
    """Equal for two jaxprs only if they give the same results from the same constants and inputs.

    If they are to be `differentiable`, their derivatives must be the same as well.
    """

    @functools.cache
    def present_values(description: _Description) -> bytes:
        parts = [
            *(x.tobytes() for x in description.arrays),
            *map(present_values, description.inner),
        ]
        return hashlib.sha256(b"".join(parts)).digest()

    description = _describe(jaxpr, differentiable)
    return description.key, present_values(description)
