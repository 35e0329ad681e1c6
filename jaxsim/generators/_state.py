"""What a generator provides to the layers above it."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._core import limbs
from .._core.guest import as_guest
from .._core.limbs import Limbs
from .._core.tracing import traced
from ._bits import Bits


class State(abc.ABC):
    """The state of a generator, which is an immutable pytree.

    Make one with `seed`, `from_key` or a function of `jaxsim.generators`. A batch of states, as
    `split` returns, can be indexed and unpacked. Its fields and methods are internal.

    Examples:
        >>> import jaxsim as js
        >>> left, right = js.split(js.seed(0), 2)
        >>> isinstance(left, js.State)
        True
    """

    # False once a traced seed, index or count was out of range; draws are then marked invalid.
    valid: Array

    @property
    def outputs_per_uniform(self) -> int:
        return 1

    @property
    def divisible(self) -> bool:
        """Whether all 64 bits of a uniform are good enough to be shared among several choices."""
        return False

    @property
    def is_counted(self) -> bool:
        """Whether it hashes a counter, so that a jump is cheap and `outputs_taken_by` works."""
        return False

    def outputs_taken_by(self, move: Callable[[Self], Self]) -> Limbs:
        """How far `move` takes a state, if that is the same for every state of this kind."""
        raise NotImplementedError

    @abc.abstractmethod
    def describe(self) -> str:
        """The generator's name and fixed parameters."""

    @abc.abstractmethod
    def details(self) -> str:
        """Where a concrete state stands in its sequence."""

    @abc.abstractmethod
    def outputs(self, count: int) -> tuple[Self, Limbs]:
        """The next `count` (at least 1) of the generator's own integers."""

    @abc.abstractmethod
    def fractions(self, count: int) -> tuple[Self, Bits]:
        """The next `count` (at least 1) uniforms."""

    @abc.abstractmethod
    def jump(self, count: Limbs, stride: int) -> Self:
        """Skip `count` times `stride` outputs, for a 64-bit count that may be traced."""

    @abc.abstractmethod
    def cycle(self) -> tuple[int, int]:
        """How many outputs come before the cycle, and its length; for a traced state, a bound."""

    def capacity(self, wanted: int) -> int:
        """How many outputs come before a repeat; exact only where that is below `wanted`."""
        return sum(self.cycle())

    def shorten(self, count: int) -> int:
        """A jump that ends where one of `count` outputs would, for generators that must step."""
        return count

    def stream_limit(self) -> int:
        """How many streams there are. Raises, with the reason, if there are none."""
        raise ValueError(
            f"{self.describe()} has no independent streams; "
            "use threefry, splitmix, pcg64 or mrg32k3a"
        )

    def stream(self, index: Limbs) -> Self:
        raise NotImplementedError

    def after_streams(self, count: int) -> Self:
        """A state that shares nothing with the first `count` streams."""
        raise NotImplementedError

    def draw(self, shape: tuple[int, ...]) -> tuple[Self, Bits]:
        """The next uniforms, in row-major order."""
        count = math.prod(shape)
        state, bits = self.fractions(max(count, 1))
        bits = jax.tree.map(lambda x: x[:count].reshape(shape), bits.marked())
        return state if count else self, bits

    def draw_in_bulk(self, shape: tuple[int, ...]) -> tuple[Self, Bits]:
        """`draw`, but the result may be `IndexedBits`, which are faster and are not a pytree."""
        return self.draw(shape)

    def draw_each(self, shape: tuple[int, ...]) -> tuple[Self, Bits]:
        """`draw` for a batch of states, which goes on a last axis."""
        return jax.vmap(lambda state: state.draw(shape), out_axes=(0, -1))(self)

    def skip(self, count: Array, most: int) -> Self:
        """Skip a traced number of uniforms, known to be at most `most`."""
        return self.jump(limbs.from_array(count), self.outputs_per_uniform)

    def blocks(self, count: int, length: int) -> Self:
        """A batch of `count` states, `length` uniforms apart, starting with this one."""
        stride = length * self.outputs_per_uniform
        indices = limbs.from_array(jnp.arange(count, dtype=jnp.uint32))
        return jax.vmap(lambda index: self.jump(index, stride))(indices)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @as_guest
    def __getitem__(self, index: Any) -> Self:
        if not jnp.ndim(self.valid):
            raise TypeError("this is a single state; only a batch from split can be indexed")
        if isinstance(index, int) and not -len(self.valid) <= index < len(self.valid):
            raise IndexError(f"index {index} is outside a batch of {len(self.valid)} states")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        if not jnp.ndim(self.valid):
            raise TypeError("this is a single state; only a batch from split can be unpacked")
        return (self[i] for i in range(len(self.valid)))

    @as_guest
    def __repr__(self) -> str:
        if traced(self) or not hasattr(self.valid, "__array__"):
            where = "abstract"
        elif self.valid.ndim:
            where = f"batch of shape {self.valid.shape}"
        else:
            where = self.details() if self.valid else "invalid"
        return f"<{self.describe()} state: {where}>"


def check_state(state: Any) -> None:
    """Refuse anything but one state, naming the usual slips."""
    if not isinstance(state, State):
        hint = "make one with jaxsim.seed(n), or jaxsim.from_key(key) from a JAX key"
        if isinstance(state, tuple):
            hint = "a function that draws returns (state, result): unpack it"
        raise TypeError(f"state must be a jaxsim state, got {type(state).__name__}; {hint}")
    if getattr(state.valid, "ndim", 0):
        raise ValueError(
            f"state must be a single state, got a batch of shape {state.valid.shape}; "
            "use jax.vmap, or index it"
        )
