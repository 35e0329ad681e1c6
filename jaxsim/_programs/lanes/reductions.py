"""The rules for sums, products and their kin, which become elementwise operations on rows.

XLA would not vectorise a reduction over a leading axis, and may hand a large one to a library.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .shapes import ArrayRule, Unsupported

# Up to `_UNROLLED` rows are combined in one expression, and up to `_LONGEST` in a loop.
_UNROLLED, _LONGEST = 32, 512
# Past so many multiplications, a library's matrix product is faster, unless it has few results.
_LARGEST_PRODUCT, _FEW = 1024, 4


def _rows(x: Array, axes: Sequence[int]) -> Array:
    """`x`, with these axes merged into a first one."""
    if math.prod(x.shape[i] for i in axes) > _LONGEST:
        raise Unsupported
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(-1, *x.shape[len(axes) :])


def fold(combine: Callable[[Any, Any], Any], rows: Any) -> Any:
    count = len(jax.tree.leaves(rows)[0])

    def row(i: Any) -> Any:
        if isinstance(i, int):
            return jax.tree.map(lambda x: lax.index_in_dim(x, i, keepdims=False), rows)
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), rows)

    if count <= _UNROLLED:
        return functools.reduce(combine, map(row, range(count)))
    return lax.fori_loop(1, count, lambda i, total: combine(total, row(i)), row(0))


def _reduce(combine: Callable[..., Array], equation: JaxprEqn, x: Array) -> Array:
    return fold(combine, _rows(x, equation.params["axes"]))


def _best(is_better: Callable[..., Array], equation: JaxprEqn, x: Array) -> Array:
    """As in NumPy, the first NaN wins, and else the first of the best values."""

    def better(old: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = is_better(new[0], old[0]) | ((new[0] != new[0]) & (old[0] == old[0]))
        return lax.select(wins, new[0], old[0]), lax.select(wins, new[1], old[1])

    rows = _rows(x, equation.params["axes"])
    return fold(
        better, (rows, lax.broadcasted_iota(equation.params["index_dtype"], rows.shape, 0))
    )[1]


def _running(combine: Callable[..., Array], equation: JaxprEqn, x: Array) -> Array:
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    rows = _rows(x, [axis])

    def add(total: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(given[0], given[1], combine(total, given[1])),) * 2

    is_first = np.arange(len(rows)) == (len(rows) - 1) * reverse
    return jnp.moveaxis(lax.scan(add, rows[0], (is_first, rows), reverse=reverse)[1], 0, axis)


def is_small_product(equation: Any) -> bool:
    summed, result = equation.params["dimension_numbers"][0][0], equation.outvars[0].aval
    terms = math.prod(equation.invars[0].aval.shape[i] for i in summed)
    return result.dtype != bool and (terms * result.size <= _LARGEST_PRODUCT or result.size <= _FEW)


def terms_of(equation: Any, left: Array, right: Array) -> Array:
    """The products that a dot sums, on a first axis."""
    (summed, batch), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    terms = math.prod(left.shape[i] for i in summed[0])
    if not is_small_product(equation):
        raise Unsupported
    # JAX first casts operands of two dtypes. Floats of one dtype are summed before they are cast.
    dtype = left.dtype if left.dtype == right.dtype and left.dtype.kind == "f" else result.dtype
    dtype = result.dtype if result.dtype.kind == "f" else dtype

    def aligned(x: Array, side: int) -> Array:
        """With the axes [terms, batch, the left's own, the right's own, lanes]."""
        first = (*summed[side], *batch[side])
        x = jnp.moveaxis(x.astype(dtype), first, range(len(first)))
        x = x.reshape(terms, *x.shape[len(summed[side]) :])
        start = 1 + len(batch[side]) if side else x.ndim - 1
        return lax.expand_dims(x, range(start, start + result.ndim + 2 - x.ndim))

    return lax.mul(aligned(left, 0), aligned(right, 1))


def _dot(equation: Any, left: Array, right: Array) -> Array:
    terms = _rows(terms_of(equation, left, right), [0])
    return fold(lax.add, terms).astype(equation.outvars[0].aval.dtype)


_COMBINE = {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}
_BITWISE = {"and": lax.bitwise_and, "or": lax.bitwise_or, "xor": lax.bitwise_xor}
COMBINE = _COMBINE | _BITWISE
RULES: dict[str, ArrayRule] = {
    **{f"reduce_{x}": functools.partial(_reduce, f) for x, f in COMBINE.items()},
    **{f"cum{x}": functools.partial(_running, f) for x, f in _COMBINE.items()},
    "argmax": functools.partial(_best, lax.gt),
    "argmin": functools.partial(_best, lax.lt),
    "dot_general": _dot,
}
