"""The rules for operations that only move elements. Every array has a last axis of lanes.

That axis has length 1 if all lanes share the array.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn

from ..._execution.evaluator import LIBRARIES

# From an equation and its inputs, its result or a list of them.
ArrayRule = Callable[..., Any]
# The most elements in an array, in all its lanes together. So many stay in cache.
MOST_ELEMENTS = 2**15
DTYPES = {np.dtype(x) for x in "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()}  # noqa: SIM905


class Unsupported(Exception):
    """The program cannot run in lanes, or would be faster under vmap. It may say why."""

    # The innermost equation that was being run.
    equation: JaxprEqn | None = None

    def describe(self) -> str:
        what, equation = "this model", self.equation
        if equation is not None:
            types = ", ".join(x.aval.str_short() for x in equation.invars[:4])
            what = (
                f"{equation.primitive.name}({types}){_users_line(equation.source_info.traceback)}"
            )
        return what + "".join(f": {x}" for x in self.args)


@contextlib.contextmanager
def naming_unsupported(equation: JaxprEqn) -> Iterator[None]:
    try:
        yield
    except Unsupported as error:
        error.equation = error.equation or equation.replace(source_info=source_info_util.current())
        raise


def with_equal_lanes(*arrays: Array) -> list[Array]:
    lanes = max(x.shape[-1] for x in arrays)
    return [jnp.broadcast_to(x, (*x.shape[:-1], lanes)) for x in arrays]


def bitcast_by_shifts(x: Array, dtype: np.dtype) -> Array:
    """For one replica, a bitcast that adds or removes a last axis. The low bits come first."""
    if not {x.dtype, dtype} <= DTYPES:
        raise Unsupported
    narrow, wide = sorted([x.dtype.itemsize, dtype.itemsize])
    words = lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}").astype(f"u{wide}")
    shifts = [np.array(8 * i, words.dtype) for i in range(0, wide, narrow)]
    if dtype.itemsize == narrow:
        words = jnp.stack([words >> shift for shift in shifts], -1).astype(f"u{narrow}")
    else:
        parts = map(lax.shift_left, jnp.unstack(words, axis=-1), shifts)
        words = functools.reduce(lax.bitwise_or, parts)
    return lax.bitcast_convert_type(words, dtype)


def _broadcast(equation: JaxprEqn, x: Array) -> Array:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), (*axes, len(shape)))


def _reshape(equation: Any, x: Array) -> Array:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        x = lax.transpose(x, (*equation.params["dimensions"], x.ndim - 1))
    return lax.reshape(x, (*equation.outvars[0].aval.shape, x.shape[-1]))


def _slice(equation: Any, x: Array) -> Array:
    starts, limits, strides = map(
        equation.params.get, ("start_indices", "limit_indices", "strides")
    )
    return lax.slice(x, (*starts, 0), (*limits, x.shape[-1]), strides and (*strides, 1))


def _split(equation: JaxprEqn, x: Array) -> list[Array]:
    ends, axis = np.cumsum(equation.params["sizes"]).tolist(), equation.params["axis"]
    return [lax.slice_in_dim(x, *part, 1, axis) for part in zip([0, *ends], ends, strict=False)]


def _unstack(equation: JaxprEqn, x: Array) -> list[Array]:
    axis = equation.params["axis"]
    return [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]


def _stack(equation: JaxprEqn, *arrays: Array) -> Array:
    axis = equation.params["axis"]
    return lax.concatenate([lax.expand_dims(x, [axis]) for x in with_equal_lanes(*arrays)], axis)


def _pad(equation: JaxprEqn, x: Array, value: Array) -> Array:
    widths = (*equation.params["padding_config"], (0, 0, 0))
    if len(value) == 1:
        return lax.pad(x, value[0], widths)
    is_given = lax.pad(np.ones((*x.shape[:-1], 1), bool), np.False_, widths)
    padded = lax.pad(x, np.zeros((), x.dtype), widths)
    return jnp.where(is_given, padded, lax.expand_dims(value, range(x.ndim - 1)))


RULES: dict[str, ArrayRule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda e, x: lax.transpose(x, (*e.params["permutation"], x.ndim - 1)),
    "rev": lambda e, x: lax.rev(x, e.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "stack": _stack,
    "concatenate": lambda e, *xs: lax.concatenate(with_equal_lanes(*xs), e.params["dimension"]),
    "tile": lambda e, x: jnp.tile(x, (*e.params["reps"], 1)),
    "pad": _pad,
}


def _users_line(traceback: Any) -> str:
    """The innermost line outside JAX and jaxsim."""
    frames = [x for x in getattr(traceback, "frames", ()) if not x.file_name.startswith(LIBRARIES)]
    return next((f" at {x.file_name}:{x.line_num}, in {x.function_name}" for x in frames), "")
