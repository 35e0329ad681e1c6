"""Gamma draws by the rejection method of Marsaglia and Tsang (2000), from one uniform each."""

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
    x = _normal.standard(positive(normal, d.dtype)) * lax.rsqrt(d) * (1 / 3)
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
    a = lax.stop_gradient(concentration)
    bits = Bits(bits.high, bits.low, resolution=bits.resolution)
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    first = _attempt(bits, bits.rehash(1), d)
    factor = repair(first, first == 0, (bits, d), _retry)

    def boost() -> Array:
        decay = hazard(bits.rehash(0).folded(a.dtype)) / a
        return jnp.where(a < 1, jnp.minimum(decay, np.finfo(a.dtype).max), 0)

    decay = control.branch(a < 1, boost, lambda: jnp.zeros_like(factor))
    return _gamma.tie(concentration, factor, decay), decay
