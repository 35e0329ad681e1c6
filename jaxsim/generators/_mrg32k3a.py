"""L'Ecuyer's combined multiple recursive generator MRG32k3a (1999)."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from ._bits import Bits
from ._modular import Modulus
from ._recurrence import Recurrence, Vector
from ._spaced import Spaced
from ._state import State

_M1, _M2 = 2**32 - 209, 2**32 - 22853
_SHIFT = ((0, 1, 0, 0), (0, 0, 1, 0))
_FIRST = Recurrence((*_SHIFT, (_M1 - 810728, 1403580, 0, 0)), Modulus(_M1))
_SECOND = Recurrence((*_SHIFT, (_M2 - 1370589, 0, 527612, 0)), Modulus(_M2))


@pytree
class MRG32k3a(Spaced):
    """The kind of `jaxsim.State` that comes from `mrg32k3a`.

    Its fields are internal.

    Examples:
        >>> import jaxsim as js
        >>> isinstance(js.generators.mrg32k3a(1), js.generators.MRG32k3a)
        True
    """

    first: Vector
    second: Vector
    valid: Array
    depth: int = static(default=0)

    def describe(self) -> str:
        return "mrg32k3a"

    def details(self) -> str:
        return " ".join(str(limbs.to_int(x)) for x in self.first + self.second)

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        first, (x,) = _FIRST.run(self.first, count)
        second, (y,) = _SECOND.run(self.second, count)
        combined = jnp.where(x > y, x - y, x - y + np.uint32(_M1))
        return self.replace(first=first, second=second), (combined,)

    def fractions(self, count: int) -> tuple[Self, Bits]:
        state, (z,) = self.outputs(count)
        bits = Modulus(_M1 + 1).uniforms((z,))
        # The published uniform is this product, which can differ from the quotient by a bit.
        double = z.astype(np.float64) * (1 / (_M1 + 1)) if checks.x64() else None
        return state, Bits(bits.high, bits.low, double, bits.resolution)

    def jump(self, count: Limbs, stride: int) -> Self:
        return self.replace(
            first=_FIRST.jump(self.first, count, stride),
            second=_SECOND.jump(self.second, count, stride),
        )

    def cycle(self) -> tuple[int, int]:
        return 0, (_M1**3 - 1) * (_M2**3 - 1) // 2

    def strides(self) -> tuple[int, ...]:
        return 2**127, 2**76

    def stream_limit(self) -> int:
        return (2**127 if self.depth else self.cycle()[1]) // self.stride() - 2


def mrg32k3a(seed: Any) -> State:
    """Make a state of L'Ecuyer's MRG32k3a.

    Streams start `2**127` outputs apart and their substreams `2**76`, as in RngStreams and R's
    `nextRNGStream`. Stream 0 is the first one after the seed's own.

    Args:
        seed: Six integers, one that stands for all six, or a `SeedSequence`.

    Returns:
        The generator's state.

    Raises:
        ValueError: If a concrete seed is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.uniform(js.generators.mrg32k3a(12345))[1]), 6)
        0.127011
    """
    if isinstance(seed, np.random.SeedSequence):
        seed = [int(word) % (_M2 - 1) + 1 for word in seed.generate_state(6, np.uint64)]
    if not isinstance(seed, Sequence) and not np.ndim(seed):
        (word, _), ok = checks.wide_integer("seed", seed, 1, _M2 - 1)
        return MRG32k3a(((word,),) * 3, ((word,),) * 3, ok)
    if len(seed) != 6:
        raise ValueError(f"seed must be one integer or six, got {len(seed)}")
    words, valid = [], jnp.asarray(True)
    for i in range(6):
        (word, _), ok = checks.wide_integer(f"seed[{i}]", seed[i], 0, (_M1 if i < 3 else _M2) - 1)
        words.append((word,))
        valid &= ok
    for i in (0, 3):
        nonzero = (seed[i] != 0) | (seed[i + 1] != 0) | (seed[i + 2] != 0)
        valid &= checks.require(nonzero, f"seed[{i}:{i + 3}] must not be all 0")
    return MRG32k3a(tuple(words[:3]), tuple(words[3:]), valid)
