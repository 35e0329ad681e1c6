"""What all the replicas of a run have in common, and how far each has come."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._core.pytree import pytree, static
from ..arguments.snapshots import Grid, Segments
from ..model.model import Model

# A replica has ended if `until` holds, or if its clock has passed the last snapshot. A bad clock
# has gone backwards or become NaN.
RUNNING, ENDED, BAD_CLOCK = np.arange(3, dtype=np.int32)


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
    steps: int = static()
    # With a grid the steps are taken in scans, which is only for a model that cannot stop early.
    grid: Grid | None = static()
    # How many replicas step side by side under vmap, or None for all of them.
    slots: int | None = static()
    unroll: int = static()
    backend: str = static()

    @property
    def snapshots(self) -> Any:
        """The `times` of a course that is known to have some."""
        assert self.times is not None
        return self.times

    @property
    def last_segment(self) -> int:
        """The number of the empty segment that follows all the steps."""
        return len(self.segments.length) - 1

    @property
    def mean_segment(self) -> int:
        return self.steps // self.last_segment

    def goes_on(self, position: Position) -> Array:
        return (position.status == RUNNING) & (position.segment < self.last_segment)
