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

_SHORT, _VECTOR, _BLOCK, _POWERS = 32, 16, 1024, 16


def _identity(name: str, dtype: np.dtype) -> np.ndarray:
    if name in ("sum", "or", "xor", "prod"):
        return np.array(name == "prod", dtype)
    if name == "and":
        return ~np.zeros((), dtype)
    if dtype.kind == "b":
        return np.array(name == "min")
    ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array(ends[name == "min"], dtype)


def _rounds(name: str, x: Array, length: int) -> bool:
    """Whether a sum is so long that it would drift, if each term were added to all before it."""
    return name == "sum" and x.dtype.kind == "f" and length > _BLOCK


def _in_blocks(x: Array) -> Array:
    """With its last axis cut into blocks, and filled up with zeros."""
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % _BLOCK)])
    return layout.materialize(lambda: padded).reshape(*x.shape[:-1], -1, _BLOCK)


def reduced(name: str, x: Array, axes: Sequence[int]) -> Array:
    combine, length = reductions.COMBINE[name], math.prod(x.shape[i] for i in axes)
    is_long_sum = _rounds(name, x, length)
    if length <= _SHORT or (x.ndim - 1 not in axes and x.shape[-1] >= _VECTOR and not is_long_sum):
        rows = jnp.moveaxis(x, axes, range(len(axes)))
        return reductions.fold(combine, rows.reshape(length, *rows.shape[len(axes) :]))
    x = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*np.delete(x.shape, axes), length)
    if is_long_sum:
        return reduced(name, reduced(name, _in_blocks(x), [x.ndim]), [x.ndim - 1])
    # XLA leaves a reduction of two operands whole, and LLVM then vectorises it.
    first, half = _identity(name, x.dtype), length // 2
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


def _accumulated(name: str, x: Array, reverse: bool = False) -> Array:
    """Along the last axis."""
    if _rounds(name, x, length := x.shape[-1]):
        within = _accumulated(name, _in_blocks(x[..., ::-1] if reverse else x))
        before = jnp.pad(within[..., :-1, -1], [(0, 0)] * (x.ndim - 1) + [(1, 0)])
        sums = (within + _accumulated(name, before)[..., None]).reshape(*x.shape[:-1], -1)
        return sums[..., :length][..., :: -1 if reverse else 1]

    def add(total: Array, row: Array) -> tuple[Array, Array]:
        return (reductions.COMBINE[name](total, row),) * 2

    first = jnp.full(x.shape[:-1], _identity(name, x.dtype))
    return jnp.moveaxis(lax.scan(add, first, jnp.moveaxis(x, -1, 0), reverse=reverse)[1], 0, -1)


def _running(name: str, equation: JaxprEqn, x: Array) -> list[Array]:
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    return [jnp.moveaxis(_accumulated(name, jnp.moveaxis(x, axis, -1), reverse), -1, axis)]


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
