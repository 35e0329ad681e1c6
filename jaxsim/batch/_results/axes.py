"""What the axes of a result's arrays stand for."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.parameters import as_written


def name_of(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


class Axes(NamedTuple):
    """The axes that come before a leaf's own. `batch` counts those that a user's vmap has added."""

    batch: int
    # The swept arrays by name, or None.
    sweep: dict[str, np.ndarray] | None
    times: np.ndarray | None
    levels: np.ndarray | None

    @classmethod
    def of(cls, result: Any) -> "Axes":
        unfinished, times = getattr(result, "unfinished", 0), getattr(result, "times", None)
        leading = np.ndim(unfinished if result.failed is None else result.failed)
        has_rows = result.sweep is not None and leading > 0  # the user may have picked out one row
        batch, sweep = leading - has_rows, None
        if has_rows:
            columns = jax.tree.leaves_with_path(result.sweep)
            sweep = {name_of(at): _numbers(x[(0,) * batch]) for at, x in columns}
        # Under jit these have been rounded to float32, and 0.05 would no longer select its level.
        shared = (
            None if x is None else _unrounded(np.asarray(x)[(0,) * leading])
            for x in (times, result.levels)
        )
        return cls(batch, sweep, *shared)

    @property
    def leading(self) -> list[str]:
        return [f"batch_{i}" for i in range(self.batch)] + ["sweep"] * (self.sweep is not None)

    @property
    def names(self) -> list[str]:
        return self.leading + ["time"] * (self.times is not None)

    def row_label(self, row: int, most: int = 3) -> str:
        """The swept values of a row, or its number if they are too many to show."""
        columns = self.sweep or {}
        if len(columns) > most or any(x.ndim > 1 for x in columns.values()):
            return f"row {row}"
        return ", ".join(f"{name}={x[row].item():.6g}" for name, x in columns.items())


def _unrounded(x: np.ndarray) -> np.ndarray:
    return as_written(x) if x.dtype.kind == "f" else x


def _numbers(column: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(column.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(column) if is_key else column)


def estimates_of(result: Any) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each estimate's field, its parameter if it is a derivative, its value and its error."""
    yield "mean", None, result.mean, result.stderr
    for field in ("quantiles", "tails", "difference"):
        if (estimate := getattr(result, field)) is not None:
            yield field, None, estimate.value, estimate.stderr
    for name, estimate in (result.derivative or {}).items():
        yield "derivative", name, estimate.value, estimate.stderr
