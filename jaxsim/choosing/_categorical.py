"""A category for each uniform, by inversion: the first whose running sum passes u."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, limbs
from .._core.checks import Shape
from .._core.discreteness import mark_discrete
from .._execution import layout
from .._execution.compiling import compiled
from ..generators._state import State, check_state
from ..laws._drawing import Draws
from ._weights import Weights, checked_array, in_units, is_sound, locate, report, weights_from

# Up to _FEW categories are searched one by one. More form blocks, where rows have few draws.
_FEW, _BLOCK = 48, 16


def _among_few(masses: list[Array], u: Array) -> tuple[Array, Array]:
    """The category that holds u, or -1 if the masses are bad, and u's place within it."""
    *sums, total = itertools.accumulate(masses)
    target = u * total
    index, start, own = jnp.zeros(target.shape, np.int32), jnp.zeros_like(target), masses[0]
    for below, mass in zip(sums, masses[1:], strict=True):
        passed = below <= target
        # The sums rise, so a count finds the last that has passed, and needs no branch on scalars.
        index += passed.astype(np.int32)
        start, own = limbs.where(passed, (below, mass), (start, own))
    return jnp.where(is_sound(total), index, -1), jnp.minimum((target - start) / own, 1 - 2.0**-52)


def _directly(weights: Weights, u: Array) -> tuple[Array, Array]:
    columns = weights.columns()
    top = functools.reduce(jnp.maximum, (x.values for x in columns))
    return _among_few([x.masses(top) for x in columns], u)


def _by_blocks(weights: Weights, row: Array, u: Array) -> tuple[Array, Array]:
    """Find the block and then the entry, so that no running sum over a whole row is stored."""
    if weights.categories <= _BLOCK:
        return _directly(weights.each(lambda x: x[row]), u)
    if not checks.is_float(weights.values.dtype):  # the padding may be -inf
        weights = weights.each(lambda x: x.astype(np.float64))
    top, blocks = weights.top(), -(-weights.categories // _BLOCK)
    nothing = np.array(-np.inf if weights.log else 0, weights.values.dtype)
    ends = ((0, 0), (0, blocks * _BLOCK - weights.categories))
    weights = weights.each(
        lambda x: jnp.pad(x, ends, constant_values=nothing).reshape(len(x), blocks, _BLOCK)
    )
    totals = layout.materialize(lambda: jnp.asarray(sum(x.masses(top) for x in weights.columns())))
    block, u = _by_blocks(Weights(totals, None, log=False), row, u)
    inside = layout.materialize(lambda: weights.each(lambda x: x[row, block]))
    entry, u = _among_few([x.masses(top[row, 0]) for x in inside.columns()], u)
    return jnp.where(block < 0, -1, block * _BLOCK + entry), u


def invert(weights: Weights, u: Array) -> Array:
    """int32 indices for float64 `u`, to which the rows broadcast; -1 for a bad row."""
    *batch, size = weights.values.shape
    rows = math.prod(batch)
    if size <= _FEW:
        return _directly(weights.each(lambda x: x[(None,) * (u.ndim - len(batch))]), u)[0]
    if not u.size:
        return jnp.zeros(u.shape, np.int32)
    weights = weights.each(lambda x: x.reshape(rows, size))
    row = jnp.broadcast_to(jnp.arange(rows, dtype=np.int32).reshape(batch), u.shape)
    if u.size * _BLOCK < rows * size:
        return _by_blocks(weights, row, u)[0]
    units, ok = in_units(weights.masses(weights.top()))
    return jnp.where(ok[row, 0], locate(units, row, u), -1)


@compiled("shape", draws=True)
def _draw(state: State, weights: Weights, shape: tuple[int, ...]) -> Draws:
    state, bits = state.draw(shape)
    weights = jax.lax.stop_gradient(weights)  # a derivative would be traced outside x64 mode
    with jax.enable_x64():
        index = invert(weights, bits.precise())
    # The indices often go into a gather, which would cost the cipher its vectors.
    return state, layout.materialize_if_large((index,))[0]


def draw_categories(
    state: State, name: str, given: ArrayLike, shape: Shape | None
) -> tuple[State, Array, Array]:
    """Indices, and where they are valid. The weights are logits if `name` says so."""
    weights = weights_from(name, given, log=name == "logits")
    mark_discrete(weights)
    state, index = _draw(state, weights, checks.shape(shape, weights.values.shape[:-1]))
    return state, index, report(name, weights.log, index >= 0) & state.valid


def index_dtype(dtype: DTypeLike | None, count: int) -> np.dtype:
    dtype = checks.int_dtype(dtype)
    checks.integer(f"the last index, in {dtype.name},", count - 1, -1, np.iinfo(dtype).max)
    return dtype


def categorical(
    state: State,
    weights: ArrayLike | None = None,
    *,
    logits: ArrayLike | None = None,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw indices from a categorical distribution.

    Index k has the probability `weights[k] / sum(weights)`. The weights may be traced and new at
    each call. For very many draws from one row of them, `discrete` is faster.

    For one row this is NumPy's `choice(len(p), p=p)`, where p sums to 1. The method is inversion,
    with sums in 64 bits.

    Args:
        state: The generator's state.
        weights: A weight for each category, on the last axis. They need not sum to 1, and a zero is
            never drawn.
        logits: The logarithms of the weights, in their place. They may be huge or -inf.
        shape: The shape of the draws, to which the other axes of the weights broadcast.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the indices.

    Raises:
        ValueError: If concrete weights are negative, not finite or all zero.

    Examples:
        >>> import jaxsim as js
        >>> js.categorical(js.seed(0), [[0, 3, 0], [5, 0, 0]])[1].tolist()
        [1, 0]
    """
    check_state(state)
    name = checks.one_of(weights=weights, logits=logits)
    given = checked_array(name, logits if weights is None else weights)
    dtype = index_dtype(dtype, given.shape[-1])
    state, index, ok = draw_categories(state, name, given, shape)
    return state, checks.mark(index.astype(dtype), ok)
