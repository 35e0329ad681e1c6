"""Rounding draws to a narrower float without leaving their support."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _at_least(bound: Array, dtype: np.dtype) -> Array:
    """The least finite value of `dtype` from `bound` on, in the dtype of `bound`."""
    largest = float(jnp.finfo(dtype).max)
    bound = jnp.clip(bound, -largest, largest)
    # XLA may drop a conversion that is undone at once.
    nearest = lax.optimization_barrier(bound.astype(dtype))
    above = lax.optimization_barrier(jnp.nextafter(nearest, jnp.full_like(nearest, largest)))
    return jnp.where(nearest.astype(bound.dtype) < bound, above, nearest).astype(bound.dtype)


def narrow(x: Array, dtype: np.dtype, low: Any = -np.inf, high: Any = np.inf) -> Array:
    """`x` in `dtype`: finite where it was, and in [low, high] where it was and `dtype` can be."""
    if dtype.itemsize >= x.dtype.itemsize:
        return x.astype(dtype)
    low, high = (lax.stop_gradient(jnp.asarray(end, x.dtype)) for end in (low, high))
    first, last = _at_least(low, dtype), -_at_least(-high, dtype)
    fixed = lax.stop_gradient(x)
    inside = (fixed >= low) & (fixed <= high) & (first <= last) & jnp.isfinite(fixed)
    return jnp.where(inside, jnp.clip(fixed, first, last) + (x - fixed), x).astype(dtype)
