"""Zipf's law, by rejection from the integral of x**-exponent (Hörmann and Derflinger, 1996).

A candidate is worked out in float64 whatever JAX's mode, so that its low digits are random.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape, count_dtype, largest_count
from .._core.parameters import NON_NEGATIVE_OR_INFINITE, Parameters, Rule
from .._special.elementary import log1p, log_pair, unfold
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import WIDER_DTYPE, Draws, positive
from ._reference import ReferenceLaw
from ._rejecting import until_accepted


class _Envelope(NamedTuple):
    """A mass of 1 for k = 1, and then x**(rise - 1) from 1.5 to n + 0.5.

    Up to x, that curve has the area ((x / 1.5)**rise - 1) / unit, and the power stops at `end`.
    """

    rise: Array
    unit: Array
    end: Array
    total: Array
    last: Array


def _attempt(candidate: Bits, test: Bits, curve: _Envelope) -> Array:
    """The count if it is accepted, else 0."""
    real, count = curve.last.dtype.itemsize, curve.last.dtype
    with jax.enable_x64():
        low, high = candidate.filled()
        u, v = unfold(positive(Bits(high, low), np.dtype(np.float64)))
        area = u * curve.total - 1
        offset = jnp.maximum(area, 0) * curve.unit
        power = jnp.where(offset < -0.5, curve.end - v * curve.total * curve.unit, 1 + offset)
        x = 1.5 * jnp.exp(log_pair(jnp.maximum(power, 1e-300), offset) / curve.rise)
        k = jnp.minimum(x + 0.5, 0.75 * np.iinfo(count).max).astype(count)
        if real == 8:  # past 2**40 the law is flat to rounding over these last digits
            mask = jnp.where(k >> 40 > 0, ~np.uint64(0) >> lax.clz(k >> 40), 0)
            k = k & ~mask | test.low.astype(count) & mask
        k = jnp.where(area < 0, 1, jnp.maximum(k, 2))
        dtype = np.dtype(f"float{8 * real}")
        rise, size = curve.rise.astype(dtype), k.astype(dtype)
    # The curve's area within a half of k, over its height at k.
    step = log1p(1 / (size - 0.5))
    excess = size * jnp.exp(rise * log1p(-0.5 / size)) * (jnp.expm1(rise * step) / rise)
    accept = (k == 1) | ((test.uniform(dtype) * excess < 1) & (k <= curve.last))
    return jnp.where(accept, k, 0)


def _from_bits(bits: Bits, dtype: np.dtype, exponent: Array, n: Array) -> Array:
    with jax.enable_x64():
        # From an exponent of 100 on, no uniform is small enough to give a 2.
        rise = 1 - jnp.minimum(lax.stop_gradient(exponent).astype(np.float64), 100)
        rise, n = jnp.broadcast_arrays(jnp.where(rise == 0, 1e-14, rise), n)
        reach = jnp.where(n > 0, jnp.log((n.astype(np.float64) + 0.5) / 1.5), np.inf)
        unit = rise * 1.5**-rise
        last = jnp.where(n > 0, n, np.array(np.iinfo(n.dtype).max, n.dtype))
        curve = _Envelope(
            rise, unit, jnp.exp(rise * reach), 1 + jnp.expm1(rise * reach) / unit, last
        )
        return until_accepted(bits, _attempt, lambda k: k == 0, curve)


def _prepare(parameters: Parameters, dtype: np.dtype, exponent: Any, n: Any) -> None:
    if n is None:
        parameters.real("exponent", exponent, Rule("above 1 unless n is given", lambda x: x > 1, 2))
        parameters.add("n", np.zeros((), count_dtype()))
    else:
        parameters.real("exponent", exponent, NON_NEGATIVE_OR_INFINITE)
        parameters.whole("n", n, 1, largest_count(dtype), count_dtype())


def _partial_sum(exponent: float, k: Any) -> Any:
    """The sum of j**-exponent up to k: term by term, and then by the midpoint rule."""
    head, rise = (
        np.hstack([0, np.cumsum(np.arange(1, 2.0**16 + 1) ** -exponent)]),
        1 - exponent or 1e-14,
    )
    reach = np.log((np.maximum(k, 2**16) + 0.5) / (2**16 + 0.5))
    return (
        head[np.minimum(k, 2**16).astype(int)]
        + (2**16 + 0.5) ** rise * np.expm1(rise * reach) / rise
    )


def _reference(stats: Any, exponent: float, n: int | None) -> Any:
    total, first, second = (_partial_sum(exponent - i, float(n or np.inf)) for i in range(3))
    return ReferenceLaw(
        lambda k: _partial_sum(exponent, k) / total,
        1,
        n or 2.0**64,
        first / total,
        second / total - (first / total) ** 2,
    )


ZIPF = Law(
    from_bits=_from_bits,
    prepare=_prepare,
    dtypes=checks.int_dtype,
    overflow_advice=f"give n= to end the law at a largest count, or {WIDER_DTYPE}",
    reference=_reference,
)


def zipf(
    state: State,
    exponent: ArrayLike,
    n: ArrayLike | None = None,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from Zipf's distribution.

    `P(k)` is proportional to `k**-exponent`, for k from 1 to `n` or without end.

    This is NumPy's `zipf(exponent)` and SciPy's `zipf(exponent)`, or with `n` its
    `zipfian(exponent, n)`. The method is the rejection-inversion of Hörmann and Derflinger (1996).

    Args:
        state: The generator's state.
        exponent: Above 1, or with `n` from 0.
        n: The greatest value. Without it, an exponent near 1 gives draws that overflow.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.zipf(js.seed(0), 2.0, shape=10_000)
        >>> round(float((x == 1).mean()), 1)
        0.6
    """
    return ZIPF.sample(state, shape, dtype, exponent=exponent, n=n)
