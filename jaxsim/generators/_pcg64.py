"""O'Neill's PCG64 (XSL-RR), the generator behind `numpy.random.default_rng`."""

import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution import layout, plan
from ._bits import Bits
from ._modular import Modulus
from ._recurrence import Recurrence
from ._spaced import Spaced, irrational_stride
from ._state import State

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
# The increment depends on the seed, so it is carried as a constant coordinate.
_RECURRENCE = Recurrence(((1, 0, 0), (1, _MULTIPLIER, 0)), Modulus(2**128))
# The first is the step of NumPy's PCG64.jumped.
_STRIDES = (
    0x9E3779B97F4A7C15F39CC0605CEDC835,
    *(irrational_stride(2**128, root) for root in (2, 3)),
)


def _output(low: Array, high: Array) -> Array:
    """XSL-RR, of a state's two halves. Like the next function, it needs x64 mode."""
    word, rotation = low ^ high, high >> 58
    return word >> rotation | word << (-rotation & 63)


def _output_after(a: Limbs, x: Limbs, c: Limbs) -> Array:
    """The output of the state a x + c. In 64-bit words the products need few carries."""
    a, x, c = (tuple(jnp.asarray(limb).astype(jnp.uint64) for limb in y[:4]) for y in (a, x, c))
    half = np.uint64(2**32 - 1)
    first = a[0] * x[0] + c[0]
    second = a[0] * x[1] + c[1] + (first >> 32)
    middle = a[1] * x[0] + (second & half)
    third = a[0] * x[2] + a[1] * x[1] + a[2] * x[0] + c[2] + (second >> 32) + (middle >> 32)
    fourth = a[0] * x[3] + a[1] * x[2] + a[2] * x[1] + a[3] * x[0] + c[3]
    return _output(middle << 32 | first & half, third + (fourth << 32))


@pytree
class PCG64(Spaced):
    """The kind of `jaxsim.State` that comes from `pcg64`.

    Its fields are internal.

    Examples:
        >>> import jaxsim as js
        >>> isinstance(js.generators.pcg64(0), js.generators.PCG64)
        True
    """

    increment: Limbs
    x: Limbs
    valid: Array
    depth: int = static(default=0)

    def describe(self) -> str:
        return "pcg64"

    def details(self) -> str:
        return f"x = {limbs.to_int(self.x):#x}, increment {limbs.to_int(self.increment):#x}"

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        vector = (self.increment, self.x)
        if count <= plan.current().recurrence_block:
            (_, after), x = _RECURRENCE.run(vector, count)
            with jax.enable_x64():
                outputs = limbs.from_array(_output(limbs.to_array(x[:2]), limbs.to_array(x[2:])))
            return self.replace(x=after), outputs
        (_, starts), rows, addend = _RECURRENCE.in_blocks(vector, count)
        with jax.enable_x64():
            words = layout.materialize(lambda: _output_after(tuple(rows[1]), starts, addend))
            outputs = limbs.from_array(words.ravel()[:count])
        return self.replace(x=_RECURRENCE.after(vector, count)[1]), outputs

    def fractions(self, count: int) -> tuple[Self, Bits]:
        state, (low, high) = self.outputs(count)
        return state, Bits(high, low >> 11 << 11, resolution=2**53)

    def jump(self, count: Limbs, stride: int) -> Self:
        return self.replace(x=_RECURRENCE.jump((self.increment, self.x), count, stride)[1])

    def cycle(self) -> tuple[int, int]:
        return 0, 2**128

    def strides(self) -> tuple[int, ...]:
        return _STRIDES

    def stream_limit(self) -> int:
        self.stride()  # refuses streams nested too deep
        return 2**63


def _hasher(constant: int, multiplier: int) -> Callable[[Array], Array]:
    def scramble(word: Array) -> Array:
        nonlocal constant
        word = word ^ np.uint32(constant)
        constant = constant * multiplier % 2**32
        word = word * np.uint32(constant)
        return word ^ (word >> 16)

    return scramble


def _seed_sequence(seed: Limbs) -> list[Array]:
    """The eight words that `numpy.random.SeedSequence` makes of a seed below 2**64."""
    scramble = _hasher(0x43B0D7E5, 0x931E8875)
    pool = [scramble(word) for word in limbs.resize(seed, 4)]
    for source, target in itertools.permutations(range(4), 2):
        word = pool[target] * np.uint32(0xCA01F9DD) - scramble(pool[source]) * 0x4973F715
        pool[target] = word ^ (word >> 16)
    scramble = _hasher(0x8B51F9DD, 0x58F38DED)
    return [scramble(word) for word in pool * 2]


def _from_traced(seed: Array) -> State:
    entropy, ok = checks.wide_integer("seed", seed, 0, 2**64 - 1)
    words = _seed_sequence(entropy)
    start, sequence = ((*part[2:], *part[:2]) for part in (words[:4], words[4:]))
    increment = limbs.add(limbs.add(sequence, sequence), limbs.constant(1))
    (_, x), _ = _RECURRENCE.run((increment, limbs.add(increment, start)), 1)
    return PCG64(increment, x, ok)


def pcg64(seed: Any) -> State:
    """Make a state of PCG64, with the uniforms of `numpy.random.default_rng(seed)`.

    Stream i is NumPy's `jumped(i + 1)`.

    Args:
        seed: A non-negative integer, which may be traced, a sequence of them, or a `SeedSequence`.

    Returns:
        The generator's state.

    Raises:
        ValueError: If a concrete seed is negative.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.uniform(js.generators.pcg64(42))[1]), 6)
        0.773956
    """
    if traced(seed):
        return _from_traced(seed)
    if not isinstance(seed, np.random.SeedSequence):
        if np.ndim(seed):
            seed = [checks.integer("each value in seed", value) for value in seed]
        else:
            seed = checks.integer("seed", seed)
    start = np.random.PCG64(seed).state["state"]
    words = jax.device_put(tuple(limbs.constant(start[name], 4) for name in ("inc", "state")))
    return PCG64(words[0], words[1], jnp.asarray(True))
