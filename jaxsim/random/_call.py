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
from .._execution import lockstep, plan
from ..generators._bits import Bits, IndexedBits


class Call(NamedTuple):
    """The two words of a Threefry key, and the result that JAX would give."""

    key: tuple[Array, Array]
    shape: tuple[int, ...]
    dtype: Any
    # Whether JAX's own bits are the cipher's on these words.
    native: bool
    # Runs JAX's function.
    original: Callable[[], Any]
    # What the function's `shortcut` said of the arguments before they were traced.
    has_shortcut: bool

    @property
    def real(self) -> np.dtype:
        """The float to work in."""
        return (
            checks.working_dtype(self.dtype)
            if checks.is_float(self.dtype)
            else checks.float_dtype()
        )

    def _at(self, indices: Array, shift: Any) -> tuple[Array, Array]:
        return encrypt(self.key, (np.uint32(0), indices + shift))

    def blocks(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The cipher of 0, 1, 2, ... in row-major order."""
        return encrypt(
            self.key, (np.uint32(0), jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape))
        )

    def words(self, dtype: np.dtype) -> Array:
        """JAX's random bits."""

        def joined(x: Array, y: Array) -> Array:
            wide = dtype.itemsize == 8
            return x.astype(dtype) << 32 | y.astype(dtype) if wide else x ^ y

        if lockstep.is_worthwhile(self.shape):
            return lockstep.tabulated(lambda *at: joined(*self._at(*at)), self.shape).astype(dtype)
        return joined(*self.blocks(self.shape)).astype(dtype)

    def bits(self, shape: tuple[int, ...] | None = None) -> Bits:
        """Uniforms whose leading bits are those of JAX's uniforms in the working dtype."""

        is_wide = self.real == np.float64

        def source(key: tuple[Array, Array], indices: Array, shift: Any) -> Bits:
            x, y = encrypt(key, (np.uint32(0), indices if shift is None else indices + shift))
            return Bits(x if is_wide else x ^ y, y)

        bits = IndexedBits.of(source, self.key, self.shape if shape is None else shape)
        return bits if bits.high.size > 1 and plan.on_cpu() else bits.as_pytree()

    def floats(self, *values: Any) -> list[Array]:
        """Parameters in the working dtype, with the result's rank unless they are scalars."""
        arrays = (jnp.asarray(x).astype(self.real) for x in values)
        return [x[(None,) * (len(self.shape) - x.ndim)] if x.ndim else x for x in arrays]


def setting(name: str, default: Any) -> Any:
    """One of JAX's settings, which some versions lack."""
    return jax.config.values.get(name, default)
