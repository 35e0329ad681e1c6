"""The data of a filter, the steps at which its rows are seen, and the inputs up to the last."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.tracing import traced
from .series import Inputs, inputs_and_steps, series_from
from .times import MOST_STEPS, Times, times_from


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


class Observed(NamedTuple):
    """The data, when each row is seen, and the inputs up to the last."""

    series: Inputs
    times: Times
    inputs: Inputs
    # Whether the rows are taken to be one step apart, since the user gave no times.
    are_consecutive: bool


def observed_from(data: Any, times: Any, step_size: Any, origin: Any, inputs: Any) -> Observed:
    series = data_from(data)
    rows = series.common_length("data")
    if times is not None:
        times = times_from(times, data, rows, step_size, origin)
        driving, _ = inputs_and_steps(inputs, int(times.steps[-1]), MOST_STEPS)
        return Observed(series, times, driving, False)
    if step_size is not None or origin is not None:
        raise ValueError("step_size and origin need times, which may name a column of data")
    driving, steps = inputs_and_steps(inputs, rows if inputs is None else None, MOST_STEPS)
    if steps != rows:
        raise ValueError(
            f"inputs has {steps:,} rows, one for each step, but data has {rows:,}. Give times, "
            "the number of steps before each row of data"
        )
    each = np.arange(1, rows + 1, dtype=np.int32)
    return Observed(series, Times(each, each), driving, True)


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
