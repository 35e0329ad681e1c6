"""MT19937 with the seeding and the uniforms of five other tools."""

import random
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks, limbs, parameters
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution import control, plan
from . import _twister
from ._bits import Bits
from ._state import State
from ._twister import WORDS

TOOLS = ("numpy", "matlab", "python", "r", "scilab")


@pytree
class MT19937(State):
    """The kind of `jaxsim.State` that comes from `mt19937`.

    Its fields are internal.

    Examples:
        >>> import jaxsim as js
        >>> isinstance(js.generators.mt19937(0), js.generators.MT19937)
        True
    """

    window: Array
    valid: Array
    like: str = static()

    @property
    def outputs_per_uniform(self) -> int:
        return 1 if self.like in ("r", "scilab") else 2

    def describe(self) -> str:
        return f"mt19937(like={self.like!r})"

    def details(self) -> str:
        return f"words {self.window[0]} {self.window[1]} ... {self.window[-1]}"

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        words = _twister.extend(self.window, count)
        return self.replace(window=words[count:]), (_twister.temper(words[WORDS:]),)

    def fractions(self, count: int) -> tuple[Self, Bits]:
        state, (words,) = self.outputs(count * self.outputs_per_uniform)
        if self.outputs_per_uniform == 2:
            top, bottom = words[0::2] >> 5, words[1::2] >> 6  # 27 and 26 bits
            return state, Bits(top << 5 | bottom >> 21, bottom << 11, resolution=2**53)
        if self.like == "scilab":
            return state, Bits(words, jnp.zeros_like(words), resolution=2**32)
        # R never returns 0: it puts half of its constant for 1 / (2**32 - 1) there.
        zero, double = words == 0, None
        if checks.x64():
            double = jnp.where(zero, 0.5 * 2.328306437080797e-10, words.astype(float) * 2.0**-32)
        return state, Bits(words, zero.astype(jnp.uint32) << 31, double, 2**32)

    def jump(self, count: Limbs, stride: int) -> Self:
        table = jnp.asarray(_twister.jump_polynomials(stride, 64))

        def digit(carry: tuple[Array, Limbs, Array]) -> tuple[Array, Limbs, Array]:
            place, left, window = carry
            odd = left[0] & 1 == 1
            moved = control.branch(odd, lambda: _twister.jump(window, table[place]), lambda: window)
            return place + 1, limbs.halve(left), jnp.where(odd, moved, window)

        start = (jnp.int32(0), count, self.window)
        *_, window = control.while_loop(lambda carry: ~limbs.is_zero(carry[1]), digit, start)
        return self.replace(window=window)

    def skip(self, count: Array, most: int) -> Self:
        words = _twister.extend(self.window, most * self.outputs_per_uniform)
        start = count * self.outputs_per_uniform
        return self.replace(window=lax.dynamic_slice_in_dim(words, start, WORDS))

    def blocks(self, count: int, length: int) -> Self:
        stride = length * self.outputs_per_uniform
        stretches = min(plan.current().twister_stretches, count)

        def block(window: Array, _: None) -> tuple[Array, Array]:
            starts = _twister.spaced(window, stride, stretches)
            if stride <= plan.current().twister_jump:
                return _twister.extend(starts[-1], stride)[stride:], starts
            return _twister.jump(starts[-1], _twister.jump_polynomials(stride, 1)[0]), starts

        windows = control.scan(block, self.window, length=-(-count // stretches))[1]
        valid = jnp.broadcast_to(self.valid, count)
        return self.replace(window=windows.reshape(-1, WORDS)[:count], valid=valid)

    def cycle(self) -> tuple[int, int]:
        return 0, 2**_twister.DEGREE - 1


@jax.jit
def _seed_from_word(seed: Array) -> Array:
    """The reference seeding of 2002."""

    def step(word: Array, index: Array) -> tuple[Array, Array]:
        return (word ^ word >> 30) * 1812433253 + index, word

    return control.scan(step, seed, jnp.arange(1, WORDS + 1, dtype=jnp.uint32))[1]


@jax.jit
def _seed_like_r(seed: Array) -> Array:
    """R runs x -> 69069 x + 1 and discards 51 values."""
    return control.scan(lambda x, _: (69069 * x + 1,) * 2, seed, length=51 + WORDS)[1][51:]


def _seed_like_python(seed: Limbs) -> Array:
    """The reference seeding from an array, on the one or two words of a traced seed."""

    def mix(words: Array, multiplier: int, indices: np.ndarray, addends: Array) -> Array:
        def step(words: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            index, addend = item
            last = words[jnp.where(index == 1, 0, index - 1)]
            word = (words[index] ^ (last ^ last >> 30) * multiplier) + addend
            return words.at[index].set(word).at[jnp.where(index == 623, 0, index)].set(word), None

        return control.scan(step, words, (jnp.asarray(indices, jnp.int32), addends))[0]

    indices = np.arange(2 * WORDS - 1) % (WORDS - 1) + 1
    second = (seed[1] != 0) & (jnp.arange(WORDS) % 2 == 1)
    words = _seed_from_word(np.uint32(19650218))
    words = mix(words, 1664525, indices[:WORDS], jnp.where(second, seed[1] + 1, seed[0]))
    words = mix(words, 1566083941, indices[WORDS:], -jnp.asarray(indices[WORDS:], jnp.uint32))
    return words.at[0].set(np.uint32(2**31))


def _window_of_sequence(seed: np.random.SeedSequence) -> np.ndarray:
    """NumPy's MT19937 first gives out its last word, so go back to a window that makes it."""
    words = np.random.MT19937(seed).state["state"]["key"].tolist()
    twisted = words[-1] ^ words[396]
    joined = (twisted ^ 0x9908B0DF) << 1 | 1 if twisted >> 31 else twisted << 1
    return np.array([joined, words[0] & 2**31 | joined % 2**31, *words[1:-1]], np.uint32)


def _window(seed: Any, like: str) -> tuple[Any, Any]:
    concrete = not traced(seed)
    if like == "python":
        if not concrete:
            words, ok = checks.wide_integer("seed", abs(seed), 0, 2**64 - 1)
            return _seed_like_python(words), ok
        if not isinstance(seed, int | float | str | bytes | bytearray):
            seed = checks.integer("seed", seed, -(2**63))
        return np.array(random.Random(seed).getstate()[1][:WORDS], np.uint32), True
    if like == "r":
        if concrete:
            seed = checks.integer("seed", seed, 1 - 2**31, 2**31 - 1)
        given = parameters.numeric("seed", seed)
        if given.shape or not jnp.issubdtype(given.dtype, jnp.integer):
            raise TypeError(f"seed must be an integer scalar, got {seed!r}; use vmap for many")
        signed, ok = parameters.whole("seed", given, 1 - 2**31, 2**31 - 1, np.dtype(np.int32))
        return _seed_like_r(jnp.asarray(signed).astype(jnp.uint32)), ok
    if like == "numpy" and isinstance(seed, np.random.SeedSequence):
        return _window_of_sequence(seed), True
    if like == "numpy" and hasattr(seed, "squeeze"):
        seed = seed.squeeze()  # NumPy takes an array of one number, but not a list, as that number
    if like == "numpy" and concrete and np.ndim(seed) == 1 and len(seed):
        key = [checks.integer("each value in seed", value, 0, 2**32 - 1) for value in seed]
        return np.random.RandomState(key).get_state(legacy=False)["state"]["key"], True
    (word, _), ok = checks.wide_integer("seed", seed, 0, 2**32 - 1)
    return _seed_from_word(jnp.where(word == 0, 5489, word) if like == "matlab" else word), ok


def mt19937(seed: Any, like: str = "numpy") -> State:
    """Make a state of the Mersenne Twister, with the uniforms of another tool.

    It jumps with `advance`, but has no streams.

    Args:
        seed: The integer that the tool would be given. A `SeedSequence` seeds it as it does
            `numpy.random.MT19937`.
        like: "numpy" for `RandomState(seed).random_sample`, "matlab" for `rng(seed); rand`,
            "python" for `random.seed(seed); random.random()`, "r" for `set.seed(seed); runif`, or
            "scilab" for `grand("setsd", seed); grand(1, 1, "def")`.

    Returns:
        The generator's state.

    Raises:
        ValueError: If the tool is unknown, or a concrete seed is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.uniform(js.generators.mt19937(42, like="r"))[1]), 6)
        0.914806
    """
    like = checks.choice("like", like, TOOLS)
    window, ok = _window(seed, like)
    return MT19937(jnp.asarray(window), jnp.asarray(ok), like)
