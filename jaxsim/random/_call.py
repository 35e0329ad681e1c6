"""What a function of ours knows of one call to `jax.random`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.cipher import encrypt
from ..generators._bits import Bits


class Call(NamedTuple):
    """The two words of a Threefry key, and the result that JAX would give."""

    key: tuple[Array, Array]
    shape: tuple[int, ...]
    dtype: Any
    # Whether JAX's own bits are the cipher's on these words.
    native: bool
    # Runs JAX's function.
    original: Callable[[], Any]

    @property
    def real(self) -> np.dtype:
        """The float to work in."""
        return (
            checks.working_dtype(self.dtype)
            if checks.is_float(self.dtype)
            else checks.float_dtype()
        )

    def blocks(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The cipher of 0, 1, 2, ... in row-major order."""
        index = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
        return encrypt(self.key, (np.uint32(0), index))

    def bits(self, shape: tuple[int, ...] | None = None) -> Bits:
        """Uniforms whose leading bits are those of JAX's uniforms in the working dtype."""
        x, y = self.blocks(self.shape if shape is None else shape)
        return Bits(x if self.real == np.float64 else x ^ y, y)

    def floats(self, *values: Any) -> list[Array]:
        """Parameters in the working dtype, with the result's rank unless they are scalars."""
        arrays = (jnp.asarray(x).astype(self.real) for x in values)
        return [x[(None,) * (len(self.shape) - x.ndim)] if x.ndim else x for x in arrays]


def setting(name: str, default: Any) -> Any:
    """One of JAX's settings, which some versions lack."""
    return jax.config.values.get(name, default)
