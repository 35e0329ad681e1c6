"""Gamma draws by the rejection method of Marsaglia and Tsang (2000), from one uniform each."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import control
from .._core.repair import repair
from ..generators._bits import Bits
from ..transforms import _gamma, _normal
from ..transforms._elementary import hazard, log1p_remainder
from ._draw import positive


def _attempt(normal: Bits, test: Bits, d: Array) -> Array:
    """d (1 + x)**3 if it is accepted, else 0."""
    folded = positive(normal, d.dtype)
    # `folded` is never 0. A divisor that seems to vary ends XLA's loop here, as in `Bits.folded`.
    x = _normal.standard(folded) / jnp.where(folded == 0, 1, 3 * jnp.sqrt(d))
    # The published test with its large terms cancelled by hand, as float32 needs at large d.
    accept = (x > -1) & (test.uniform(d.dtype) < jnp.exp(3 * (d * log1p_remainder(x))))
    value = jnp.where(x > -0.25, d + d * (x * (3 + x * (3 + x))), d * (1 + x) ** 3)
    return jnp.where(accept, value, 0)


def _retry(inputs: tuple[Bits, Array], attempt: Array, active: Array) -> tuple[Array, Array]:
    bits, d = inputs
    value = _attempt(bits.rehash(2 * attempt), bits.rehash(2 * attempt + 1), d)
    return value, value > 0


def gamma_parts(bits: Bits, concentration: Array) -> tuple[Array, Array]:
    """A standard gamma draw as factor * exp(-decay), since a small shape underflows.

    The factor carries the whole derivative in the concentration.
    """
    shape, a = bits.shape, lax.stop_gradient(concentration)
    words = bits.words
    if math.prod(shape) > 1:
        # Flat, since a short last axis would not vectorise.
        words = control.stored(lambda: tuple(word.ravel() for word in bits.words))
        spread = functools.partial(jnp.broadcast_to, a, shape)
        a = a.reshape(()) if a.size == 1 else control.stored(spread).ravel()
    bits = Bits(words[1], words[0], resolution=bits.resolution)
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    first = _attempt(bits, bits.rehash(1), d)
    factor = repair(first, first == 0, (bits, d), _retry)

    def boost() -> Array:
        decay = hazard(bits.rehash(0).folded(a.dtype)) / a
        return jnp.where(a < 1, jnp.minimum(decay, np.finfo(a.dtype).max), 0)

    decay = control.branch(a < 1, boost, lambda: jnp.zeros_like(factor)).reshape(shape)
    return _gamma.tie(concentration, factor.reshape(shape), decay), decay
