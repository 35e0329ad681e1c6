"""When a bias that a trial has found widens an error, and when it is also reported."""

from typing import Any

import numpy as np

from ..statistics.moments import hypot

# A bias beyond the standard error widens it. It is warned of if it also passes these.
ERRORS, SHARE = 2, 0.01


def widened(stderr: Any, flat: tuple[int, ...], index: tuple[Any, ...], bias: Any, xp: Any) -> Any:
    """`stderr`, with any `bias` beyond it. That is for the `index` of its `flat` shape."""
    whole = xp.zeros(flat, stderr.dtype)
    if xp is np:
        whole[index] = bias
    else:
        whole = whole.at[index].set(bias.astype(stderr.dtype))
    whole = whole.reshape(stderr.shape)
    return hypot(stderr, xp.where(whole > stderr, whole, 0), xp)


def matters(bias: Any, value: Any, stderr: Any, xp: Any) -> Any:
    """Where a `bias` is worth a warning. The arrays have the axes [rows, elements].

    It is judged by the largest element, since a slope that passes through zero is not flawed.
    """
    largest = xp.where(xp.isfinite(value), abs(value), 0).max(1, keepdims=True, initial=0)
    return (bias > ERRORS * stderr) & (bias > SHARE * largest)
