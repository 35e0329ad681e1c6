"""The default generator: Threefry applied to a 64-bit counter."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks, limbs
from .._core.cipher import encrypt, encrypt_in_loop, in_loop
from .._core.limbs import Limbs
from .._core.pytree import pytree
from .._core.tracing import traced
from .._execution import layout
from ._bits import Bits
from ._counted import Counted
from ._state import State

# These keep the cipher calls that derive streams apart from those that make outputs.
_KEY_TWEAK = np.uint32(0x9E3779B9)
_POSITION_TWEAK = np.uint32(0xBB67AE85)


def block_at(key: Limbs, position: Limbs) -> Bits:
    x, y = encrypt((key[1], key[0]), (position[1], position[0]))
    # x ^ y is JAX's 32-bit word; together with y it carries all 64 bits of the block.
    return Bits(x ^ y, y)


@pytree
class Threefry(Counted):
    """The kind of `jaxsim.State` that comes from `jaxsim.seed` and `threefry`.

    Its fields are internal.

    Examples:
        >>> import jaxsim as js
        >>> isinstance(js.generators.threefry(0), js.generators.Threefry)
        True
    """

    key: Limbs
    position: Limbs
    valid: Array

    def describe(self) -> str:
        return "threefry"

    def details(self) -> str:
        return f"key {limbs.to_int(self.key)}, position {limbs.to_int(self.position)}"

    def _take(self, offsets: Array) -> tuple[Self, Bits]:
        key, position = layout.broadcast_as_varying((self.key, self.position), offsets)
        bits = block_at(key, limbs.add(position, (offsets,)))
        count = offsets.size // max(self.valid.size, 1)
        after = limbs.add(self.position, limbs.constant(count))
        key, valid = layout.chained_after((self.key, self.valid), after[1], count)
        return self.replace(key=key, position=after, valid=valid), bits

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        state, bits = self.fractions(count)
        return state, (bits.high,)

    def jump(self, count: Limbs, stride: int) -> Self:
        distance = limbs.multiply(count, limbs.constant(stride), 2)
        return self.replace(position=limbs.add(self.position, distance))

    def _following(self) -> Self:
        return self.replace(position=limbs.add(self.position, limbs.constant(1)))

    def outputs_taken_by(self, move: Callable[[Self], Self]) -> Limbs:
        # From a constant position the answer is a constant, which the compiler works out.
        return move(self.replace(position=limbs.filled_like(self.position, 0))).position

    def stream(self, index: Limbs) -> Self:
        # The cipher is a bijection, so siblings never share a key. Cousins that happen to
        # share one still start at unrelated positions.
        low, high = self.key
        position = (self.position[0], self.position[1])
        # Two of these calls are the same for all the streams of a parent, so they may be slow.
        cipher = encrypt_in_loop if in_loop.value else encrypt
        family = cipher((low, high ^ _KEY_TWEAK), position)
        return self.replace(
            key=encrypt(family, (index[0], index[1])),
            position=cipher((low, high ^ _POSITION_TWEAK), position),
        )


def threefry(seed: Any) -> State:
    """Make a state of Threefry-2x32-20, the default generator.

    A seed below `2**64` is its key. A wider one or a `SeedSequence` is hashed to a key and a
    position.

    Args:
        seed: A non-negative integer of any width, which may be traced, or NumPy's `SeedSequence`.

    Returns:
        The generator's state.

    Raises:
        ValueError: If a concrete seed is negative.

    Examples:
        >>> import jaxsim as js
        >>> js.generators.threefry(7)
        <threefry state: key 7, position 0>
    """
    if isinstance(seed, int) and seed >= 2**64:
        seed = np.random.SeedSequence(seed)
    if isinstance(seed, np.random.SeedSequence):
        words = tuple(seed.generate_state(4))
        return Threefry(*jax.device_put((words[:2], words[2:], np.True_)))
    if not traced(seed):
        checks.integer("seed", seed)
    key, ok = checks.wide_integer("seed", seed, 0, 2**64 - 1)
    return Threefry(key, (jnp.zeros_like(key[0]), jnp.zeros_like(key[0])), ok)


def seed(seed: Any) -> State:
    """Make a state of the default generator, Threefry.

    Args:
        seed: A non-negative integer of any width, which may be traced, or NumPy's `SeedSequence`.

    Returns:
        A state, which every function that draws takes first.

    Raises:
        ValueError: If a concrete seed is negative.

    Examples:
        >>> import jaxsim as js
        >>> js.seed(7)
        <threefry state: key 7, position 0>
    """
    return threefry(seed)


def _typed(key: Any) -> Array:
    dtype, width = getattr(key, "dtype", None), np.shape(key)[-1:]
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and width in ((2,), (4,)):
        return jax.random.wrap_key_data(key, impl="threefry2x32" if width == (2,) else "rbg")
    raise TypeError(f"key must come from jax.random.key or jax.random.PRNGKey, got {key!r}")


def from_key(key: Array) -> State:
    """Make a state of the default generator from a JAX key.

    This uses the key up, because its draws in `jax.random` may come from the same words.

    Args:
        key: A typed or legacy key of any kind, or a batch of them.

    Returns:
        A state, or a batch of states.

    Raises:
        TypeError: If `key` is not a JAX key.

    Examples:
        >>> import jaxsim as js
        >>> import jax
        >>> js.from_key(jax.random.key(7))
        <threefry state: key 7, position 0>
    """
    key = _typed(key)
    words, kind = jax.random.key_data(key), jax.random.key_impl(key)
    if jax.debug_key_reuse.value:  # the checker knows only JAX's own draws
        use = jax.random.bits
        for _ in key.shape:
            use = jax.vmap(use)
        use(key)
    if kind != "threefry2x32":
        # Under a plain vmap, an rbg key's bits would depend on the other keys.
        @jax.custom_batching.sequential_vmap
        def draw(data: Array) -> Array:
            return jax.random.bits(jax.random.wrap_key_data(data, impl=kind), (2,), jnp.uint32)

        words = jnp.vectorize(draw, signature="(k)->(m)")(words)
    high, low = words[..., 0], words[..., 1]
    return Threefry(
        (low, high), (jnp.zeros_like(low), jnp.zeros_like(low)), jnp.ones_like(low, bool)
    )
