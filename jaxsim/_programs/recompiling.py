"""Noticing a model that is compiled again and again because a Python number in it changes."""

import collections
import functools
import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .._core.warning import warn
from .._execution.structure import once_per_jaxpr, users_equations
from .program import Program

_VERSIONS = 4
# For the source code of each function, the sets of numbers that each model has been seen with.
# None stands for a function that has had its warning.
_seen: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


@once_per_jaxpr
def _outline_and_numbers(jaxpr: Any) -> tuple[int, int]:
    """Hashes of the operations with their types, and of the numbers that are written into them."""
    equations = list(users_equations(jaxpr))
    outline = tuple((e.primitive, *(x.aval for x in e.outvars)) for e in equations)
    atoms = [*jaxpr.outvars, *(x for equation in equations for x in equation.invars)]
    numbers = tuple(np.asarray(x.val).tobytes() for x in atoms if isinstance(x, Literal))
    return hash(outline), hash(numbers)


def _source_of(function: Any) -> Any:
    """What stays the same when a closure or a `functools.partial` is made anew."""
    if isinstance(function, bytes):
        return function
    function = inspect.unwrap(function)
    while isinstance(function, functools.partial):
        function = inspect.unwrap(function.func)
    return getattr(function, "__code__", type(function))


def made_from(function: Callable[..., Any], parts: Sequence[Any]) -> Callable[..., Any]:
    """One of our own functions, which is the same model only while the user's `parts` are.

    Those that count are functions, and the contents of files.
    """
    own = functools.partial(function)
    vars(own)["jaxsim_parts"] = [
        function,
        *(x for x in parts if callable(x) or isinstance(x, bytes)),
    ]
    return own


def warn_of_changing_numbers(functions: Sequence[Any], programs: Sequence[Program | None]) -> None:
    """Warn once if the `functions`, which `programs` come from, keep coming with other numbers."""
    given = [program for program in programs if program is not None]
    parts = (part for x in functions for part in getattr(x, "jaxsim_parts", [x]))
    source, *others = map(_source_of, parts)
    versions = _seen.setdefault(source, collections.defaultdict(set))
    if versions is None or given[0].code.differentiable:
        return
    outline, numbers = zip(*(_outline_and_numbers(x.jaxpr) for x in given), strict=True)
    model = hash((outline, *others))
    versions[model].add(numbers)
    if len(versions[model]) == _VERSIONS:
        _seen[source] = None
        warn(
            f"this model has been compiled {_VERSIONS} times, because a Python number in it keeps "
            "changing. Pass such numbers in params, and new values will compile nothing"
        )
