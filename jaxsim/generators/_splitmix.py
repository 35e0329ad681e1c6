"""SplitMix64 (Steele, Lea and Flood, 2014): a cheap hash of a counter that moves by an odd step."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.mixer import GOLDEN, mixed
from .._core.pytree import pytree
from .._execution import layout
from ._bits import Bits
from ._counted import Counted
from ._state import State

# Odd multipliers that keep apart the hashes that derive streams: fractions of roots of 2, 3 and 5.
_TWEAKS = [limbs.constant(x) for x in (0x6A09E667F3BCC909, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B)]


def _good_step(words: Limbs) -> Limbs:
    """Odd, and with at least 24 changes from bit to bit: a plainer step mixes badly."""
    step = (words[0] | 1, words[1])
    changes = sum(lax.population_count(a ^ b) for a, b in zip(step, limbs.halve(step), strict=True))
    return limbs.where(jnp.less(changes, 24), tuple(x ^ np.uint32(0xAAAAAAAA) for x in step), step)


@pytree
class SplitMix(Counted):
    """The kind of `jaxsim.State` that comes from `splitmix`.

    Its fields are internal.

    Examples:
        >>> import jaxsim as js
        >>> isinstance(js.generators.splitmix(0), js.generators.SplitMix)
        True
    """

    x: Limbs
    step: Limbs
    valid: Array

    def describe(self) -> str:
        return "splitmix"

    def details(self) -> str:
        return f"x = {limbs.to_int(self.x)}, step {limbs.to_int(self.step):#x}"

    def _take(self, offsets: Array) -> tuple[Self, Bits]:
        x, step = layout.broadcast_as_varying((self.x, self.step), offsets)
        low, high = mixed(x, step, (offsets + 1,))
        count = offsets.size // max(self.valid.size, 1)
        after = self.jump(limbs.constant(count), 1).x
        step, valid = layout.chained_after((self.step, self.valid), after[1], count)
        return self.replace(x=after, step=step, valid=valid), Bits(high, low, cheap=True)

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        state, bits = self.fractions(count)
        return state, bits.words

    def jump(self, count: Limbs, stride: int) -> Self:
        leap = self.step if stride == 1 else limbs.multiply(self.step, limbs.constant(stride), 2)
        return self.replace(x=limbs.add(self.x, limbs.multiply(leap, count, 2)))

    def _following(self) -> Self:
        return self.replace(x=limbs.add(self.x, self.step))

    def outputs_taken_by(self, move: Callable[[Self], Self]) -> Limbs:
        zero, one = (limbs.filled_like(self.x, value) for value in (0, 1))
        return move(self.replace(x=zero, step=one)).x

    def stream(self, index: Limbs) -> Self:
        # Two words that tell every parent apart, so that cousins share a stream only by a chance
        # of 2**-127. The hash is a bijection, so siblings never share a start.
        first = mixed(self.x, _TWEAKS[0], self.step)
        second = mixed(self.step, _TWEAKS[1], first)
        step = _good_step(mixed(second, _TWEAKS[2], index))
        return self.replace(x=mixed(first, _TWEAKS[1], index), step=step)


def splitmix(seed: Any) -> State:
    """Make a state of SplitMix64, the fastest generator here.

    A seed below `2**64` gives the reference outputs. A wider one or a `SeedSequence` is hashed.

    Args:
        seed: A non-negative integer of any width, which may be traced, or NumPy's `SeedSequence`.

    Returns:
        The generator's state.

    Raises:
        ValueError: If a concrete seed is negative.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.uniform(js.generators.splitmix(1234567))[1]), 6)
        0.35008
    """
    if isinstance(seed, int) and seed >= 2**64:
        seed = np.random.SeedSequence(seed)
    if isinstance(seed, np.random.SeedSequence):
        words = jax.device_put(tuple(seed.generate_state(4)))
        return SplitMix(words[:2], _good_step(words[2:]), jax.device_put(np.True_))
    x, ok = checks.wide_integer("seed", seed, 0, 2**64 - 1)
    step = tuple(jnp.full_like(x[0], limb) for limb in limbs.constant(GOLDEN))
    return SplitMix(x, step, ok)
