"""The standard normal's quantile and tail."""

import math

import jax.numpy as jnp
from jax import Array

from . import coefficients
from .elementary import log_pair, rational


def from_tail(centred: Array, tail: Array) -> Array:
    """The quantile, given both 2u - 1 and the lesser of u and 1 - u."""
    r = jnp.sqrt(4 - log_pair(4 * tail * (1 - tail), -centred * centred)) - 2
    return centred * rational(coefficients.NORMAL, r)


def quantile(folded: Array) -> Array:
    centred = 2 * folded + jnp.where(folded < 0, 1, -1).astype(folded.dtype)
    return from_tail(centred, abs(folded))


def mills(x: Array) -> Array:
    """The upper tail over the density, for x >= 0."""
    t = 1 / (1 + x)
    return t * rational(coefficients.MILLS, t)


def upper_tail(x: Array) -> Array:
    return mills(x) * jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)
