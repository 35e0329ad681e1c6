"""How a trial's findings reach the user: in a wider error, and in a warning."""

from typing import Any

import jax
import numpy as np

from ..._core import checks
from ..._core.tracing import traced
from ..._core.warning import warn
from .._job import Job

# A bias beyond the standard error widens it. It is warned of if it also passes these.
ERRORS, SHARE = 2, 0.01


def leaf_names(job: Job) -> list[str]:
    paths = (at for at, _ in jax.tree.leaves_with_path(job.example))
    return [f"the result{jax.tree_util.keystr(at)}" for at in paths]


def widened(stderr: Any, bias: Any, xp: Any) -> Any:
    return xp.where(bias > stderr, xp.hypot(stderr, xp.where(bias > stderr, bias, 1)), stderr)


def matters(bias: Any, value: Any, stderr: Any, xp: Any) -> Any:
    """Where a `bias` is worth a warning. The arrays have the axes [rows, elements].

    It is judged by the largest element, since a slope that passes through zero is not flawed.
    """
    largest = xp.where(xp.isfinite(value), abs(value), 0).max(1, keepdims=True, initial=0)
    return (bias > ERRORS * stderr) & (bias > SHARE * largest)


def placed(like: Any, index: tuple[Any, ...], values: Any, xp: Any) -> Any:
    """Zeros with the shape and dtype of `like`, with `values` at the `index`."""
    zeros = xp.zeros(like.shape, like.dtype)
    if xp is not np:
        return zeros.at[index].set(values.astype(like.dtype))
    zeros[index] = values
    return zeros


def complain(wrong: Any, rows: np.ndarray | None, message: str) -> bool:
    """Warn if any is `wrong`, or under jit tell `checkify`. It returns whether it has warned.

    The first axis stands for these `rows` of a sweep, if there is one.
    """
    if traced(wrong):
        checks.require(~wrong.any(), message.replace("{", "{{").replace("}", "}}"))
        return False
    if found := bool(np.any(wrong)):
        first = np.unravel_index(np.argmax(wrong), wrong.shape)[0]
        warn(message if rows is None else f"in row {rows[first]}, {message}")
    return found
