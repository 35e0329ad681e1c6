"""A state that hands out uniforms drawn beforehand.

It lets a user's sampler for one candidate run on a whole block under vmap while using the
stream exactly as a loop would.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from ._bits import Bits
from ._state import State

_ONLY_SAMPLERS = "a proposal may use its state only to call samplers, a fixed number of times"


@pytree
class Replay(State):
    """Goes round `bits`. `used` is static, so tracing a function counts what it draws."""

    bits: Bits
    valid: Array
    used: int = static(default=0)

    def describe(self) -> str:
        return "a proposal's state"

    def details(self) -> str:
        return f"{self.used} uniforms used"

    def fractions(self, count: int) -> tuple[Self, Bits]:
        end = self.used + count
        bits = jax.tree.map(lambda x: jnp.resize(x, (end,))[self.used :], self.bits)
        return self.replace(used=end), bits

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        raise TypeError(_ONLY_SAMPLERS)

    def jump(self, count: Limbs, stride: int) -> Self:
        raise TypeError(_ONLY_SAMPLERS)

    def cycle(self) -> tuple[int, int]:
        raise TypeError(_ONLY_SAMPLERS)

    def stream_limit(self) -> int:
        raise TypeError(_ONLY_SAMPLERS)
