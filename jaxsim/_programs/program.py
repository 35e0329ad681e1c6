"""A user's function, traced once. What runs later is this trace, and never the function again."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from .._core import checks
from .._core.pytree import pytree, static
from .._core.tracing import tracing
from .equality import Identical, key_of


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """The static part of a `Program`. Traces that surely compute the same share one `Code`."""

    jaxpr: Any
    example: Any
    # The constants that cannot be arguments, with None in the places of the others.
    embedded: tuple[Identical | None, ...]
    # Whether it may be differentiated, as it may under any JAX transformation.
    differentiable: bool

    @property
    def structure(self) -> Any:
        return jax.tree.structure(self.example)

    def key(self) -> Hashable:
        return (
            key_of(self.jaxpr, self.differentiable),
            self.structure,
            self.embedded,
            self.differentiable,
        )


# An entry lasts as long as a cache of JAX's holds its code.
_codes: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()


def _shared(code: Code) -> Code:
    key = code.key()
    # The older code may hold a NumPy array that has since been changed in place.
    if (older := _codes.get(key)) is not None and older.key() == key:
        return older
    _codes[key] = code
    return code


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
        cls, name: str, function: Callable[..., Any], *arguments: Any, differentiable: bool = False
    ) -> "Program":
        """Trace `function`, which errors call `name`, on the shapes of `arguments`.

        Under a JAX transformation it is always `differentiable`.
        """
        differentiable |= tracing()
        with checks.naming_trace_errors(name):
            # JAX remembers a function's trace, so it must be shown a new function.
            closed, example = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
        embedded = tuple(Identical(x) if _must_embed(x) else None for x in closed.consts)
        arrays = [x for x, held in zip(closed.consts, embedded, strict=True) if held is None]
        return cls(arrays, _shared(Code(closed.jaxpr, example, embedded, differentiable)))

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
        results = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return self.code.structure.unflatten(results)
