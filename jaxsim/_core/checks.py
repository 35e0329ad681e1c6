"""Input checks. A concrete value raises; a traced one gives a mask and a checkify message."""

import contextlib
import math
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from . import limbs
from .limbs import Limbs
from .reporting import report
from .reporting import verbatim as verbatim
from .tracing import traced

Shape = int | Sequence[int]
MAX_DRAWS = 2**31 - 1


def require(ok: Any, message: str, **values: Any) -> Any:
    """Insist that `ok` holds everywhere, and return it.

    `message` is formatted with `values`, taken at the first element that fails.
    """
    if traced(ok):
        return report(ok, message, values) if ok.size else ok
    ok = np.asarray(ok)
    if not ok.all():
        at = tuple(int(i) for i in np.unravel_index(np.argmin(ok), ok.shape))
        text = message.format(
            **{k: str(np.broadcast_to(v, ok.shape)[at]) for k, v in values.items()}
        )
        raise ValueError(f"{text} (at index {at})" if ok.size > 1 else text)
    return True


def require_no_fault(fault: Any, messages: Sequence[str]) -> Any:
    """`require`, for an integer that is the number of a message, or is negative if all is well."""
    if traced(fault):
        return report(fault < 0, tuple(messages), {"fault": fault})
    if (number := np.max(fault)) >= 0:
        raise ValueError(messages[number])
    return True


def _describe(bound: int) -> str:
    """Large limits read better as powers of two."""
    if bound >= 2**20 and bound & (bound + 1) == 0:
        return f"2**{bound.bit_length()} - 1"
    if bound >= 2**20 and bound & (bound - 1) == 0:
        return f"2**{bound.bit_length() - 1}"
    return str(bound)


def integer(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """A concrete integer from `low` to `high` inclusive."""
    if traced(value):
        raise TypeError(f"{name} must be a concrete integer, got a traced value; make it static")
    try:
        if isinstance(value, bool | np.timedelta64):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {_describe(high)}"
        raise ValueError(f"{name} must be {allowed}, got {number}")
    return number


def wide_integer(name: str, value: Any, low: int, high: int) -> tuple[Limbs, Array]:
    """A scalar below 2**64, concrete or traced, as two limbs and whether it is in range."""
    if not traced(value):
        words = limbs.constant(integer(name, value, low, high))
        return jax.device_put((words, np.True_))
    if not isinstance(value, Array) or value.shape or not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(f"{name} must be an integer scalar, got {value!r}; use vmap for many")
    ok = (value >= low) & (value <= np.array(min(high, jnp.iinfo(value.dtype).max), value.dtype))
    ok = require(ok, f"{name} must be from {low} to {_describe(high)}, got {{value}}", value=value)
    return limbs.from_array(jnp.where(ok, value, low)), ok


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def one_of(**given: Any) -> str:
    """The name of the one argument that is not None."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) != 1:
        *first, last = given
        raise TypeError(f"give exactly one of {', '.join(first)} and {last}")
    return names[0]


def pair(name: str, value: Any) -> tuple[Any, Any]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), got {value!r}") from None
    return low, high


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def shape(value: Shape | None, batch: tuple[int, ...] = (), width: int = 1) -> tuple[int, ...]:
    """The shape of a draw whose parameters have shape `batch` and which takes `width` uniforms."""
    if value is None:
        result = batch
    else:
        sizes = value if isinstance(value, Sequence) or np.ndim(value) else (value,)
        result = tuple(integer("each size in shape", size) for size in sizes)  # type: ignore[union-attr]
        pairs = zip(batch[::-1], result[::-1], strict=False)
        if len(batch) > len(result) or any(have not in (1, want) for have, want in pairs):
            raise ValueError(f"parameters of shape {batch} do not broadcast to shape {result}")
    if math.prod(result) * width > MAX_DRAWS:
        raise ValueError(
            f"shape {result} takes more than 2**31 - 1 uniforms, the limit for one call; "
            "draw in pieces or use replicate"
        )
    return result


def x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _dtype(value: DTypeLike | None, default: type, allowed: Sequence[str]) -> np.dtype:
    if value is None or value is default:
        return jax.dtypes.canonicalize_dtype(default)
    try:
        dtype = np.dtype(value)
    except TypeError:
        raise TypeError(f"dtype must be one of {', '.join(allowed)}, got {value!r}") from None
    if dtype.name not in allowed:
        raise TypeError(f"dtype must be one of {', '.join(allowed)}, got {dtype.name}")
    if dtype.itemsize == 8 and not x64():
        raise ValueError(f"dtype {dtype.name} needs JAX's x64 mode: set JAX_ENABLE_X64=1")
    return dtype


def float_dtype(value: DTypeLike | None = None) -> np.dtype:
    return _dtype(value, float, ("float32", "float64", "bfloat16", "float16"))


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Half-precision draws are worked out in float32 and then rounded."""
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def is_float(dtype: DTypeLike) -> bool:
    """NumPy's `kind` does not know bfloat16."""
    return jnp.issubdtype(dtype, jnp.floating)


_INTEGER_DTYPES = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))


def int_dtype(value: DTypeLike | None = None) -> np.dtype:
    return _dtype(value, int, _INTEGER_DTYPES)


def count_dtype() -> np.dtype:
    """Counts are worked out unsigned, which leaves room to see one pass the signed range."""
    return np.dtype(np.uint64 if x64() else np.uint32)


def largest_count(dtype: np.dtype) -> int:
    return min(np.iinfo(dtype).max, np.iinfo(count_dtype()).max // 2)


def invalid(dtype: DTypeLike) -> np.ndarray:
    """The value that stands for a draw that could not be made."""
    kind = np.dtype(dtype).kind
    marker = False if kind == "b" else np.iinfo(dtype).min if kind in "iu" else np.nan
    return np.array(marker, dtype)


def is_marked_integer(values: Array) -> Array:
    """Where integers are the invalid marker. In narrow or unsigned types it is a common value."""
    if values.dtype.kind == "i" and values.dtype.itemsize >= 4:
        return values == invalid(values.dtype)
    return jnp.zeros(values.shape, bool)


def mark(values: Array, ok: Any) -> Array:
    """`values` with the invalid marker where `ok`, aligned on the leading axes, is false."""
    ok = jnp.asarray(ok)
    ok = ok.reshape(ok.shape + (1,) * (values.ndim - ok.ndim))
    return jnp.where(ok, values, invalid(values.dtype))


@contextlib.contextmanager
def naming_trace_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name} ({type(error).__name__}): write it with jax.numpy in place "
            "of math, numpy or scipy, and jnp.where in place of if. Only inverse_table and "
            "discrete_table take other functions"
        ) from error


def check_function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")


def traceable(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes that a user's function returns, or an error that says why it cannot be used."""
    check_function(name, function)
    with naming_trace_errors(name):
        return jax.eval_shape(lambda *values: function(*values), *arguments)


def static_function(name: str, function: Callable[..., Any]) -> jax.tree_util.Partial:
    """A user's function as an argument of jit, which compiles once for each function."""
    check_function(name, function)
    if isinstance(function, jax.tree_util.Partial):
        return function
    try:
        hash(function)
    except TypeError:
        return jax.tree_util.Partial(lambda *values: function(*values))
    return jax.tree_util.Partial(function)
