"""The columns of a sweep that hold no numbers, and name its rows."""

import datetime
import enum
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._core.pytree import pytree, static

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_NAMES = str, bytes, enum.Enum, *_TIMES


@pytree
class Labels:
    """A column of names or dates in a result's `sweep`. It reads as a NumPy vector does.

    It is a pytree without leaves, so that a result which holds it can leave `jit`. Its fields are
    internal.

    Examples:
        >>> import jaxsim as js
        >>> draw = lambda state, params: js.normal(state, params["mean"])[1]
        >>> sweep = {"policy": ["none", "close schools"], "mean": [5.0, 3.0]}
        >>> js.replicate(js.seed(0), draw, 10, sweep=sweep)[1].sweep["policy"].tolist()
        ['none', 'close schools']
    """

    # As JSON, which can be hashed and exported. Dates are there as integers.
    _values: str = static()
    _dtype: str = static()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(np.array(json.loads(self._values), self._dtype), dtype)

    def __len__(self) -> int:
        return len(np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __repr__(self) -> str:
        return f"Labels({np.array2string(np.asarray(self), separator=', ')})"

    def tolist(self) -> list[Any]:
        """The labels as Python's strings, dates or numbers."""
        return np.asarray(self).tolist()


def labels_of(values: Any) -> Labels:
    """Dates, durations and numbers keep their type. Anything else becomes text."""
    array = np.asarray(values)
    if array.dtype == object and all(isinstance(x, datetime.timedelta) for x in array):
        array = array.astype("timedelta64[us]")
    elif array.dtype == object and all(map(_is_plain_date, array)):
        array = array.astype("datetime64[us]")
    if array.dtype.kind in "mM":
        return Labels(json.dumps(array.view(np.int64).tolist()), array.dtype.str)
    array = array if array.dtype.kind in "biufU" else np.array(list(map(_as_text, array)))
    return Labels(json.dumps(array.tolist()), array.dtype.str)


def _is_plain_date(value: Any) -> bool:
    return isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None


def _as_text(value: Any) -> str:
    if isinstance(value, enum.Enum):
        return value.name
    return value.decode() if isinstance(value, bytes) else str(value)


def holds_labels(column: Any) -> bool:
    """Whether it is a vector of single values, none of which is a number."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    is_vector = type(column) in (list, tuple) or getattr(column, "ndim", 0) == 1
    if isinstance(column, jax.Array) or not (is_vector and len(column)) or kind not in "OUSTmM":
        return False
    if kind != "O":
        return True
    others = [x for x in column if isinstance(x, int) or not isinstance(x, _NAMES)]
    is_missing = (x is None or (isinstance(x, float) and x != x) for x in others)
    return len(others) < len(column) and all(is_missing)


def index_labels(table: Any) -> dict[Any, Labels]:
    """Those of a data frame's index, unless it has no name and only numbers the rows."""
    if not hasattr(getattr(table, "index", None), "get_level_values"):
        return {}
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    return {
        f"index{f'_{i}' * bool(i)}" if x.name is None else x.name: labels_of(x)
        for i, x in enumerate(levels)
        if x.name is not None or x.dtype.kind not in "iu"
    }
