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
    """What `discrete_table` returns. `neglected` is the mass of a pmf beyond its last category."""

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
        terms = np.append(terms, new)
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
            tails = np.append(np.cumsum(terms[::-1])[::-1], 0) + beyond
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
    """A table for `discrete`, from unnormalised `weights` or a `pmf` on start, start + 1, ...

    Weights lie along the last axis and may be traced or batched. `values` has a number or an
    array for each category; without it the draws are indices. `pmf` gets whole numbers as floats.

    >>> import jaxsim as js
    >>> table = js.discrete_table([2.0, 0.0], values=[7, 8])
    >>> js.discrete(js.seed(0), table, shape=(3,))[1].tolist()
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


@compiled("shape", "dtype")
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
    """Draws from a `discrete_table`, each from one uniform in constant time."""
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
