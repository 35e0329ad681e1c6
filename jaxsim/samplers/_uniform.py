"""Uniform reals and integers, coins and signs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, control, limbs
from .._core.checks import Shape
from .._core.parameters import PROBABILITY, Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ..transforms import _ranges
from ._draw import Draws, sample

# Up to this many values, a classical generator's integers are the textbook's floor(n u).
_PLAIN_RANGE = 2**16


def _uniform(bits: Bits, dtype: np.dtype, low: Array, high: Array) -> Array:
    return _ranges.stretch(bits.uniform(dtype), low, high)


def uniform(
    state: State,
    low: ArrayLike = 0.0,
    high: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """low + (high - low) u, in [low, high).

    >>> import jaxsim as js
    >>> state, x = js.uniform(js.seed(0), -5, 5, shape=(1000,))
    >>> bool(x.min() >= -5 and x.max() < 5)
    True
    """
    parameters = _ranges.interval(checks.float_dtype(dtype), low, high)
    return sample(state, _uniform, parameters, shape, parameters.dtype, bounded=True)


def below(bits: Bits, span: Array) -> Array:
    """floor((span + 1) u) for unsigned `span`, with enough bits of u that no value is favoured."""
    fraction = bits.words
    if bits.resolution < 2**64:  # or a wide range would have holes
        fraction = limbs.where(span >= _PLAIN_RANGE, bits.filled(), fraction)
    if span.dtype.itemsize == 4:
        return _ranges.scale(fraction, span)
    wide = span >> 32 > 0
    return control.branch(
        wide,
        lambda: _ranges.scale(
            limbs.where(wide, bits.rehash(1).words, limbs.constant(0)) + fraction, span
        ),
        lambda: _ranges.scale(fraction, span.astype(jnp.uint32)).astype(span.dtype),
    )


def _integers(bits: Bits, dtype: np.dtype, low: Array, last: Array) -> Array:
    return _ranges.shift(below(bits, _ranges.span(low, last)), low)


def integers(
    state: State,
    low: ArrayLike,
    high: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Integers in [low, high), on any range that the dtype holds."""
    dtype = checks.int_dtype(dtype)
    parameters = _ranges.integer_interval(dtype, low, high)
    return sample(state, _integers, parameters, shape, dtype, bounded=True)


def is_below(bits: Bits, p: Array) -> Array:
    """u < p, as exact near 1 as near 0."""
    folded = bits.folded(p.dtype)
    return jnp.where(folded < 0, p - 1 > folded, folded < p) | (p == 1)


def _bernoulli(bits: Bits, dtype: np.dtype, p: Array) -> Array:
    return is_below(bits, lax.stop_gradient(p)).astype(dtype)


def _any_dtype(dtype: DTypeLike | None) -> np.dtype:
    real = dtype is not None and jnp.issubdtype(dtype, jnp.floating)
    return checks.float_dtype(dtype) if real else checks.int_dtype(dtype)


def bernoulli(
    state: State, p: ArrayLike = 0.5, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """u < p: True with probability `p`. The dtype is bool unless given."""
    parameters = Parameters(checks.float_dtype())
    parameters.real("p", p, PROBABILITY)
    boolean = dtype is None or jnp.issubdtype(dtype, jnp.bool_)
    dtype = np.dtype(bool) if boolean else _any_dtype(dtype)
    return sample(state, _bernoulli, parameters, shape, dtype, bounded=True)


def _rademacher(bits: Bits, dtype: np.dtype) -> Array:
    return 2 * (bits.high >> 31).astype(dtype) - 1


def rademacher(
    state: State, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """-1 for u below one half and +1 otherwise, as signed integers or floats."""
    dtype = _any_dtype(dtype)
    if dtype.kind == "u":
        raise TypeError(f"dtype must be signed to hold -1, got {dtype.name}")
    return sample(state, _rademacher, Parameters(dtype), shape, dtype, bounded=True)
