"""The output function of SplitMix64 (Steele, Lea and Flood, 2014), in any mode of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import limbs
from .limbs import Limbs

GOLDEN = 0x9E3779B97F4A7C15


def _wide(x: Limbs) -> Array:
    return limbs.to_array(tuple(map(jnp.asarray, x)))


@jax.jit
def mixed(start: Limbs, step: Limbs, count: Limbs) -> Limbs:
    """The hash of start + count * step, elementwise. `count` has one limb or two."""
    with jax.enable_x64():
        z = _wide(start) + _wide(count).astype(jnp.uint64) * _wide(step)
        z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
        return limbs.from_array(z ^ z >> 31)
