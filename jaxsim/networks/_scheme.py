"""What the reactions of a network do to its counts, whatever their rates."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution import control
from ._reactions import Reaction

Table = tuple[tuple[int, ...], ...]
NO_FAULT = np.int32(-1)


class Fault(enum.IntEnum):
    """What a reaction can do wrong."""

    RATE, LACKING, OVERFLOW = range(3)


def _row(table: Table | np.ndarray, index: Array, dtype: np.dtype) -> Array:
    """`table[index]`, with the columns first. An index past the last row gives zeros.

    A lookup costs more than a shift, so several small integers share each word.
    """
    values = np.array([*table, [0] * len(table[0])])
    size = next(x for x in (2, 4, 8, 16, 32) if np.maximum(values, ~values).max() < 2 ** (x - 1))
    rows, columns = values.shape
    fields = np.pad(values % 2**size, [(0, 0), (0, -columns % (32 // size))])
    shifts = np.arange(0, 32, size)
    packed = (fields.reshape(rows, -1, len(shifts)) << shifts).sum(2).astype(np.uint32)
    words = jnp.moveaxis(control.gather(packed.view(np.int32), index), -1, 0)
    words = jnp.broadcast_to(words[:, None], (len(words), len(shifts), *index.shape))
    up = 32 - size - size * lax.broadcasted_iota(np.int32, words.shape, 1)
    return (words << up >> 32 - size).reshape(-1, *index.shape)[:columns].astype(dtype)


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Each table has a row for each reaction, and a column for each species."""

    species: tuple[str, ...]
    equations: tuple[str, ...]
    changes: Table
    # Only for the reactions whose rates are functions, since mass action is 0 without its own.
    reactants: Table

    @classmethod
    def of(cls, reactions: Sequence[Reaction]) -> "Scheme":
        species = tuple(dict.fromkeys(name for x in reactions for name in x.species))
        return cls(
            species,
            tuple(x.equation for x in reactions),
            tuple(tuple(map(x.change, species)) for x in reactions),
            tuple(
                tuple(x.reactants.get(name, 0) * callable(x.rate) for name in species)
                for x in reactions
            ),
        )

    @functools.cached_property
    def changing(self) -> tuple[str, ...]:
        """The species whose counts some reaction changes, unlike that of a catalyst."""
        columns = zip(self.species, zip(*self.changes, strict=True), strict=True)
        return tuple(name for name, column in columns if any(column))

    @functools.cached_property
    def messages(self) -> list[str]:
        """For each number that `fault` can give."""
        texts = (
            "the rate of {!r} is negative or not finite, or too large for its dtype, or it raises "
            "an integer to an integer power outside 0 to 63",
            "{!r} fired without its reactants. Make its rate 0 when one is lacking, or leave that "
            "one out of the equation",
            "{!r} made a count overflow. Counts have 64 bits with JAX_ENABLE_X64=1",
        )
        return [text.format(equation) for text in texts for equation in self.equations]

    def needs(self, counts: Array) -> np.ndarray:
        """What must be there when each reaction fires, and might not be.

        In arrays that is only what it uses up. The I of "S + I -> 2 I" may be in another group.
        """
        used_up = np.maximum(np.negative(self.changes), 0)
        return np.minimum(self.reactants, used_up) if counts.ndim > 1 else np.array(self.reactants)

    def fault(self, kind: Fault, reaction: Any, happened: Array, otherwise: Any) -> Array:
        """Where it `happened`, the number of the message for this `kind` and `reaction`."""
        return jnp.where(happened, np.int32(kind * len(self.equations)) + reaction, otherwise)

    def fire(self, counts: Array, reaction: Array) -> tuple[Array, Array]:
        """The counts after each element's `reaction`, and any faults. Past the last is none."""
        new = counts + _row(self.changes, reaction, counts.dtype)
        fault = self.fault(Fault.OVERFLOW, reaction, new.min(0) < 0, NO_FAULT)
        if (needs := self.needs(counts)).any():
            spare = counts - _row(needs, reaction, counts.dtype)
            fault = self.fault(Fault.LACKING, reaction, spare.min(0) < 0, fault)
        return new, fault
