"""The findings of a filter, which name the rows at which it goes wrong."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._core.findings import Kind, report
from ..._core.tracing import traced
from ..._programs.failures import Causes, causes_named
from .filtering import AtRow

_BAD_STATE = "the state comes from a seed or an index that was out of range"
_PARTLY_MISSING = (
    "A part of that row is missing, and only you can tell which terms belong to it. Leave those "
    "out of the sum, as in jnp.where(jnp.isnan(count), 0, term)"
)
_ADVICE = "Check those data and the params, allow for more noise, or use more particles"


def _least_sound_size(particles: int) -> float:
    """An outlier leaves a few survivors in a right model too, and of a handful often just one."""
    return min(particles / 20, float(np.clip(particles / 5000, 2, 10)))


def _rows_named(mask: np.ndarray) -> str:
    rows = np.flatnonzero(mask)
    return f"row {rows[0]}" + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")


def report_problems(
    found: AtRow, particles: int, causes: Causes, is_valid: Any, are_partial: Callable[[], Any]
) -> None:
    """`are_partial()` says in which rows some of the values are missing, but not all."""
    xp: Any = jnp if traced((found, is_valid)) else np
    has_failed, row = xp.any(found.failed > 0), xp.argmax(found.failed > 0)
    by_draw = (xp.asarray(found.failures)[row] != 0) | ~xp.asarray(is_valid)

    def failure(what: str) -> str:
        text = f"{what} for {found.failed[row]:,} of {particles:,} particles at row {row}"
        return f"{text} of the data, so the log likelihood is NaN. "

    def failed_draw() -> str:
        named = causes_named(int(found.failures[row]), causes) if is_valid else [_BAD_STATE]
        return failure("a draw failed") + ". ".join(named)

    def bad_score() -> str:
        advice = _PARTLY_MISSING if are_partial()[row] else "Give -inf for an impossible row"
        return failure(Kind.BAD_SCORE.value) + advice

    report(Kind.FAILED_DRAW, failed_draw, has_failed & by_draw)
    report(Kind.BAD_SCORE, bad_score, has_failed & ~by_draw, row=row)

    sizes, is_sound = found.effective_size, xp.cumsum(found.failed > 0) == 0
    impossible = is_sound & (sizes == 0)
    collapsed = is_sound & (sizes > 0) & (sizes < _least_sound_size(particles))

    def impossible_row() -> str:
        text = f"no particle can explain {_rows_named(impossible)} of the data"
        return f"{text}, so the log likelihood is -inf. {_ADVICE}"

    def collapse() -> str:
        return (
            f"the effective size fell to {sizes[collapsed][0]:.1f} of {particles:,} particles at "
            f"{_rows_named(collapsed)} of the data, so the log likelihood is noisy and probably "
            f"too low. {_ADVICE}"
        )

    report(Kind.IMPOSSIBLE_ROW, impossible_row, impossible.any())
    report(Kind.COLLAPSE, collapse, collapsed.any())
