"""Numbers with twice the digits of a float, for clocks and long sums that must not drift."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from . import checks
from .pytree import pytree
from .tracing import traced


def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum, and exactly what the rounding has lost (Knuth's TwoSum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@pytree
class DoubleWord:
    """The finite numbers `high + low`, where `high` is the nearest float to that sum."""

    high: Any
    low: Any

    @classmethod
    def of(cls, values: Any, dtype: Any = None) -> "DoubleWord":
        """An array of floats or integers, in floats of this `dtype` or else of the default one."""
        if isinstance(values, DoubleWord):
            return values
        dtype = dtype or checks.float_dtype()
        if not traced(values):
            exact = np.asarray(values, np.float64)
            high = exact.astype(dtype)
            return cls(*_two_sum(high, (exact - high).astype(dtype)))
        if checks.is_float(values.dtype) or values.dtype.itemsize < 4:
            return cls(values.astype(dtype), jnp.zeros_like(values, dtype))
        low = values & 2047
        return cls(*_two_sum((values - low).astype(dtype), low.astype(dtype)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def dtype(self) -> np.dtype:
        return self.high.dtype

    def astype(self, dtype: Any) -> Any:
        return self.high.astype(dtype)

    def __len__(self) -> int:
        return len(self.high)

    def __getitem__(self, index: Any) -> "DoubleWord":
        return DoubleWord(self.high[index], self.low[index])

    def __add__(self, term: Any) -> "DoubleWord":
        """With a float added. Its error is the rounding of that term, however large the sum is."""
        return DoubleWord(*_two_sum(self.high, self.low + term))

    def __sub__(self, other: "DoubleWord") -> Any:
        """The difference as one float."""
        return (self.high - other.high) + (self.low - other.low)

    def __le__(self, other: "DoubleWord") -> Any:
        return (self.high < other.high) | ((self.high == other.high) & (self.low <= other.low))

    def __lt__(self, other: "DoubleWord") -> Any:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))


def low_words(structure: Any) -> tuple[bool, ...]:
    """For each leaf of a pytree of this `structure`, whether it is the `low` of a `DoubleWord`."""
    if (node := structure.node_data()) is None:
        return (False,)
    if node[0] is DoubleWord:
        return False, True
    return tuple(x for child in structure.children() for x in low_words(child))
