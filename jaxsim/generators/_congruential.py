"""Linear congruential generators."""

import functools
import math
from typing import Any, Self

from jax import Array

from .._core import checks, cycles, limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import traced
from ._bits import Bits
from ._modular import Modulus
from ._recurrence import Recurrence
from ._spaced import MIN_STREAM_LENGTH, Spaced, irrational_stride, spaced_streams
from ._state import State


@functools.lru_cache(maxsize=64)
def _longest_cycle(a: int, c: int, m: int) -> int:
    """Every seed's cycle divides this: an affine map is fixed by its values at 0 and 1."""
    return math.lcm(*(cycles.congruential(a, c, m, seed)[1] for seed in (0, 1)))


@pytree
class Congruential(Spaced):
    """The kind of `jaxsim.State` that comes from `lcg`, `minstd` and `randu`.

    Its fields are internal.

    Examples:
        >>> import jaxsim as js
        >>> isinstance(js.generators.minstd(1), js.generators.Congruential)
        True
    """

    x: Limbs
    valid: Array
    a: int = static()
    c: int = static()
    m: int = static()
    depth: int = static(default=0)

    @property
    def _recurrence(self) -> Recurrence:
        return Recurrence(((self.a, self.c),), Modulus(self.m))

    def describe(self) -> str:
        return f"lcg(a={self.a}, c={self.c}, m={self.m})"

    def details(self) -> str:
        return f"x = {limbs.to_int(self.x)}"

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        (x,), outputs = self._recurrence.run((self.x,), count)
        return self.replace(x=x), outputs

    def fractions(self, count: int) -> tuple[Self, Bits]:
        state, outputs = self.outputs(count)
        return state, Modulus(self.m).uniforms(outputs)

    def jump(self, count: Limbs, stride: int) -> Self:
        return self.replace(x=self._recurrence.jump((self.x,), count, stride)[0])

    def cycle(self) -> tuple[int, int]:
        if traced(self.x):
            return 0, _longest_cycle(self.a, self.c, self.m)
        tail, cycle = cycles.congruential(self.a, self.c, self.m, limbs.to_int(self.x))
        return max(tail - 1, 0), cycle  # the seed is not an output

    def strides(self) -> tuple[int, ...]:
        return (irrational_stride(_longest_cycle(self.a, self.c, self.m), 5),)

    def stream_limit(self) -> int:
        period = self.cycle()[1]
        limit = spaced_streams(period, self.stride())
        if not limit:
            raise ValueError(
                f"{self.describe()} has period {period}, too short for streams of "
                f"{MIN_STREAM_LENGTH} outputs; use a generator with a longer period"
            )
        return limit


def lcg(a: int, c: int, m: int, seed: Any) -> State:
    """Make a state of a linear congruential generator.

    Each step takes x to `(a * x + c) % m`, and the uniform is `x / m`.

    Args:
        a: The multiplier, below `m`.
        c: The increment, below `m`.
        m: The modulus, from 2 to `2**64`.
        seed: The first x, below `m`. It may be traced, and is not 0 if `c` is.

    Returns:
        The generator's state.

    Raises:
        ValueError: If a constant or a concrete seed is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.raw(js.generators.lcg(1, 7, 10, seed=7), shape=5)[1].tolist()
        [4, 1, 8, 5, 2]
    """
    m = checks.integer("m", m, 2, 2**64)
    a = checks.integer("a", a, 0, m - 1)
    c = checks.integer("c", c, 0, m - 1)
    x, ok = checks.wide_integer("seed" if c else "seed (with c=0)", seed, int(c == 0), m - 1)
    return Congruential(x[: Modulus(m).width], ok, a, c, m)


def minstd(seed: Any, a: int = 16807) -> State:
    """Make a state of Park and Miller's minimal standard generator.

    It is `lcg(a, 0, 2**31 - 1, seed)`.

    Args:
        seed: The first x, from 1 to `2**31 - 2`.
        a: The multiplier. Their later choice is 48271.

    Returns:
        The generator's state.

    Raises:
        ValueError: If a concrete seed is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> int(js.raw(js.generators.minstd(1))[1])
        16807
    """
    return lcg(a, 0, 2**31 - 1, seed)


def randu(seed: Any) -> State:
    """Make a state of IBM's RANDU, a famously poor generator.

    It is `lcg(65539, 0, 2**31, seed)`, whose successive triples lie on 15 planes.

    Args:
        seed: The first x, from 1 to `2**31 - 1`.

    Returns:
        The generator's state.

    Raises:
        ValueError: If a concrete seed is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> int(js.raw(js.generators.randu(1))[1])
        65539
    """
    return lcg(65539, 0, 2**31, seed)
