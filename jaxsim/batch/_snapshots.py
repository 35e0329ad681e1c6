"""The steps at which a run is looked at, and the stretches between them."""

from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.parameters import numeric, whole
from .._core.tracing import traced

_LONGEST = 2**30


def snapshot_times(snapshots: Any, steps: int) -> np.ndarray | None:
    """From a list of them, or from how many to space evenly up to the end."""
    if snapshots is None:
        return None
    if traced(snapshots):
        raise TypeError("snapshots must be concrete, got a traced value; make it static")
    dtype = checks.int_dtype()
    checks.integer("with snapshots, steps", steps, 0, np.iinfo(dtype).max)
    if not np.ndim(snapshots):
        count = checks.integer("snapshots", snapshots, 1, min(max(steps, 1), 2**24))
        (gap, rest), number = divmod(steps, count), np.arange(1, count + 1, dtype=np.int64)
        return (number * gap + number * rest // count).astype(dtype)
    given = numeric("snapshots", snapshots)
    times, _ = whole("each time in snapshots", given, 0, steps, dtype)
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        raise ValueError(f"snapshots must be a count, or times that rise, got {snapshots!r}")
    return times


class Legs(NamedTuple):
    """A run, cut at each snapshot and at each multiple of 2**30 steps. An empty leg ends it.

    Each has a length, the number of the snapshot that it leads to, and the steps after it.
    """

    length: Any
    snapshot: Any
    later: Any


def legs_of(steps: int, times: np.ndarray | None) -> Legs:
    stops = np.zeros(0, np.int64) if times is None else times
    ends = np.union1d(stops, [*range(_LONGEST, steps, _LONGEST), steps])
    return Legs(
        np.diff(ends, prepend=0, append=steps).astype(np.int32),
        np.append(np.searchsorted(stops, ends), len(stops)).astype(np.int32),
        np.append(steps - ends, 0).astype(np.float32),
    )


def common_gap(times: np.ndarray | None) -> int | None:
    gaps = set() if times is None else set(np.diff(times[times > 0], prepend=0).tolist())
    return gaps.pop() if len(gaps) == 1 else None
