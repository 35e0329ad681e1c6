"""Any law on a finite or countable set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, labels, parameters
from .._core.checks import Shape
from .._core.discreteness import mark_discrete
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution.compiling import compiled, set_up
from ..generators._state import State, check_state
from ..laws._drawing import Draws
from . import _alias, _alias_on_host, _weights
from ._user_function import on_host

_MAX_TERMS = 2**24
_NEGLIGIBLE = 2.0**-65


@pytree
class DiscreteTable:
    """What `discrete_table` returns. It is a pytree, and its other fields are internal.

    Attributes:
        categories: The number of categories.
        values: The value of each category, or None if the draws are indices.
        neglected: The mass of a pmf beyond the last category.

    Examples:
        >>> import jaxsim as js
        >>> js.discrete_table([1, 3])
        <discrete table of 2 categories>
    """

    entries: Limbs
    values: Array | None
    valid: Array
    neglected: Array
    categories: int = static()

    def __repr__(self) -> str:
        batch = f", batch of shape {np.shape(self.valid)}" if np.ndim(self.valid) else ""
        return f"<discrete table of {self.categories} categories{batch}>"


def _terms(pmf: Callable[[Any], Any], start: int) -> tuple[np.ndarray, float]:
    """The probabilities that matter, and the mass after them."""
    evaluate, terms = on_host("pmf", pmf, start + np.arange(7.0)), np.zeros(0)
    while len(terms) < _MAX_TERMS:
        points = start + np.arange(len(terms), max(2 * len(terms), 64))
        new = evaluate(points)
        message = "pmf must be non-negative and finite, got {value} at {point}"
        checks.require((new >= 0) & (new < np.inf), message, value=new, point=points)
        terms = np.hstack([terms, new])
        # Sums over doubling ranges fall geometrically for a power law, and faster for the rest.
        earlier, last = (
            terms[len(terms) // 4 : len(terms) // 2].sum(),
            terms[len(terms) // 2 :].sum(),
        )
        beyond = last**2 / (earlier - last) if last < earlier else np.inf if last else 0.0
        slack = 1e-8 if len(terms) < _MAX_TERMS else 1e-6
        if terms.sum() > 1 + 1e-6:
            raise ValueError(f"pmf must sum to 1, got at least {terms.sum():.9g}")
        if terms.sum() > 1 - slack and beyond < _NEGLIGIBLE / 2:
            tails = np.hstack([np.cumsum(terms[::-1])[::-1], 0]) + beyond
            count = int(np.argmax(tails < _NEGLIGIBLE))
            return terms[:count], float(tails[count])
    raise ValueError(
        f"pmf sums to {terms.sum():.9g} over 2**24 terms from start={start}, with about "
        f"{beyond:.2g} beyond; it must sum to 1 and leave less than 2**-65. Move start, or for a "
        "heavy tail give the cdf to inverse_table"
    )


@compiled()
def _build(weights: Array) -> Limbs:
    return jnp.vectorize(_alias.build, signature="(k)->(m),(m)")(weights)


def discrete_table(
    weights: ArrayLike | None = None,
    values: ArrayLike | None = None,
    *,
    pmf: Callable[[Any], Any] | None = None,
    start: int = 0,
) -> DiscreteTable:
    """Build a table of a discrete distribution, from which `discrete` draws in constant time.

    It is Walker's alias table, in exact integers. Give either `weights` or `pmf`.

    Args:
        weights: A weight for each category, on the last axis. They need not sum to 1, and may be
            traced or batched.
        values: A number or an array for each category. Without them, the draws are indices.
        pmf: The probability of a whole number, which it gets as a float. It must sum to 1.
        start: The least number that `pmf` is asked for.

    Returns:
        A `DiscreteTable`.

    Raises:
        ValueError: If the weights are invalid, the pmf does not sum to 1, or the dtype cannot hold
            the values.

    Examples:
        >>> import jaxsim as js
        >>> table = js.discrete_table([2.0, 0.0], values=[7, 8])
        >>> js.discrete(js.seed(0), table, shape=3)[1].tolist()
        [7, 7, 7]
    """
    if (weights is None) == (pmf is None) or (values is not None if pmf else start != 0):
        raise TypeError("give either weights, with optional values, or pmf, with optional start")
    neglected = 0.0
    if pmf is not None:
        start = checks.integer("start", start, -(2**52), 2**52)
        weights, neglected = _terms(pmf, start)
        values = start + np.arange(len(weights)) if start else None
    array, ok = _weights.check_weights(weights)
    table = None if values is None else _weights.check_values(values, array.shape)
    *batch, count = array.shape
    if not traced(array) and not batch and count <= _alias_on_host.MOST_CATEGORIES:
        parts = (_alias_on_host.build(array), np.True_, array.dtype.type(neglected))
        entries, valid, lost = jax.device_put(parts)
        return DiscreteTable(entries, table, valid, lost, count)
    # The entries are integers, so only this shows a draw whether the weights are differentiated.
    valid, lost = jnp.broadcast_to(ok, batch), neglected + 0 * jnp.asarray(array)[..., 0]
    return DiscreteTable(set_up(_build, array), table, valid, lost, count)


@compiled("shape", "dtype", draws=True)
def _draw(state: State, table: DiscreteTable, shape: tuple[int, ...], dtype: np.dtype) -> Draws:
    state, bits = state.draw_in_bulk(shape)
    draws = _alias.look_up(table.entries, bits.materialized())
    if table.values is not None:
        draws = _weights.pick(table.values, table.valid.shape, draws)
    return state, checks.mark(
        draws.astype(dtype), jnp.broadcast_to(table.valid & state.valid, shape)
    )


def discrete(
    state: State,
    table: DiscreteTable,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from a table of a discrete distribution.

    Each draw takes one uniform and constant time, by the alias method.

    Args:
        state: The generator's state.
        table: What `discrete_table` returned.
        shape: The shape of the draws, to which any batch of tables broadcasts.
        dtype: The dtype of the draws, by default that of the table's values or JAX's integer.

    Returns:
        The next state and the draws.

    Raises:
        TypeError: If `table` is not a `DiscreteTable`.

    Examples:
        >>> import jaxsim as js
        >>> table = js.discrete_table([1, 3], values=[10, 20])
        >>> state, x = js.discrete(js.seed(0), table, shape=10_000)
        >>> round(float((x == 10).mean() * 4))
        1
    """
    check_state(state)
    if not isinstance(table, DiscreteTable):
        raise TypeError(f"table must come from discrete_table, got {type(table).__name__}")
    shape = checks.shape(shape, table.valid.shape)
    mark_discrete(table.neglected)
    if table.values is None:
        dtype = checks.int_dtype(dtype)
        checks.integer(
            f"the last index, in {dtype.name},", table.categories - 1, 0, np.iinfo(dtype).max
        )
    elif dtype is None:
        dtype = table.values.dtype
    elif jnp.issubdtype(dtype, jnp.floating):
        dtype = checks.float_dtype(dtype)
        ok = labels.check_rounding(table.values, dtype, table.valid.ndim)
        state, draws = _draw(state, table, shape, dtype)
        return state, draws if ok is True else checks.mark(draws, ok)
    else:
        dtype = checks.int_dtype(dtype)
        given, info = parameters.numeric("values", table.values), np.iinfo(dtype)
        _, ok = parameters.whole("values", given, info.min, info.max, dtype)
        state, draws = _draw(state, table, shape, dtype)
        return state, checks.mark(draws, jnp.all(ok))
    return _draw(state, table, shape, dtype)
