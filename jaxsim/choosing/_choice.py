"""Samples and shuffles of a count or an array."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.discreteness import mark_discrete
from .._core.labels import as_device_values, check_integers_kept
from .._core.parameters import NON_NEGATIVE, numeric
from .._core.resources import check_memory
from .._core.tracing import traced
from .._execution.compiling import compiled
from .._special import elementary, subnormal
from ..generators._state import State, check_state
from ..laws._drawing import Draws
from ..laws._integers import INTEGERS
from . import _orders
from ._categorical import draw_categories, index_dtype
from ._weights import check_on_host, checked_array, report


class _Population:
    """The numbers below `size`, or the entries of `array` along `axis`."""

    def __init__(self, a: Any, axis: int, dtype: DTypeLike | None) -> None:
        given = a if isinstance(a, Array) else numeric("a", a)
        rank = max(given.ndim, 1)
        self.axis = checks.integer("axis", axis, -rank, rank - 1) % rank
        self.array, self.size = None, a
        if given.ndim:
            check_integers_kept("a", a, given)
            held = isinstance(given, Array) or given.dtype.kind == "b" or not given.size
            self.array = jnp.asarray(given if held else as_device_values(given, self.axis))
            self.size, self.dtype = given.shape[self.axis], checks.int_dtype()
            if dtype is not None and self.array.dtype != dtype:
                raise TypeError(f"dtype is for the indices of a count; a has {self.array.dtype}")
        elif traced(a):
            self.dtype = checks.int_dtype(dtype)
        else:
            self.size = checks.integer("a, unless it is an array,", a)
            self.dtype = index_dtype(dtype, self.size)

    def count(self) -> int:
        return checks.integer("a", self.size)

    def take(self, index: Array, ok: Any) -> Array:
        if self.array is None:
            return checks.mark(index.astype(self.dtype), ok)
        values = jnp.take(self.array, index, self.axis, mode="clip")
        plain = jnp.issubdtype(values.dtype, jnp.number) or values.dtype == bool
        return checks.mark(values, jnp.all(ok)) if plain else values


@compiled("size", "count", draws=True)
def _distinct(state: State, size: int, count: int) -> Draws:
    if not count:
        return state, jnp.zeros(0, np.int32)
    state, bits = state.draw((_orders.uniforms_for(size, count),))
    return state, _orders.distinct(bits, size, count)


@compiled("count", "log", draws=True)
def _distinct_by_weight(
    state: State, p: Array, count: int, log: bool
) -> tuple[State, Array, Array, Array]:
    """The draw, whether the weights are valid, and whether enough are positive."""
    state, bits = state.draw(p.shape)
    p = lax.stop_gradient(p).astype(checks.float_dtype())
    logs = p if log else subnormal.logarithm(p, elementary.log)
    sound = log or NON_NEGATIVE.test(p) & ~jnp.isnan(logs)
    index, keys = _orders.first_by_weight(bits, jnp.where(sound, logs, np.inf), max(count, 1))
    return state, index[:count], jnp.isfinite(keys[0]), keys[-1] > -np.inf


def _without_replacement(state: State, p: Any, count: int) -> tuple[State, Array, Any]:
    mark_discrete(p)
    on_host = not isinstance(p, Array)
    if on_host:  # logarithms keep weights that float32 could not hold
        with np.errstate(divide="ignore"):
            p = np.log(check_on_host("p", p, log=False))
        p -= p.max()
    state, index, ok, enough = _distinct_by_weight(state, p, count, on_host)
    message = f"p must have at least {count} positive weights to draw as many without replacement"
    return state, index, report("p", False, ok) & checks.require(enough | ~ok, message)


def choice(
    state: State,
    a: ArrayLike,
    *,
    p: ArrayLike | None = None,
    replace: bool = True,
    axis: int = 0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw a sample from an array, or from the numbers below a count.

    This is NumPy's `choice(a, shape, replace, p, axis)`.

    Args:
        state: The generator's state.
        a: A count, which stands for the numbers below it, or an array.
        p: A weight for each entry. They need not sum to 1. By default all are equal.
        replace: Whether an entry may be drawn again. If not, the sample is as if drawn one at a
            time from what is left.
        axis: The axis of `a` to sample along.
        shape: The shape of the sample, which takes the place of that axis.
        dtype: The integer dtype of the result, if `a` is a count.

    Returns:
        The next state and the sample.

    Raises:
        ValueError: If `a` is empty, the weights are invalid, or there are too few entries to draw
            without replacement.

    Examples:
        >>> import jaxsim as js
        >>> state, hand = js.choice(js.seed(0), 52, replace=False, shape=5)
        >>> len(set(hand.tolist()))
        5
    """
    check_state(state)
    population, shape = _Population(a, axis, dtype), checks.shape(shape)
    count, replace = math.prod(shape), checks.flag("replace", replace)
    if p is not None and np.shape(p := checked_array("p", p)) != (population.count(),):
        raise ValueError(
            f"p must have one weight for each of {population.size}, got shape {np.shape(p)}"
        )
    if not replace and count > population.count():
        raise ValueError(
            f"shape {shape} asks for more than the {population.size} in a, without replacement"
        )
    ok: Any
    if replace and p is not None:
        state, index, ok = draw_categories(state, "p", p, shape)
    elif replace and count:
        ok = checks.require(population.size > 0, "a must not be empty")
        state, index = INTEGERS.sample(state, shape, population.dtype, low=0, high=population.size)
    elif p is not None:
        state, index, ok = _without_replacement(state, p, count)
    else:
        check_memory("this sample", 16 * count)
        (state, index), ok = _distinct(state, population.count() if count else 0, count), True
    return state, population.take(index.reshape(shape), ok & state.valid)


def permutation(
    state: State, a: ArrayLike, *, axis: int = 0, dtype: DTypeLike | None = None
) -> Draws:
    """Put an array, or the numbers below a count, in random order.

    Every order is equally likely. This is NumPy's `permutation(a, axis)`, by the Fisher-Yates
    shuffle.

    Args:
        state: The generator's state.
        a: A count, which stands for the numbers below it, or an array.
        axis: The axis of `a` to shuffle along.
        dtype: The integer dtype of the result, if `a` is a count.

    Returns:
        The next state and the shuffled array.

    Raises:
        ValueError: If the count is negative, or `a` has no such axis.

    Examples:
        >>> import jaxsim as js
        >>> sorted(js.permutation(js.seed(0), 4)[1].tolist())
        [0, 1, 2, 3]
    """
    check_state(state)
    population = _Population(a, axis, dtype)
    size = checks.integer("the length of a", population.count(), 0, checks.MAX_DRAWS)
    check_memory("this permutation", 8 * size)
    state, index = _distinct(state, size, size)
    return state, population.take(index, state.valid)
