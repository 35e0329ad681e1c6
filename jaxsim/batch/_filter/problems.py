"""Warnings of the rows at which a filter goes wrong. Under jit, `checkify` gets the failures."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.warning import warn
from ..._programs.failures import Causes, causes_named
from .rows import Findings

_BAD_SCORE = "log_likelihood gave NaN or +inf"
_BAD_STATE = "the state comes from a seed or an index that was out of range"


def check_scores(found: Findings) -> None:
    """A draw that has failed has made its own check."""
    row = jnp.argmax(found.failed > 0)
    is_fine = (found.failed[row] == 0) | (found.failures[row] != 0)
    checks.require(is_fine, _BAD_SCORE + " at row {row}", row=row)


def _least_sound_size(particles: int) -> float:
    """An outlier leaves a few survivors in a right model too, and of a handful often just one."""
    return min(particles / 20, float(np.clip(particles / 5000, 2, 10)))


def _rows_named(rows: np.ndarray) -> str:
    return f"row {rows[0]}" + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")


def warn_of_problems(found: Findings, particles: int, causes: Causes, is_valid: Any) -> None:
    end = int(np.argmax(found.failed > 0)) if found.failed.any() else len(found.failed)
    if end < len(found.failed):
        what = f"for {found.failed[end]:,} of {particles:,} particles"
        what += f" at row {end} of the data, so the log likelihood is NaN"
        if found.failures[end] or not is_valid:
            named = causes_named(int(found.failures[end]), causes) if is_valid else [_BAD_STATE]
            warn(f"a draw failed {what}. " + ". ".join(named))
        else:
            warn(
                f"{_BAD_SCORE} {what}. Give -inf for an impossible row. If only a part of a row is "
                "missing, leave that part out of the sum with jnp.where"
            )
    sizes = found.effective_size[:end]
    if len(impossible := np.flatnonzero(sizes == 0)):
        warn(
            f"no particle can explain {_rows_named(impossible)} of the data, so the log likelihood "
            "is -inf. Check those data and the params, allow for more noise, or use more particles"
        )
    if len(collapsed := np.flatnonzero((sizes > 0) & (sizes < _least_sound_size(particles)))):
        warn(
            f"the effective size fell to {sizes[collapsed[0]]:.1f} of {particles:,} particles at "
            f"{_rows_named(collapsed)} of the data, so the log likelihood is noisy and probably "
            "too low. Check those data and the params, allow for more noise, or use more particles"
        )
