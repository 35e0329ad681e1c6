"""A user's function, traced once. What runs later is this trace, and never the function again."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._core import checks
from .._core.pytree import pytree, static
from .._core.reporting import is_internal
from .._core.tracing import inside_program, tracing
from .._execution import plan
from .._execution.fingerprint import Unidentified, fingerprint, outline
from .._execution.structure import calls_outside_code, closed_jaxprs_in, opened, users_equations
from .equality import Identical, key_of
from .overlaps import reading_first
from .products import with_precise_products


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """The static part of a `Program`. Traces that surely compute the same share one `Code`."""

    jaxpr: Any
    example: Any
    # The constants that cannot be arguments, with None in the places of the others.
    embedded: tuple[Identical | None, ...]
    # Whether it may be differentiated, as it may under any JAX transformation.
    differentiable: bool
    # For each input, whether it is the same in all replicas and steps.
    shared: tuple[bool, ...]
    # Whether it is a model's step, which runs so often that the others hardly count.
    is_step: bool

    @property
    def structure(self) -> Any:
        return jax.tree.structure(self.example)

    def key(self) -> tuple[Hashable, ...]:
        return (
            key_of(self.jaxpr, self.differentiable),
            self.structure,
            self.embedded,
            self.differentiable,
            self.shared,
            self.is_step,
        )

    def computation(self) -> str:
        """A fingerprint of what it computes, or `Unidentified` if another process cannot tell."""
        if _holds_users_array(self.jaxpr) or calls_outside_code(self.jaxpr):
            raise Unidentified("a callback, or an array that a jitted function closes over")
        return fingerprint((self.key()[0], self.embedded))

    def fingerprint(self) -> str:
        rest = outline(self.structure), self.differentiable, self.shared, self.is_step
        return fingerprint((self.computation(), rest))


def _holds_users_array(jaxpr: Any) -> bool:
    """Such an array would be compiled into the program, and so end up on disk."""
    own = [x for x in users_equations(jaxpr) if not is_internal(x)]
    inner = [opened(x) for equation in own for x in closed_jaxprs_in(equation)]
    atoms = [x for equation in users_equations(jaxpr) for x in equation.invars]
    atoms += [x for body in (jaxpr, *(x for x, _ in inner)) for x in body.outvars]
    literals = [x.val for x in atoms if isinstance(x, Literal)]
    return any(np.size(x) > 1 for x in (*literals, *(x for _, xs in inner for x in xs)))


# An entry lasts as long as a cache of JAX's holds its code.
_codes: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()


def _canonical(code: Code) -> Code:
    key = code.key()
    # The older code may hold a NumPy array that has since been changed in place.
    if (older := _codes.get(key)) is not None and older.key() == key:
        return older
    _codes[key] = code
    return code


def _another_view(value: Any) -> Any:
    is_converted = isinstance(value, np.ndarray) and hasattr(value, "aval")
    return type(value)(np.asarray(value), value.aval) if is_converted else value


def _release_conversions(closed: Any) -> None:
    """Give the NumPy constants of a jaxpr, and of those inside it, other objects of equal value.

    JAX converts a float64 array to float32 once, and reuses the result for as long as that object
    lives. If our caches kept it alive, nobody would see a later change to the array.
    """
    if constants := getattr(closed, "consts", None):
        constants[:] = map(_another_view, constants)
    jaxpr = getattr(closed, "jaxpr", closed)
    for atom in (*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)):
        if isinstance(atom, Literal):
            atom.val = _another_view(atom.val)
    for equation in jaxpr.eqns:
        if not is_internal(equation):
            for inner in closed_jaxprs_in(equation):
                _release_conversions(inner)


def _must_embed(constant: Any) -> bool:
    """As an argument, an array that is tied to some devices would clash with the run's mesh."""
    if isinstance(constant, jax.core.Tracer):
        return False
    return isinstance(constant, jax.Ref) or getattr(constant, "committed", False)


@pytree
class Program:
    """A function of fixed shapes, as an argument of `jax.jit`.

    The arrays that the function closed over are the leaves. So jit compiles again when the
    computation changes, and not when the function object or the values of those arrays do.
    """

    arrays: list[Any]
    code: Code = static()

    @classmethod
    def trace(
        cls,
        name: str,
        function: Callable[..., Any],
        *arguments: Any,
        differentiable: bool = False,
        shared: Sequence[bool] = (),
    ) -> "Program":
        """Trace `function`, which errors call `name`, on the shapes of `arguments`.

        Under a JAX transformation it is always `differentiable`. `shared` says which of the last
        inputs are the same in all replicas and steps.
        """
        differentiable |= tracing()
        with checks.naming_trace_errors(name), inside_program(True):
            # JAX remembers a function's trace, so it must be shown a new function.
            closed, example = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
        _release_conversions(closed)
        closed = reading_first(closed)
        embedded = tuple(Identical(x) if _must_embed(x) else None for x in closed.consts)
        arrays = [x for x, held in zip(closed.consts, embedded, strict=True) if held is None]
        shared = (*[False] * (len(closed.jaxpr.invars) - len(shared)), *shared)
        code = Code(closed.jaxpr, example, embedded, differentiable, shared, name == "step")
        return cls(arrays, _canonical(code))

    @property
    def jaxpr(self) -> Any:
        return self.code.jaxpr

    @property
    def example(self) -> Any:
        """The shapes and dtypes of the result."""
        return self.code.example

    @property
    def constants(self) -> list[Any]:
        """A value for each of the jaxpr's `constvars`."""
        arrays = iter(self.arrays)
        return [next(arrays) if held is None else held.value for held in self.code.embedded]

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.jaxpr if plan.on_cpu() else with_precise_products(self.jaxpr)
        results = jax.core.eval_jaxpr(jaxpr, self.constants, *jax.tree.leaves(arguments))
        return self.code.structure.unflatten(results)
