"""Classical tests of uniforms. Each gives the chance of a statistic at least as large."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import checks
from ..generators._state import State
from ._concrete import check_concrete, uniforms
from ._fit import chi_square, kolmogorov_smirnov

LEVEL = 1e-6
_BIRTHDAYS = 2**14


class Battery(NamedTuple):
    """What `battery` returns.

    A test fails with a p-value within 1e-6 of 0, or of 1, which is too regular for chance.

    Attributes:
        p_values: The p-value of each test, by its name.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.Battery({"runs": 0.4, "gaps": 1e-9}).failures
        ('gaps',)
    """

    p_values: dict[str, float]

    @property
    def failures(self) -> tuple[str, ...]:
        """The names of the tests that failed."""
        return tuple(name for name, p in self.p_values.items() if not LEVEL < p < 1 - LEVEL)

    @property
    def passed(self) -> bool:
        """Whether no test failed."""
        return not self.failures


def _cells(u: np.ndarray, dim: int, side: int) -> np.ndarray:
    """The cell of each tuple of `dim` uniforms. Tuples do not overlap."""
    digits = (u[: len(u) // dim * dim] * side).astype(np.int64).reshape(-1, dim)
    return digits @ side ** np.arange(dim)


def _serial(dim: int, side: int, u: np.ndarray) -> float:
    while side**dim * 10 > len(u) // dim:
        side //= 2
    counts = np.bincount(_cells(u, dim, side), minlength=side**dim)
    return chi_square(counts, np.full(len(counts), counts.mean())).p_value


def _distance(u: np.ndarray) -> float:
    ordered = np.sort(u)
    return kolmogorov_smirnov(ordered, ordered).p_value


def _runs(u: np.ndarray) -> float:
    """The number of runs up and down, which is nearly normal."""
    rising = u[1:] > u[:-1]
    runs = 1 + np.count_nonzero(rising[1:] != rising[:-1])
    z = (runs - (2 * len(u) - 1) / 3) / math.sqrt((16 * len(u) - 29) / 90)
    return math.erfc(z / math.sqrt(2)) / 2


def _gaps(u: np.ndarray) -> float:
    """The waits between visits to [0, 1/8), which are geometric."""
    gaps = np.diff(np.flatnonzero(u < 1 / 8), prepend=-1) - 1
    if not len(gaps):
        return 0.0
    longest = int(math.log(len(u) / 640) / math.log(8 / 7))
    chances = -np.diff((7 / 8) ** np.arange(longest + 1), append=0)
    counts = np.bincount(np.minimum(gaps, longest), minlength=longest + 1)
    return chi_square(counts, chances * len(gaps)).p_value


def _birthday_spacings(u: np.ndarray) -> float:
    """Repeats among the gaps between sorted pairs, which are nearly Poisson (Marsaglia)."""
    from scipy import stats

    days = _cells(u, 2, 2**18)
    years = np.sort(days[: len(days) // _BIRTHDAYS * _BIRTHDAYS].reshape(-1, _BIRTHDAYS))
    spacings = np.sort(np.diff(years, append=years[:, :1] + 2**36))
    repeats = np.count_nonzero(np.diff(spacings) == 0)
    law = stats.poisson(len(years) * _BIRTHDAYS**3 / (4 * 2**36))
    return float(law.sf(repeats) + law.pmf(repeats) / 2)


_TESTS: dict[str, Callable[[np.ndarray], float]] = {
    "frequency": functools.partial(_serial, 1, 1024),
    "Kolmogorov-Smirnov": _distance,
    "serial pairs": functools.partial(_serial, 2, 128),
    "serial triples": functools.partial(_serial, 3, 32),
    "runs": _runs,
    "gaps": _gaps,
    "birthday spacings": _birthday_spacings,
}


def battery(state: State, *, n: int = 2**21) -> Battery:
    """Run seven statistical tests on a generator's uniforms.

    They are frequency, Kolmogorov-Smirnov, serial pairs and triples, runs, gaps and birthday
    spacings. A good generator fails once in 70,000 times.

    Args:
        state: One concrete state.
        n: How many fresh uniforms each test gets, from `2**15` to `2**26`.

    Returns:
        A `Battery`.

    Raises:
        TypeError: If `state` is not a concrete state.
        ValueError: If `n` is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> "serial triples" in js.diagnostics.battery(js.generators.randu(1), n=2**17).failures
        True
    """
    check_concrete(state)
    n, p_values = checks.integer("n", n, 2**15, 2**26), {}
    for name, test in _TESTS.items():
        state, u = uniforms(state, n)
        p_values[name] = test(u)
    return Battery(p_values)
