"""Whether draws could have come from a law."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._core import checks
from .._core.parameters import numeric
from .._core.tracing import traced

Function = Callable[[np.ndarray], Any]
_MAX_RANGE = 2**24
_BLOCK = 2**16


class Fit(NamedTuple):
    """What `goodness_of_fit` returns.

    Attributes:
        test: The name of the test.
        statistic: The test's statistic.
        p_value: The chance that true draws would fit this badly or worse.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.goodness_of_fit([0.1, 0.4, 0.8], cdf=lambda x: x).p_value > 0.5
        True
    """

    test: str
    statistic: float
    p_value: float


def chi_square(observed: np.ndarray, expected: np.ndarray) -> Fit:
    from scipy import special

    statistic = float(((observed - expected) ** 2 / expected).sum())
    p_value = special.chdtrc(len(expected) - 1, statistic) if len(expected) > 1 else 1
    return Fit("chi-square", statistic, float(p_value))


def kolmogorov_smirnov(below: np.ndarray, above: np.ndarray) -> Fit:
    """From the cdf just below and just above each draw, in rising order."""
    from scipy import stats

    n = len(below)
    steps = np.arange(n + 1) / n
    distance = float(max((steps[1:] - above).max(), (below - steps[:-1]).max()))
    if n > 10_000:  # the exact law is slow, and the corrected limit is within 1e-5
        p_value = stats.kstwobign.sf(distance * n**0.5 + n**-0.5 / 6)
    else:
        p_value = stats.kstwo.sf(distance, n)
    return Fit("Kolmogorov-Smirnov", distance, float(p_value))


def _probabilities(name: str, function: Function, x: np.ndarray) -> np.ndarray:
    checks.check_function(name, function)
    p = np.asarray(function(x), float)
    if p.shape != x.shape:
        raise ValueError(f"{name} must work elementwise, but maps shape {x.shape} to {p.shape}")
    message = f"{name} must lie in [0, 1], got {{p}} at {{x}}"
    checks.require((p >= -1e-6) & (p <= 1 + 1e-6), message, p=p, x=x)
    return np.clip(p, 0, 1)


def rounding_range(x: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The numbers that a draw of `dtype` stands for: they round to it, or are clamped to it."""
    if not checks.is_float(dtype):
        return x - 1, x
    info = jnp.finfo(dtype)
    with np.errstate(over="ignore"):
        gap = np.maximum(abs(x) * float(info.eps), float(info.tiny))
        lower = np.where(x == float(info.min), -np.inf, x - gap)
        return lower, np.where(x == float(info.max), np.inf, x + gap)


def _against_cdf(draws: np.ndarray, cdf: Function) -> Fit:
    x = np.sort(draws.astype(float))
    below, above, level = np.empty(len(x)), np.empty(len(x)), 0.0
    for start in range(0, len(x), _BLOCK):  # SciPy's temporaries are ten times its argument
        part = slice(start, start + _BLOCK)
        with np.errstate(all="ignore"):
            # A formula need not hold outside the support.
            at = _probabilities("cdf", cdf, x[part])
            lower, upper = (
                np.asarray(cdf(end), float) for end in rounding_range(x[part], draws.dtype)
            )
        rises = np.diff(at, prepend=level) >= -1e-6
        checks.require(rises, "cdf must not decrease, but does at {x}", x=x[part])
        below[part], above[part] = np.fmin(lower, at).clip(0), np.fmax(upper, at).clip(max=1)
        level = at[-1]
    del x
    return kolmogorov_smirnov(below, above)


def _against_pmf(draws: np.ndarray, pmf: Function) -> Fit:
    x = draws.astype(float)
    checks.require(x == np.floor(x), "with pmf, draws must be whole numbers, got {x}", x=x)
    if np.ptp(x) >= _MAX_RANGE:
        raise ValueError("the draws span more than 2**24 values; give cdf in place of pmf")
    counts = np.bincount((x - x.min()).astype(int))
    values = int(x.min()) + np.arange(len(counts))
    expected = len(x) * _probabilities("pmf", pmf, values)
    if expected.sum() > len(x) * (1 + 1e-4):
        raise ValueError(f"pmf must sum to 1, got at least {expected.sum() / len(x):.6g}")
    if counts[expected == 0].any():
        return Fit("chi-square", np.inf, 0.0)
    # What lies outside the range of the draws was expected but not seen.
    counts, expected = (
        np.hstack([counts, 0]),
        np.hstack([expected, max(len(x) - expected.sum(), 0)]),
    )
    least, totals, starts = max(10, len(x) / 1000), np.hstack([0, np.cumsum(expected)]), [0]
    while (end := np.searchsorted(totals, totals[starts[-1]] + least)) < len(totals):
        starts.append(int(end))
    cells = starts[:-1] or [0]  # the remainder joins the last cell
    return chi_square(np.add.reduceat(counts, cells), np.add.reduceat(expected, cells))


def goodness_of_fit(
    draws: ArrayLike, *, cdf: Function | None = None, pmf: Function | None = None
) -> Fit:
    """Test whether draws come from a distribution.

    Give one function, which gets a NumPy vector.

    Args:
        draws: Concrete draws, of any shape.
        cdf: The cdf, for the Kolmogorov-Smirnov test. If it jumps, the p-value errs on the high
            side.
        pmf: The probability of each integer, for the chi-square test.

    Returns:
        A `Fit`.

    Raises:
        ValueError: If the draws or the function's values are invalid.

    Examples:
        >>> import jaxsim as js
        >>> import scipy.stats
        >>> state, x = js.normal(js.seed(0), 0.1, shape=10_000)
        >>> js.diagnostics.goodness_of_fit(x, cdf=scipy.stats.norm.cdf).p_value < 1e-6
        True
    """
    if (cdf is None) == (pmf is None):
        raise TypeError("give exactly one of cdf and pmf")
    if traced(draws):
        raise TypeError("draws must be concrete: diagnostics run outside jit and vmap")
    x = numeric("draws", draws).ravel()
    if not x.size:
        raise ValueError("draws must not be empty")
    checks.require(np.isfinite(x.astype(float)), "draws must be finite, got {x}", x=x)
    return _against_cdf(x, cdf) if cdf is not None else _against_pmf(x, pmf)  # type: ignore[arg-type]
