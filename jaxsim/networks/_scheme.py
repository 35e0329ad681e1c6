"""What the reactions and the events of a network do to its counts, whatever their rates."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution import control
from ._calling import reads_time
from ._events import Event, Firing, have_float_times
from ._reactions import Reaction

NO_FAULT = np.int32(-1)
# With more reactions than this, code for each would take long to compile and run no faster.
FEW_REACTIONS = 128
# So many events at one time are taken to fire each other for ever.
MOST_AT_ONCE = 10_000


class Fault(enum.IntEnum):
    """What a reaction can do wrong."""

    RATE, LACKING, OVERFLOW = range(3)


class EventFault(enum.IntEnum):
    COUNT, ENDLESS, TIME = range(3)


def _row(table: np.ndarray, index: Array, dtype: np.dtype) -> Array:
    """`table[index]`, with the columns first. An index past the last row gives zeros.

    A lookup costs more than a shift, so several small integers share each word.
    """
    values = np.pad(table, [(0, 1), (0, 0)])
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
    species: tuple[str, ...]
    equations: tuple[str, ...]
    # For each reaction and each species that matters to it: the place of the species, its change,
    # and how many must be there although the rate might not see to that.
    effects: tuple[tuple[tuple[int, int, int], ...], ...]
    events: tuple[Firing, ...]
    # The reactions whose rates read the time, and whether any event's condition does.
    timed: tuple[int, ...]
    watches_time: bool
    has_float_times: bool

    @classmethod
    def of(
        cls, reactions: Sequence[Reaction], events: Sequence[Event], species: Sequence[str]
    ) -> "Scheme":
        place = {name: i for i, name in enumerate(species)}

        def effects(x: Reaction) -> tuple[tuple[int, int, int], ...]:
            found = ((place[name], x.change(name), x.unguarded.get(name, 0)) for name in x.species)
            return tuple(own for own in found if any(own[1:]))

        return cls(
            tuple(species),
            tuple(x.equation for x in reactions),
            tuple(map(effects, reactions)),
            tuple(x.firing for x in events),
            tuple(j for j, x in enumerate(reactions) if x.reads_time),
            any(reads_time(x.when) for x in events),
            have_float_times(events),
        )

    @property
    def is_large(self) -> bool:
        return len(self.equations) > FEW_REACTIONS

    @property
    def has_windows(self) -> bool:
        return bool(self.timed) or self.watches_time

    @functools.cached_property
    def changing(self) -> tuple[str, ...]:
        """The species whose counts some reaction changes, unlike that of a catalyst."""
        places = {place for own in self.effects for place, change, _ in own if change}
        return tuple(self.species[i] for i in sorted(places))

    @functools.cached_property
    def messages(self) -> list[str]:
        """For each number that `fault` and `event_fault` can give."""
        of_reactions = (
            "the rate of {!r} is negative or not finite, or too large for its dtype, or it raises "
            "an integer to an integer power outside 0 to 63",
            "{!r} fired without its reactants. Make its rate 0 when one is lacking, or leave that "
            "one out of the equation",
            "{!r} made a count overflow. Counts have 64 bits with JAX_ENABLE_X64=1",
        )
        of_events = (
            "{} made a count negative, fractional or too large",
            f"events fire each other for ever: {{}} was the last of {MOST_AT_ONCE:,} at one time",
            "a time of {} is negative or NaN",
        )
        found = [text.format(equation) for text in of_reactions for equation in self.equations]
        return found + [text.format(event.name) for text in of_events for event in self.events]

    def fault(self, kind: Fault, reaction: Any, happened: Array, otherwise: Any) -> Array:
        """Where it `happened`, the number of the message for this `kind` and `reaction`."""
        return jnp.where(happened, np.int32(kind * len(self.equations)) + reaction, otherwise)

    def event_fault(self, kind: EventFault, event: int) -> np.int32:
        return np.int32(len(Fault) * len(self.equations) + kind * len(self.events) + event)

    def sparse(self, counts: Array) -> list[np.ndarray]:
        """The three parts of the `effects`, with a row for each reaction and then one of zeros.

        In arrays a reaction needs only what it uses up. The I of "S + I -> 2 I" may be in another
        group.
        """
        width = max(1, *map(len, self.effects))
        rows = [[*own, *[(0, 0, 0)] * (width - len(own))] for own in (*self.effects, ())]
        places, changes, needs = np.moveaxis(np.array(rows, np.int32), -1, 0)
        return [places, changes, needs.clip(max=(-changes).clip(0)) if counts.ndim > 1 else needs]

    def dense(self, counts: Array) -> list[np.ndarray]:
        """The changes and the needs, with a row for each reaction and a column for each species."""
        places, *parts = (x[:-1] for x in self.sparse(counts))
        tables = [np.zeros((len(places), len(self.species)), np.int64) for _ in parts]
        for table, part in zip(tables, parts, strict=True):
            np.add.at(table, (np.arange(len(places))[:, None], places), part)
        return tables

    def fire(self, counts: Array, reaction: Array) -> tuple[Array, Array]:
        """The counts after each element's `reaction`, and any faults. Past the last is none."""
        if self.is_large:
            tables = self.sparse(counts)
            places, changes, needs = (
                jnp.moveaxis(x, -1, 0) for x in control.gather(tables, reaction)
            )
            index = places, *np.indices(places.shape, np.int32, sparse=True)[1:]
            old, changes = counts.at[index].get(mode="clip"), changes.astype(counts.dtype)
            new, touched = control.scatter(counts, index, changes, "clip", add=True), old + changes
            spare = old - needs.astype(counts.dtype) if tables[-1].any() else None
        else:
            tables = self.dense(counts)
            new = touched = counts + _row(tables[0], reaction, counts.dtype)
            spare = counts - _row(tables[1], reaction, counts.dtype) if tables[1].any() else None
        fault = self.fault(Fault.OVERFLOW, reaction, touched.min(0) < 0, NO_FAULT)
        if spare is not None:
            fault = self.fault(Fault.LACKING, reaction, spare.min(0) < 0, fault)
        return new, fault
