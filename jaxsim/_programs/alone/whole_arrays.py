"""The rules for reducing and summing up a long array inside a kernel.

XLA would split a long reduction into a tree of slow ones or hand it to a library.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..._execution import layout
from ..._execution.structure import bind, size_of
from ..lanes import indexing, reductions

_SHORT, _VECTOR, _POWERS = 32, 16, 16


def _identity(name: str, dtype: np.dtype) -> np.ndarray:
    if name in ("sum", "or", "xor", "prod"):
        return np.array(name == "prod", dtype)
    if name == "and":
        return ~np.zeros((), dtype)
    if dtype.kind == "b":
        return np.array(name == "min")
    ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array(ends[name == "min"], dtype)


def reduced(name: str, x: Array, axes: Sequence[int]) -> Array:
    combine, length = reductions.COMBINE[name], math.prod(x.shape[i] for i in axes)
    if length <= _SHORT or (x.ndim - 1 not in axes and x.shape[-1] >= _VECTOR):
        rows = jnp.moveaxis(x, axes, range(len(axes)))
        return reductions.fold(combine, rows.reshape(length, *rows.shape[len(axes) :]))
    # XLA leaves a reduction of two operands whole, and LLVM then vectorises it.
    first, x = _identity(name, x.dtype), jnp.moveaxis(x, axes, range(-len(axes), 0))
    x, half = x.reshape(*x.shape[: -len(axes)], length), length // 2
    halves, last = (x[..., :half], x[..., half : 2 * half]), [x[..., -1]] * (length % 2)
    found = lax.reduce(halves, (first, first), lambda a, b: tuple(map(combine, a, b)), [x.ndim - 1])
    return functools.reduce(combine, [*found, *last])


def _reduce(name: str, equation: JaxprEqn, x: Array) -> list[Array]:
    return [reduced(name, x, equation.params["axes"])]


def _best(name: str, equation: JaxprEqn, x: Array) -> list[Array]:
    """As in NumPy, the first NaN wins, and else the first of the best values."""
    axes, dtype = equation.params["axes"], equation.params["index_dtype"]
    is_best = (x == lax.expand_dims(reduced(name, x, axes), axes)) | (x != x)
    places = jnp.where(is_best, lax.broadcasted_iota(np.int32, x.shape, axes[0]), x.shape[axes[0]])
    return [reduced("min", places, axes).astype(dtype)]


def _running(name: str, equation: JaxprEqn, x: Array) -> list[Array]:
    combine, axis = reductions.COMBINE[name], equation.params["axis"]
    rows = jnp.moveaxis(x, axis, 0)
    first = jnp.full(rows.shape[1:], _identity(name, x.dtype))
    add = lambda total, row: (combine(total, row),) * 2  # noqa: E731
    return [
        jnp.moveaxis(lax.scan(add, first, rows, reverse=equation.params["reverse"])[1], 0, axis)
    ]


def _dot(equation: Any, left: Array, right: Array) -> list[Array]:
    terms = reductions.terms_of(equation, left[..., None], right[..., None])[..., 0]
    found = reduced("sum", jnp.moveaxis(terms, 0, -1), [terms.ndim - 1])
    return [found.astype(equation.outvars[0].aval.dtype)]


def _power(equation: Any, base: Array, exponents: Array) -> list[Array]:
    """XLA calls a library for each element. Small whole powers of one number come from a table."""

    def from_table() -> Array:
        table = layout.materialize(
            lambda: lax.pow(base, jnp.arange(_POWERS, dtype=exponents.dtype))
        )
        return indexing.selected(table, exponents)

    exponents = layout.materialize(lambda: exponents)
    are_small = reduced("and", (exponents >= 0) & (exponents < _POWERS), range(exponents.ndim))
    return [lax.cond(are_small, from_table, lambda: lax.pow(base, exponents))]


def applies(equation: Any) -> bool:
    """Short arrays are left to the rules for lanes."""
    sizes = list(map(size_of, equation.invars))
    if equation.primitive.name == "pow":
        base, exponents = (x.aval for x in equation.invars)
        return not base.ndim and exponents.dtype.kind == "i" and exponents.size > 4 * _POWERS
    return equation.primitive.name == "reduce" or (all(sizes) and max(sizes) > _SHORT)


RULES: dict[str, Callable[..., list[Any]]] = {
    **{f"reduce_{x}": functools.partial(_reduce, x) for x in reductions.COMBINE},
    **{f"cum{x}": functools.partial(_running, x) for x in ("sum", "prod", "max", "min")},
    **{f"arg{x}": functools.partial(_best, x) for x in ("max", "min")},
    "dot_general": _dot,
    "pow": _power,
    "reduce": lambda equation, *inputs: bind(equation, list(inputs)),
}
