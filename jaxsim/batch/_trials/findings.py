"""How a trial's findings reach the user: in a wider error, and in a warning."""

from typing import Any

import numpy as np

from ..._core import checks
from ..._core.tracing import traced
from ..._core.warning import warn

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
    return xp.where(whole > stderr, xp.hypot(stderr, xp.where(whole > stderr, whole, 1)), stderr)


def matters(bias: Any, value: Any, stderr: Any, xp: Any) -> Any:
    """Where a `bias` is worth a warning. The arrays have the axes [rows, elements].

    It is judged by the largest element, since a slope that passes through zero is not flawed.
    """
    largest = xp.where(xp.isfinite(value), abs(value), 0).max(1, keepdims=True, initial=0)
    return (bias > ERRORS * stderr) & (bias > SHARE * largest)


def complain(wrong: Any, rows: np.ndarray | None, message: str) -> bool:
    """Warn if any is `wrong`, or under jit tell `checkify`. It returns whether it has warned.

    The first axis stands for these `rows` of a sweep, if there is one.
    """
    if traced(wrong):
        checks.require(~wrong.any(), checks.verbatim(message))
        return False
    if found := bool(np.any(wrong)):
        warn(message if rows is None else f"in row {rows[np.nonzero(wrong)[0][0]]}, {message}")
    return found
