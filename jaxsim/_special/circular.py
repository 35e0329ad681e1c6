"""The sine and arctangent as polynomials, because XLA does not vectorise its own."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .elementary import polynomial


def sine(x: Array) -> Array:
    """sin(x), for |x| up to pi / 2."""
    count = 7 if x.dtype == np.float32 else 11
    return x * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(count)], x * x)


def arctangent(x: Array) -> Array:
    size = abs(x)
    large, middle = size > math.tan(3 * math.pi / 8), size > math.tan(math.pi / 8)
    above = jnp.where(large, -1, jnp.where(middle, size - 1, size))
    t = above / jnp.where(large, size, jnp.where(middle, size + 1, 1))
    count = 9 if x.dtype == np.float32 else 20
    rest = t * polynomial([(-1) ** k / (2 * k + 1) for k in range(count)], t * t)
    angle = jnp.where(large, rest + math.pi / 2, jnp.where(middle, rest + math.pi / 4, rest))
    return jnp.where(x < 0, -angle, angle)
