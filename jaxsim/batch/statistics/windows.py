"""Selecting an order statistic from a stream of independent values, in little memory.

After n values, a quantile is known to within a few times sqrt(n) ranks. So it is enough to keep the
values in a window around it, and counts and sums of the others. The window narrows as n grows. This
is Munro and Paterson's selection for input in random order. All of it runs in NumPy, on the host.
"""

import math
from typing import Any, NamedTuple

import numpy as np

# Elements that are compared at a time, so that they stay in cache.
_BLOCK, _PIECE = 2**16, 2**17
_SAMPLE = 1024


class Window(NamedTuple):
    """For each element of a result, which are the first axis. The bounds have the values' dtype.

    `counts` has on its last axis how many values are < low, <= low, < high and <= high. `inside`
    has the values strictly between the bounds, sorted and then padded with `high`. `excess` has the
    sums of the distances, and of their squares, by which values lie beyond the bound on the tail's
    side.
    """

    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    inside: np.ndarray
    excess: np.ndarray


def rank_of(level: float, count: Any, xp: Any = np) -> Any:
    """The index among `count` sorted values of NumPy's "inverted_cdf" quantile."""
    count = xp.asarray(count, np.float64)
    return xp.maximum(xp.ceil(count * level - 1), 0).astype(np.int64)


def reach(level: float, count: int, deviations: float) -> int:
    """How many ranks on each side of the quantile a window keeps."""
    spread = math.sqrt(count * level * (1 - level))
    return min(math.ceil(deviations * (spread + deviations / 2)), count)


def open_window(elements: int, dtype: np.dtype, width: int) -> Window:
    """A window that has seen nothing, and holds any finite value."""
    info: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    low, high = (np.full(elements, x, dtype) for x in (info.min, info.max))
    counts, inside = np.zeros((elements, 4), np.int64), np.full((elements, width), info.max, dtype)
    return Window(low, high, counts, inside, np.zeros((elements, 2)))


def _count(mask: np.ndarray) -> Any:
    if len(mask) == 1:
        return np.count_nonzero(mask)
    return np.bitwise_count(np.packbits(mask, 1)).sum(1, dtype=np.int64)


def sums_beyond(values: np.ndarray, bounds: np.ndarray, upper: bool) -> np.ndarray:
    """The sums of how far `values` lie above or below `bounds`, and of the squares of that."""
    gaps = (np.maximum if upper else np.minimum)(values, bounds).astype(np.float64)
    gaps -= bounds[:, :1].astype(np.float64)
    return np.array([abs(np.einsum("ij->i", gaps)), np.vecdot(gaps, gaps)]).T


def _is_thin(sample: np.ndarray, bound: np.ndarray, upper: bool) -> bool:
    """Whether under 3% of the `sample` is at `bound` or on the tail's side of it."""
    return bool(32 * np.count_nonzero(sample >= bound if upper else sample <= bound) < len(sample))


def _near_the_tail(values: np.ndarray, bound: Any, upper: bool) -> np.ndarray:
    """Those of one element's `values` that are at `bound` or on the tail's side of it."""
    pieces = np.split(values, range(_PIECE, len(values), _PIECE))
    return np.concatenate(
        [x.take(np.flatnonzero(x >= bound if upper else x <= bound)) for x in pieces]
    )


def with_values(window: Window, values: np.ndarray, upper: bool) -> Window:
    """The window after more `values` [elements, replicas], with the same bounds."""
    low, high, counts, inside, excess = window
    counts, excess, found = counts.copy(), excess.copy(), []
    height = max(_BLOCK // values.shape[1], 1)
    for top in range(0, len(values), height):
        own = slice(top, top + height)
        rows, lowest, highest = values[own], low[own, None], high[own, None]
        if height == 1 and _is_thin(rows[0, :_SAMPLE], lowest if upper else highest, upper):
            # The many values on the other side of a far quantile need only be counted.
            rows = _near_the_tail(rows[0], (low if upper else high)[top], upper)[None]
            counts[own] += (values.shape[1] - rows.shape[1]) * upper
        # NumPy's maximum is several times as fast with an array as with a scalar.
        bounds = np.repeat(highest if upper else lowest, min(rows.shape[1], _BLOCK), 1)
        for start in range(0, rows.shape[1], _BLOCK):
            x = rows[:, start : start + _BLOCK]
            masks = x < lowest, x <= lowest, x < highest, x <= highest
            counts[own] += np.array([_count(mask) for mask in masks]).T
            found.append(x[masks[2] > masks[1]])
            excess[own] += sums_beyond(x, bounds[:, : x.shape[1]], upper)
    sizes = np.maximum(np.diff((counts - window.counts)[:, 1:3])[:, 0], 0)
    # A block is part of one element or all of several, so what was found is in their order.
    new = np.repeat(high[:, None], sizes.max(initial=0), 1)
    new[np.arange(new.shape[1]) < sizes[:, None]] = np.concatenate([new[:0, :0].ravel(), *found])
    return Window(low, high, counts, np.sort(np.concatenate([inside, new], 1), 1), excess)


def value_at(window: Window, rank: Any) -> np.ndarray:
    """The value of this rank among all, or the nearer bound if it lies outside the window."""
    low, high, counts, inside, _ = window
    padded = np.concatenate([low[:, None], inside, high[:, None]], 1)
    place = np.clip(rank - counts[:, 1] + 1, 0, padded.shape[1] - 1)
    return padded[np.arange(len(padded)), place]


def holds(window: Window, rank: Any) -> np.ndarray:
    return (window.counts[:, 0] <= rank) & (rank < window.counts[:, 3])


def excess_over(window: Window, bound: np.ndarray, count: int, upper: bool) -> np.ndarray:
    """`sums_beyond` of all `count` values, for a `bound` within the window."""
    low, high, counts, inside, excess = window
    is_real = np.arange(inside.shape[1]) < (counts[:, 2] - counts[:, 1])[:, None]
    within = sums_beyond(np.where(is_real, inside, bound[:, None]), bound[:, None], upper)
    # The values at or beyond the old bound all lie further by the distance between the bounds.
    outer = count - counts[:, 2] if upper else counts[:, 1]
    gap = abs((high if upper else low).astype(np.float64) - bound.astype(np.float64))
    gap, (first, second) = np.where(outer > 0, gap, 0), excess.T
    return within + np.stack([first + outer * gap, second + gap * (2 * first + outer * gap)], 1)


def _values_before(window: Window, bound: np.ndarray, inclusive: bool) -> np.ndarray:
    """How many of all the values are below a `bound` within the window, or at most that."""
    low, high, counts, inside, _ = window
    within = _count(inside <= bound[:, None] if inclusive else inside < bound[:, None])
    at_low, at_high = counts[:, int(inclusive)], counts[:, 2 + inclusive]
    return np.where(bound == low, at_low, np.where(bound == high, at_high, counts[:, 1] + within))


def narrowed(window: Window, rank: Any, side: int, count: int, upper: bool) -> Window:
    """The window of `count` values, cut to so many ranks on each `side` of this one."""
    low, high = value_at(window, rank - side), value_at(window, rank + side)
    bounds = (low, False), (low, True), (high, False), (high, True)
    counts = np.stack([_values_before(window, *bound) for bound in bounds], 1)
    padded = np.concatenate([window.inside, high[:, None]], 1)
    places = (counts[:, 1] - window.counts[:, 1])[:, None] + np.arange(2 * side)
    inside = np.take_along_axis(padded, places.clip(max=padded.shape[1] - 1), 1)
    excess = excess_over(window, high if upper else low, count, upper)
    return Window(low, high, counts, np.minimum(inside, high[:, None]), excess)
