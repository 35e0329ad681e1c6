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
        x = np.clip(np.asarray(x, float), self.low - isinstance(self.low, int), self.high)
        return np.clip(self.formula(np.floor(x) if isinstance(self.low, int) else x), 0, 1)

    def mean(self) -> float:
        return self.expected

    def var(self) -> float:
        return self.variance

    def ppf(self, level: float) -> float:
        low, high = self.low - 1, self.high
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (low, middle) if self.cdf(middle) >= level else (middle, high)
        return high
