"""The columns of a sweep that hold no numbers, and name its rows."""

import datetime
import enum
import json
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..._core.frames import as_numpy, is_missing
from ..._core.pytree import pytree, static
from ..._core.tracing import traced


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
    array = np.asarray(as_numpy(values))
    if array.dtype == object:
        known = [x for x in array if not is_missing(x)]
        for dtype, test in (("m8[us]", _is_duration), ("M8[us]", _is_plain_date)):
            if known and all(map(test, known)):
                array = np.array([None if is_missing(x) else x for x in array], dtype)
    if array.dtype.kind in "mM":
        return Labels(json.dumps(array.view(np.int64).tolist()), array.dtype.str)
    array = array if array.dtype.kind in "biufU" else np.array(list(map(_as_text, array)))
    return Labels(json.dumps(array.tolist()), array.dtype.str)


def _is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _is_plain_date(value: Any) -> bool:
    is_date = isinstance(value, datetime.date | np.datetime64)
    return is_date and getattr(value, "tzinfo", None) is None


def _as_text(value: Any) -> str:
    if isinstance(value, enum.Enum):
        return value.name
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_label(value: Any) -> bool:
    """A number is none, even if it is a member of an enum. Nor is an array or a pytree."""
    if isinstance(value, numbers.Number | np.bool_) or hasattr(value, "__array_namespace__"):
        return isinstance(value, np.timedelta64 | np.datetime64 | np.str_ | np.bytes_)
    return isinstance(value, str | bytes) or (
        not hasattr(value, "__len__") and jax.tree_util.all_leaves([value])
    )


def holds_labels(column: Any) -> bool:
    """Whether it is a vector of single values, none of which is a number."""
    column = as_numpy(column)
    is_vector = type(column) in (list, tuple) or (
        isinstance(column, np.ndarray) and column.ndim == 1
    )
    if not (is_vector and len(column)):
        return False
    if isinstance(column, np.ndarray) and column.dtype != object:
        return column.dtype.kind in "USTmM"
    known = (x for x in column if traced(x) or not is_missing(x))
    return _is_label(next(known, 0)) and all(map(_is_label, known))
