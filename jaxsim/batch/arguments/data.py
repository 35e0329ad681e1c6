"""The data of a filter, the steps at which its rows are seen, and the inputs up to the last."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.parameters import numeric, whole
from ..._core.tracing import traced
from .series import Inputs, inputs_and_steps, series_from

_MOST_STEPS = 2**30


def _unmasked(series: Any) -> Any:
    if not np.ma.isMaskedArray(series) or series.dtype.names or not np.ma.is_masked(series):
        return series
    return np.ma.filled(series.astype(float), np.nan) if series.dtype.kind in "biuf" else series


def _has_gaps(series: Any) -> bool:
    """Whether it is a list of numbers in which None marks a missing one."""
    is_list = type(series) is list and any(x is None for x in series)
    return is_list and all(x is None or isinstance(x, numbers.Real) for x in series)


def data_from(data: Any) -> Inputs:
    """The data as series, with NaN for a missing value. Dates and names only label the rows."""

    def filled(series: Any) -> Any:
        return np.array(series, float) if _has_gaps(series) else _unmasked(series)

    return series_from("data", jax.tree.map(filled, data, is_leaf=_has_gaps), "row")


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
    if len(late := np.flatnonzero(np.diff(times) < 0)):
        before, after = times[late[0] : late[0] + 2]
        raise ValueError(f"times must not fall, but {after} follows {before} at row {late[0] + 1}")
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


def are_partial(series: list[Any]) -> np.ndarray:
    """For each row of concrete series, whether some of its values are missing, but not all."""
    has_nan = [np.asarray(x != x).reshape(len(x), x[0].size).any(1) for x in series]
    return np.any(has_nan, 0) & ~are_missing(series)


def may_have_partial_rows(series: list[Any]) -> bool:
    if not traced(series):
        return bool(are_partial(series).any())
    has_floats = any(jax.dtypes.issubdtype(x.dtype, jnp.floating) for x in series)
    return has_floats and sum(math.prod(x.shape[1:]) for x in series) > 1


def are_missing(series: list[Any]) -> Any:
    """For each row, whether it is NaN in all these series."""
    xp: Any = jnp if traced(series) else np

    def is_nan(x: Any) -> Any:
        is_float = jax.dtypes.issubdtype(x.dtype, jnp.inexact)
        return xp.isnan(x).all(tuple(range(1, x.ndim))) if is_float else xp.zeros(len(x), bool)

    return xp.stack(list(map(is_nan, series))).all(0)
