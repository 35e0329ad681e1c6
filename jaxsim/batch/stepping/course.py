"""What all the replicas of a run have in common, and how far each has come."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._core.pytree import pytree, static
from ..arguments.snapshots import TABLE, Segments, Spacing, padded, size_class
from ..model.model import Model
from .pace import power_of_two

# A replica has ended if `until` holds, or if its clock has passed the last snapshot. A bad clock
# has gone backwards or become NaN.
RUNNING, ENDED, BAD_CLOCK = np.arange(3, dtype=np.int32)

_BLOCKS = 16, 256


class Position(NamedTuple):
    """How far a replica has come. Each is an int32."""

    # RUNNING, ENDED or BAD_CLOCK.
    status: Array
    segment: Array
    # The steps left in that segment.
    left: Array
    # With a clock, the number of the next snapshot.
    due: Array | None
    # With a float clock, the sum of `clock.coarseness` over its steps.
    coarseness: Array | None


@pytree
class Course:
    """`times` are the snapshots' steps, their times in the type of the model's clock, or None."""

    model: Model
    times: Any
    segments: Segments
    # With a spacing the steps are taken in scans, which is only for a model that cannot stop early.
    spacing: Spacing | None = static()
    # About how many steps lie between two snapshots, or 0 if that must not matter to the program.
    mean_segment: int = static()
    # How many replicas step side by side, or None for as many as the mapper likes.
    slots: int | None = static()
    unroll: int = static()
    backend: str = static()
    # For a general program the tables are padded, and these are their own lengths.
    lengths: tuple[Any, ...] | None = None

    @property
    def snapshots(self) -> Any:
        """The `times` of a course that is known to have some."""
        assert self.times is not None
        return self.times

    @property
    def snapshot_count(self) -> Any:
        return len(self.snapshots) if self.lengths is None else self.lengths[0]

    @property
    def last_segment(self) -> Any:
        """The number of the empty segment that follows all the steps."""
        return (len(self.segments.length) if self.lengths is None else self.lengths[1]) - 1

    def goes_on(self, position: Position) -> Array:
        return (position.status == RUNNING) & (position.segment < self.last_segment)

    def general(self, slots: int, draws_ahead: bool) -> "Course":
        """The same course, in a form that is the same for most counts of steps and snapshots."""
        lengths = 0 if self.times is None else len(self.times), len(self.segments.length)
        inputs = [
            padded(x, size_class(len(x), 2**14 // power_of_two(x[0].size) or 1))
            for x in self.model.inputs
        ]
        # A block of steps that is drawn ahead ends at a snapshot.
        block = max((x for x in _BLOCKS if x <= self.mean_segment and draws_ahead), default=0)
        times, segments = padded((self.times, self.segments), size_class(max(lengths), TABLE))
        model, counts = (
            dataclasses.replace(self.model, inputs=inputs),
            tuple(map(np.int32, lengths)),
        )
        return Course(model, times, segments, None, block, slots, self.unroll, self.backend, counts)
