"""Checking what goes into the user's functions, and what comes out of them."""

import inspect
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.frames import as_numpy
from ..._core.parameters import numeric, refuse_times
from ..._core.tracing import traced
from ..._execution import control
from ...generators._state import State
from .labels import holds_labels


def is_array(value: Any) -> bool:
    """Whether it is meant as numbers. A dtype, text or a date is not."""
    if isinstance(value, np.ndarray | np.generic):
        is_text = value.dtype == object and any(isinstance(x, str) for x in value.flat)
        return not (is_text or value.dtype.kind in "USmM" or holds_labels(value))
    is_number = isinstance(value, int | float | complex | jax.Array)
    return is_number or (hasattr(value, "__array__") and not isinstance(value, type))


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_array(name: str, value: Any) -> Any:
    """A tracer or a JAX key as it is, and anything else as a NumPy array in one of JAX's dtypes."""
    if traced(value) or _is_key(value):
        return value if isinstance(value, jax.Array) else jnp.asarray(value)
    refuse_times(name, value := as_numpy(value))
    is_complex = isinstance(value, complex) or getattr(value, "dtype", None) in ("c8", "c16")
    try:
        given = np.asarray(value) if is_complex else numeric(name, value)
    except TypeError:
        raise TypeError(
            f"{name} must hold numbers of one shape, got {reprlib.repr(value)}"
        ) from None
    dtype = jax.dtypes.canonicalize_dtype(np.int64 if given.dtype == object else given.dtype)
    if dtype == given.dtype:
        return given
    if dtype.kind in "iu":
        fits = (given >= np.iinfo(dtype).min) & (given <= np.iinfo(dtype).max)
    else:
        fits = ~np.isfinite(given) | (abs(given) <= np.finfo(dtype).max)
    advice = "" if checks.x64() else "; set JAX_ENABLE_X64=1"
    message = checks.verbatim(f"{name} does not fit {dtype}")
    checks.require(fits, message + ", got {value}" + advice, value=given)
    return given.astype(dtype)


def type_of(given: Any, array: Any, axes: int = 0) -> Any:
    """What to trace a function with for `array`, less its first `axes`. It came from `given`.

    Python's and NumPy's default scalars are all weakly typed, so that they share compiled code.
    """
    if traced(array) and control.in_shard_map():
        return array[(0,) * axes]
    if isinstance(given, jax.Array):
        weak = jax.typeof(given).weak_type
    else:
        size = getattr(getattr(given, "dtype", None), "itemsize", 8)
        weak = array.ndim == axes and size == 8 and array.dtype.kind in "if"
    return jax.ShapeDtypeStruct(array.shape[axes:], array.dtype, weak_type=weak)


def first_axis(name: str, array: Any) -> int:
    if not array.ndim:
        raise ValueError(f"{name} must have a first axis of rows, got a single value")
    return len(array)


def called_as(name: str, function: Any, *arguments: str) -> Callable[..., Any]:
    """`function`, with an error that shows the expected signature if it takes other arguments."""
    checks.check_function(name, function)

    def call(*values: Any) -> Any:
        try:
            return function(*values)
        except TypeError:
            # Only now is the signature read, since that of a decorated function may be untrue.
            if (own := _unfitting_signature(function, len(values))) is None:
                raise
        raise TypeError(
            f"{name} is called as {name}({', '.join(arguments)}) in this run, but it takes {own}"
        )

    return call


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether its signature, if it has one, allows so many arguments."""
    return _unfitting_signature(function, count) is None


def _unfitting_signature(function: Callable[..., Any], count: int) -> inspect.Signature | None:
    signature = None
    try:
        signature = inspect.signature(function)
        signature.bind(*range(count))
    except (TypeError, ValueError):
        return signature
    return None


def one_boolean(name: str, answer: Any) -> jax.Array:
    """What the function `name` returned, as a scalar."""
    if not isinstance(answer, jax.Array | np.ndarray | np.bool_ | bool):
        raise TypeError(f"{name} must return one boolean, got {answer!r}")
    answer = jnp.asarray(answer)
    if answer.dtype != bool or answer.size != 1:
        hint = "combine them with any() or all()" if answer.size > 1 else "use a comparison"
        shown = f"{answer.dtype}{list(answer.shape)}"
        raise TypeError(f"{name} must return one boolean, got {shown}; {hint}")
    return answer.reshape(())


def one_score(name: str, answer: Any) -> jax.Array:
    """What the function `name` returned, as a scalar of at least 32 bits."""
    if isinstance(answer, tuple) and any(isinstance(x, State) for x in answer):
        raise TypeError(f"{name} must return its result alone, without the state")
    is_number = isinstance(answer, jax.Array | np.ndarray | np.generic | int | float)
    if not is_number or (score := jnp.asarray(answer)).size != 1 or score.dtype.kind == "c":
        shown = f"{score.dtype}{list(score.shape)}" if is_number else reprlib.repr(answer)
        raise TypeError(f"{name} must return one real number, got {shown}")
    least = np.float32 if checks.is_float(score.dtype) else np.int32
    return jax.lax.convert_element_type(
        score.reshape(()), score.dtype if score.itemsize >= 4 else least
    )


def checked_result(name: str, result: Any) -> Any:
    """What the function `name` returned, as arrays that can be summarised."""
    for leaf in jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, State)):
        if isinstance(leaf, State):
            raise TypeError(f"{name} must return its result alone, without the state")
        numeric(f"each leaf of {name}'s result", leaf)
    if not jax.tree.leaves(result):
        raise TypeError(f"{name} must return an array or a pytree of arrays, got {result!r}")
    return jax.tree.map(jnp.asarray, result)


class Number(NamedTuple):
    """An array that a function gets, or gets a row of. A message calls it `path`."""

    path: str
    values: Any
    type: Any
    # Whether it is a single number of Python's, which JAX itself would treat as weak.
    is_python: bool = False
