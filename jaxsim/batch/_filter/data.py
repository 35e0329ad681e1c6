"""The data of a filter, the steps at which its rows are seen, and the inputs up to the last."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.parameters import numeric, whole
from ..._core.tracing import traced
from .._labels import holds_labels
from .._stepped.inputs import Inputs, inputs_and_steps, series_from
from .._tables import as_dict

_MOST_STEPS = 2**30


def _has_gaps(series: Any) -> bool:
    """Whether it is a masked array, or a list of numbers in which None marks a missing one."""
    if type(series) is list and any(x is None for x in series):
        return all(x is None or np.isscalar(x) for x in series)
    return np.ma.isMaskedArray(series) and np.ma.is_masked(series)


def _with_nans(series: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(series, float), np.nan)


def data_from(data: Any) -> Inputs:
    """The data as series. A column of dates or names only labels the rows, and is left out."""
    if (columns := as_dict(data)) is not data or type(data) is dict:
        data = {name: x for name, x in columns.items() if not holds_labels(x)}
    data = jax.tree.map(lambda x: _with_nans(x) if _has_gaps(x) else x, data, is_leaf=_has_gaps)
    return series_from("data", data, "row")


def _times_from(given: Any, rows: int) -> np.ndarray:
    if traced(given):
        raise TypeError("times must be concrete, got a traced value; close over it")
    times = numeric("times", given)
    if times.shape != (rows,):
        raise ValueError(
            f"times must have one entry for each of the {rows:,} rows of data, "
            f"got the shape {times.shape}"
        )
    name = "each of times, which counts the steps before a row,"
    times, _ = whole(name, times, 0, _MOST_STEPS, np.dtype(np.int32))
    if len(late := np.flatnonzero(np.diff(times) <= 0)):
        before, after = times[late[0] : late[0] + 2]
        raise ValueError(f"times must rise, but {after} follows {before} at row {late[0] + 1}")
    return times


def times_and_inputs(times: Any, inputs: Any, rows: int) -> tuple[np.ndarray, Inputs]:
    if times is not None:
        times = _times_from(times, rows)
        return times, inputs_and_steps(inputs, int(times[-1]), _MOST_STEPS)[0]
    series, steps = inputs_and_steps(inputs, rows if inputs is None else None, _MOST_STEPS)
    if steps != rows:
        raise ValueError(
            f"inputs has {steps:,} rows, one for each step, but data has {rows:,}. Give times, "
            "the number of steps before each row of data"
        )
    return np.arange(1, rows + 1, dtype=np.int32), series


def are_missing(series: list[Any]) -> Any:
    """For each row, whether it is NaN in all these series."""
    xp: Any = jnp if traced(series) else np

    def is_nan(x: Any) -> Any:
        is_float = jax.dtypes.issubdtype(x.dtype, jnp.inexact)
        return xp.isnan(x).all(tuple(range(1, x.ndim))) if is_float else xp.zeros(len(x), bool)

    return xp.stack(list(map(is_nan, series))).all(0)
