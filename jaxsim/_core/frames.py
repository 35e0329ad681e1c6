"""Reading the columns of pandas, Polars, Arrow and NumPy tables, all in the same way.

A column of numbers becomes an array with NaN for a missing value. Any other column holds *labels*,
such as names or dates, and becomes an array of NumPy's dates or of objects, with None for a gap.
"""

import contextlib
import decimal
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

_PLAIN = np.ndarray, np.generic, jax.Array, int, float, str, list, tuple, Mapping, type


def _wrapped(value: Any) -> Any:
    """Narwhals' view of a table or a column, and anything else as it is."""
    if isinstance(value, _PLAIN):
        return value
    if hasattr(value, "__arrow_c_array__") and type(value).__module__.startswith("pyarrow"):
        is_batch = hasattr(value, "__arrow_c_stream__")
        read = (
            nw.from_arrow if is_batch else lambda x, backend: nw.new_series("", x, backend=backend)
        )
        return read(value, backend="pyarrow")
    return nw.from_native(value, pass_through=True, eager_only=True, allow_series=True)


def is_missing(value: Any) -> bool:
    """None, or a value that does not equal itself, as NaN and pandas' NA and NaT do not."""
    same = hasattr(value, "__len__") or value == value
    if isinstance(same, bool | np.bool_):
        return value is None or not same
    return same is value


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real | decimal.Decimal | np.bool_)
    return is_real and not isinstance(value, np.timedelta64)


def from_objects(values: Any) -> np.ndarray:
    """A column, from a sequence of Python's objects."""
    values = [None if is_missing(x) else x for x in values]
    if all(x is None or _is_number(x) for x in values):
        is_plain = not any(x is None or isinstance(x, decimal.Decimal) for x in values)
        return np.array(values, None if is_plain else float)
    if any(map(np.ndim, values)):
        with contextlib.suppress(ValueError, TypeError):  # rows of unequal lengths stay objects
            found = np.array(values)
            return found.astype(float) if found.dtype == object else found
    return np.fromiter(values, object, len(values))


def _column(series: Any) -> np.ndarray:
    dtype = series.dtype
    if dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean:
        has_gaps = series.null_count() > 0
        found = series.to_numpy()
        if found.dtype != object and (found.dtype.kind == "f" or not has_gaps):
            return found
    elif dtype in (nw.Date, nw.Duration) or (dtype == nw.Datetime and dtype.time_zone is None):
        return series.to_numpy()
    return from_objects(series.to_list())


def _field(array: Any) -> np.ndarray:
    """One field of a structured array, which may be masked."""
    values, mask = np.ma.getdata(array), np.ma.getmaskarray(array)
    if values.dtype.kind in "biuf":
        return np.where(mask, np.nan, values) if mask.any() else values
    if values.dtype.kind in "mM":
        return np.where(mask, np.array("NaT", values.dtype), values)
    return from_objects(np.where(mask, np.array(None), values)) if values.ndim == 1 else values


def columns_of(table: Any) -> dict[Any, np.ndarray] | None:
    """Those of a data frame, an Arrow table or a structured array, and else None."""
    if isinstance(table, np.ndarray) and table.dtype.names:
        return {name: _field(table[name]) for name in table.dtype.names}
    try:
        frame = _wrapped(table)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"the table has two columns of one name. {error}") from None
    return (
        {x.name: _column(x) for x in frame.iter_columns()}
        if isinstance(frame, nw.DataFrame)
        else None
    )


def is_table(value: Any) -> bool:
    is_structured = isinstance(value, np.ndarray) and bool(value.dtype.names)
    return (
        is_structured
        or nw.dependencies.is_into_dataframe(value)
        or isinstance(_wrapped(value), nw.DataFrame)
    )


def as_numpy(value: Any) -> Any:
    """A column as a vector, a table as a matrix, and anything else as it is."""
    if isinstance(value, _PLAIN):
        return value
    if nw.dependencies.is_pandas_like_index(value):
        value = value.to_series()
    if nw.dependencies.is_pandas_like_dataframe(value):  # its columns may share a name
        value = value.set_axis(range(value.shape[1]), axis=1)
    if isinstance(found := _wrapped(value), nw.Series):
        return _column(found)
    if columns := columns_of(value):
        are_numbers = all(x.dtype.kind in "biuf" for x in columns.values())
        return np.stack([x if are_numbers else x.astype(object) for x in columns.values()], 1)
    return value


def index_of(table: Any) -> dict[Any, np.ndarray]:
    """The levels of a pandas index by name, unless one has no name and only numbers the rows."""
    found = _wrapped(table)
    if (
        not isinstance(found, nw.DataFrame | nw.Series)
        or (index := nw.maybe_get_index(found)) is None
    ):
        return {}
    return {
        f"index{f'_{i}' * bool(i)}" if level.name is None else level.name: as_numpy(level)
        for i, level in enumerate(map(index.get_level_values, range(index.nlevels)))
        if level.name is not None or level.dtype.kind not in "iu"
    }


def is_named_series(value: Any) -> bool:
    """Whether it is a pandas Series with strings for its index."""
    is_series = nw.dependencies.is_pandas_like_series(value)
    return is_series and bool(len(value)) and all(isinstance(x, str) for x in value.index)


def by_label(name: str, value: Any) -> Any:
    """A named Series as a dict, and anything else as it is. An error calls it `name`."""
    if not is_named_series(value):
        return value
    if value.index.has_duplicates:
        label = value.index[value.index.duplicated()][0]
        raise ValueError(f"{name} is a Series that has the label {label!r} more than once")
    return {label: np.nan if is_missing(x) and x is not None else x for label, x in value.items()}
