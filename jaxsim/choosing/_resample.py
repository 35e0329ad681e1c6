"""Resampling for particle filters: n indices, each expected n times its share of the weight."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.discreteness import mark_discrete
from .._execution import layout
from .._execution.compiling import compiled
from ..generators._state import State, check_state
from ..laws._drawing import Draws
from ._categorical import index_dtype
from ._weights import Weights, in_units, locate, report, weights_from


def _expected(units: Array, total: Array, n: int) -> Array:
    return units.astype(np.float64) * n / total.astype(np.float64)


def _fill(ends: Array, n: int) -> Array:
    """Particle i takes the slots from ends[i - 1] up to ends[i]."""
    starts = jnp.zeros(n + 1, np.int32).at[ends.astype(np.int32)]
    return layout.running_sum(
        starts.add(1, mode="promise_in_bounds", wrap_negative_indices=False)[:n]
    )


def _off_the_edges(u: Array, n: int) -> Array:
    """`u` kept away from 0 and 1, so that rounding cannot move a point across a whole number."""
    return jnp.clip(u, n * 2.0**-50, 1 - n * 2.0**-50)


def _systematic(units: Array, u: Array, n: int) -> Array:
    """The points j + u on a line of length n."""
    sums = layout.running_sum(units)
    return _fill(jnp.ceil(_expected(sums, sums[-1], n) - _off_the_edges(u[0], n)), n)


def _stratified(units: Array, u: Array, n: int) -> Array:
    """The points j + u[j]."""
    sums = layout.running_sum(units)
    x = _expected(sums, sums[-1], n)
    stratum = jnp.minimum(x.astype(np.int32), n - 1)
    return _fill(jnp.ceil(x - _off_the_edges(u[stratum], n)), n)


def _multinomial(units: Array, u: Array, n: int) -> Array:
    return locate(units[None], jnp.zeros(n, np.int32), u)


def _residual(units: Array, u: Array, n: int) -> Array:
    """The whole part of each expected count, then independent draws by the fractions."""
    expected = _expected(units, units.sum(), n)
    copies = jnp.floor(expected * (1 + 2.0**-48))  # 2.999... may be a rounded 3
    ends = layout.running_sum(copies.astype(np.int32))
    fractions, _ = in_units(jnp.maximum(expected - copies, 0))
    certain = jnp.arange(n, dtype=np.int32) < ends[-1]
    return jnp.where(certain, _fill(ends, n), _multinomial(fractions, u, n))


METHODS = {
    "systematic": _systematic,
    "stratified": _stratified,
    "residual": _residual,
    "multinomial": _multinomial,
}


@compiled("n", "method", draws=True)
def _draw(state: State, weights: Weights, n: int, method: str) -> tuple[State, Array, Array]:
    batch = weights.values.shape[:-1]
    state, bits = state.draw((*batch, 1 if method == "systematic" else n))
    with jax.enable_x64():
        units, ok = in_units(weights.masses(weights.top(), precise=True))
        each: Any = functools.partial(METHODS[method], n=n)
        for _ in batch:
            each = jax.vmap(each)
        index = each(units, bits.precise()) if n else jnp.zeros((*batch, 0), np.int32)
    return state, index, ok[..., 0]


def resample(
    state: State,
    weights: ArrayLike | None = None,
    *,
    logits: ArrayLike | None = None,
    n: int | None = None,
    method: str = "systematic",
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw the indices of the particles that survive a step of a particle filter.

    A particle is expected `n` times its share of the weight.

    Args:
        state: The generator's state.
        weights: A weight for each particle, on the last axis. They need not sum to 1.
        logits: The logarithms of the weights, in their place. They may be huge or -inf.
        n: How many indices to draw, by default as many as there are particles.
        method: "systematic" gives each particle the floor or the ceiling of its expected count, and
            "stratified" is within 2 of it. Both give indices in rising order. "residual" gives at
            least the floor, and "multinomial" draws independently.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the indices, on a last axis.

    Raises:
        ValueError: If concrete weights are negative, not finite or all zero.

    Examples:
        >>> import jaxsim as js
        >>> js.resample(js.seed(0), [2, 0, 1, 1])[1].tolist()
        [0, 0, 2, 3]
    """
    check_state(state)
    name, method = (
        checks.one_of(weights=weights, logits=logits),
        checks.choice("method", method, METHODS),
    )
    given = weights_from(name, logits if weights is None else weights, log=weights is None)
    n = given.categories if n is None else checks.integer("n", n, 0, checks.MAX_DRAWS - 1)
    checks.shape((*given.values.shape[:-1], n))
    dtype = index_dtype(dtype, given.categories)
    mark_discrete(given)
    state, index, ok = _draw(state, given, n, method)
    return state, checks.mark(index.astype(dtype), report(name, given.log, ok) & state.valid)
