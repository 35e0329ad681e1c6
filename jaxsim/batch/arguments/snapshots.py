"""The steps at which a replica is observed, and the segments between them."""

import reprlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.parameters import numeric, whole
from ..._core.tracing import traced

Table = np.ndarray | Array
_LONGEST = 2**30
# The least length to which a table of times is padded, so that other times compile nothing.
TABLE = 2**10


def snapshot_times(snapshots: Any, steps: int) -> np.ndarray | None:
    """The steps to observe at, from a list of them or from how many to space up to the end."""
    if snapshots is None:
        return None
    name, dtype = "each time in snapshots", checks.int_dtype()
    # A long sequence is refused by its ends, before anything goes through all of it.
    if listed := isinstance(snapshots, range | list | tuple):
        ends = [x for x in (*snapshots[:1], *snapshots[-1:]) if isinstance(x, int)]
        whole(name, np.array(ends, object), 0, steps, np.dtype(np.int64))
    if listed and len(snapshots) > steps + 1:
        raise ValueError(f"snapshots has {len(snapshots):,} times, too many for {steps:,} steps")
    if traced(snapshots):
        raise TypeError("snapshots must be concrete, got a traced value; make it static")
    checks.integer("with snapshots, steps", steps, 0, np.iinfo(dtype).max)
    if not listed and not np.ndim(snapshots):
        count = checks.integer("snapshots", snapshots, 1, min(max(steps, 1), 2**24))
        (gap, rest), number = divmod(steps, count), np.arange(1, count + 1, dtype=np.int64)
        return (number * gap + number * rest // count).astype(dtype)
    times, _ = whole(name, numeric("snapshots", snapshots), 0, steps, dtype)
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        shown = reprlib.repr(snapshots)
        raise ValueError(f"snapshots must be a count, or times that rise, got {shown}")
    return times


class Spacing(NamedTuple):
    """Every snapshot is at one of the first `length` multiples of `gap`, or at step 0."""

    gap: int
    length: int
    starts_at_zero: bool
    # Whether there is one at each of those multiples.
    is_full: bool

    @classmethod
    def of(cls, steps: int, times: np.ndarray | None) -> "Spacing":
        if times is None:
            return cls(steps, 1, False, True)
        gap = max(int(np.gcd.reduce(times)), 1)
        length = steps // gap
        return cls(gap, length, not times[0], int(np.count_nonzero(times)) == length)


class Segments(NamedTuple):
    """The steps, cut at each snapshot and each multiple of 2**30. An empty segment ends them."""

    length: Table
    # The number of the snapshot that each segment leads to.
    snapshot: Table
    steps_after: Table
    # The step at which each segment ends. It is read only for inputs, which are not so long.
    end: Table


def segments_of(steps: int, times: np.ndarray | None) -> Segments:
    stops = np.zeros(0, np.int64) if times is None else times
    ends = np.union1d(stops, [*range(_LONGEST, steps, _LONGEST), steps])
    return Segments(
        np.diff(ends, prepend=0, append=steps).astype(np.int32),
        np.hstack([np.searchsorted(stops, ends), len(stops)]).astype(np.int32),
        np.hstack([steps - ends, 0]).astype(np.float32),
        np.hstack([ends, steps]).clip(max=2**31 - 1).astype(np.int32),
    )


def size_class(needed: int, least: int) -> int:
    """One of a few sizes that is enough, so that most needs share a compiled program."""
    return least << 2 * -(-(-(-needed // least) - 1).bit_length() // 2)


def padded(tree: Any, length: int) -> Any:
    """Each NumPy array of `tree`, with its last row repeated up to this `length`."""
    return jax.tree.map(lambda x: np.concatenate([x, x[-1:].repeat(length - len(x), 0)]), tree)
