"""Bisection over the floats themselves, which ends at the last bit."""

from collections.abc import Callable

import numpy as np


def first_float(
    holds: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The least float in [low, high] at which a monotone test holds, or else `high`."""

    def point(rank: np.ndarray) -> np.ndarray:
        size = abs(rank).view(np.float64)
        return np.where(size < np.finfo(float).tiny, 0, np.copysign(size, rank))

    a, b = (np.where(x < 0, -1, 1) * abs(x).view(np.int64) for x in (low, high))
    while (a < b).any():
        middle = (a & b) + ((a ^ b) >> 1)
        enough = holds(point(middle))
        a, b = np.where(enough, a, np.minimum(middle + 1, b)), np.where(enough, middle, b)
    return point(b)
