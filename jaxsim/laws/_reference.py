"""A stand-in for a frozen SciPy law, where SciPy has none or a slow one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class ReferenceLaw(NamedTuple):
    """A law on [low, high], from its cdf and mean and variance. Integer ends make it discrete."""

    formula: Callable[[Any], Any]
    low: float
    high: float
    expected: float
    variance: float

    def cdf(self, x: Any) -> Any:
        inside = np.clip(np.asarray(x, float), self.low, self.high)
        level = self.formula(np.floor(inside) if isinstance(self.low, int) else inside)
        return np.where(np.asarray(x) < self.low, 0, np.clip(level, 0, 1))

    def mean(self) -> float:
        return self.expected

    def var(self) -> float:
        return self.variance

    def ppf(self, level: float) -> float:
        if self.cdf(self.low) >= level:
            return self.low
        low, high = self.low, self.high
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (low, middle) if self.cdf(middle) >= level else (middle, high)
        return high
