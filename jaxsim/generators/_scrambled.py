"""A state that hands out the coordinates of one scrambled Sobol point.

Each coordinate has its own scramble, so one state's uniforms are independent, as any sampler
needs. Only together do the points of a scramble fill the cube evenly.
"""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._execution import layout
from . import _sobol
from ._bits import Bits
from ._operations import stream, streams_at
from ._sobol import SCRAMBLES
from ._state import State
from ._threefry import Threefry, block_at

DIMENSIONS = 1024


def _keys(seed: Bits) -> Iterator[tuple[Array, Array]]:
    """The first shift alone uses the high word, which makes the coordinate exactly uniform."""
    words = [seed.high, seed.low]
    for _ in range(4):
        words.append((words[-1] ^ words[-1] >> 15) * np.uint32(0x2C1B3C6D) + np.uint32(0x297A2D39))
    return zip(words[::2], words[1::2], strict=True)


@pytree
class Scrambled(State):
    """Point `index`, below 2**`digits`, of the scramble `key`. Past `DIMENSIONS` comes `rest`."""

    key: Limbs
    index: Array
    dimension: Array
    rest: Threefry
    valid: Array
    digits: int = static()
    source: str = static()

    @property
    def divisible(self) -> bool:
        return True

    def describe(self) -> str:
        return f"sobol on {self.source}"

    def details(self) -> str:
        return f"point {self.index}, dimension {self.dimension}"

    def _coordinates(self, offsets: Array) -> Bits:
        """The coordinates `offsets` ahead. The state's leaves broadcast against them."""
        dimension = self.dimension + offsets
        inside, zero = dimension < DIMENSIONS, jnp.zeros_like(dimension)
        # One call of the cipher gives the coordinate's scramble, or else the uniform itself.
        position = limbs.add(tuple(zero + x for x in self.rest.position), (offsets,))
        seed = block_at(
            limbs.where(inside, self.key, self.rest.key),
            limbs.where(inside, (dimension, zero), position),
        )
        table = jnp.asarray(_sobol.basis(DIMENSIONS, self.digits))
        rows, word = table.at[:, dimension].get(mode="clip", wrap_negative_indices=False), zero
        for digit, row in enumerate(rows):
            word ^= -(self.index >> digit & 1) & row
        point = _sobol.scramble(word, _keys(seed), seed.low)
        return jax.tree.map(lambda a, b: jnp.where(inside, a, b), point, seed)

    def fractions(self, count: int) -> tuple[Self, Bits]:
        bits = layout.with_batch_last(Scrambled._coordinates, self, count)
        return self.jump(limbs.constant(count), 1), bits

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        if self.source != "threefry":
            raise TypeError(f'with method="sobol" there are no raw outputs of {self.source}')
        state, bits = self.fractions(count)
        return state, (bits.high,)

    def jump(self, count: Limbs, stride: int) -> Self:
        low, high = map(jnp.asarray, count)
        moved = jnp.where(high == 0, jnp.minimum(low, DIMENSIONS), DIMENSIONS)
        dimension = jnp.minimum(self.dimension + moved * min(stride, DIMENSIONS), DIMENSIONS)
        return self.replace(dimension=dimension, rest=self.rest.jump((low, high), stride))

    def cycle(self) -> tuple[int, int]:
        return self.rest.cycle()

    def stream_limit(self) -> int:
        return self.rest.stream_limit()

    def stream(self, index: Limbs) -> Self:
        past = jnp.full_like(self.dimension, DIMENSIONS)
        return self.replace(dimension=past, rest=self.rest.stream(index))

    def after_streams(self, count: int) -> Self:
        return self.replace(rest=self.rest.after_streams(count))


def scrambled_points(state: State, digits: int, first: Limbs, offsets: Array) -> Scrambled:
    """The numbers `first + offsets`, where number i has point i // 32 of scramble i % 32.

    They must run through the scrambles in order, a whole number of times.
    """
    low, high = stream(state, 0).draw((2,))[1].words
    root = Threefry((low[0], high[0]), (low[1], high[1]), state.valid)
    shift = SCRAMBLES.bit_length() - 1
    keys, rest = root.draw((SCRAMBLES,))[1], streams_at(root, first, offsets)
    return Scrambled(
        key=tuple(jnp.tile(word, len(offsets) // SCRAMBLES) for word in keys.words),
        index=(first[0] >> shift | first[1] << 32 - shift) + (offsets >> shift),
        dimension=jnp.zeros_like(offsets),
        rest=rest,
        valid=rest.valid,
        digits=digits,
        source=state.describe(),
    )
