"""A user's law as two halves, each with a cdf and a quantile that are accurate in its tail.

The upper half is the lower half of the law of -X.
"""

from typing import NamedTuple

import numpy as np

from ._bisection import first_float
from ._quadrature import Density
from ._scan import scan_points
from ._user_function import HostFunction, UserFunction

# 1 - u is known to about this when only u is given.
_ROUNDING = 2.0**-50


class Half(NamedTuple):
    """`noise` is the absolute error of probabilities far in the tail."""

    cdf: HostFunction
    quantile: HostFunction
    noise: float = 0.0
    may_jump: bool = True


def _from_cdf(cdf: HostFunction, points: np.ndarray, levels: np.ndarray) -> Half:
    def quantile(p: np.ndarray) -> np.ndarray:
        after = np.minimum(np.searchsorted(levels, p), len(points) - 1)
        return first_float(lambda x: cdf(x) >= p, points[np.maximum(after - 1, 0)], points[after])

    return Half(cdf, quantile, _ROUNDING)


def of_density(density: Density) -> list[Half]:
    return [Half(d.cdf, d.quantile, may_jump=False) for d in (density, density.mirrored())]


def _check_rising(name: str, x: np.ndarray, y: np.ndarray, slack: np.ndarray | float) -> None:
    if np.isnan(y).any():
        raise ValueError(f"{name} is NaN at {x[np.isnan(y)][0]:.6g}; check the support")
    if (falls := y < np.maximum.accumulate(y) - slack).any():
        raise ValueError(f"{name} must not decrease, but does near {x[falls][0]:.6g}")


def of_cdf(
    given: UserFunction, low: float, high: float, anchors: list[float], tolerance: float
) -> list[Half]:
    points = scan_points(low, high, anchors, given.cost)
    levels = given(points)
    # A formula may overflow to NaN far out, after it has reached 0 or 1.
    known = np.flatnonzero(np.isfinite(levels))
    if not len(known):
        raise ValueError("cdf is NaN throughout the support")
    points, levels = (x[known[0] : known[-1] + 1] for x in (points, levels))
    _check_rising("cdf", points, levels, tolerance / 8)
    # A finite lower end may carry an atom, but nothing may lie below it.
    start = levels[0]
    if points[0] == low and start > tolerance / 8:
        start = np.fmax(given(np.array([low - max(abs(low), 1e-290) * 2.0**-40]))[0], 0)
    if abs(start) > tolerance / 8 or abs(levels[-1] - 1) > tolerance / 8:
        raise ValueError(
            f"cdf must run from 0 to 1 over the support, but runs from {start:.12g} to "
            f"{levels[-1]:.12g}; widen the support, or rescale the cdf to truncate the law"
        )
    levels, top = np.maximum.accumulate(levels), levels.max()

    def lower(x: np.ndarray) -> np.ndarray:
        return np.where(x < points[0], 0, given(np.clip(x, points[0], points[-1])))

    def upper(x: np.ndarray) -> np.ndarray:
        below = np.minimum(np.nextafter(-x, -np.inf), -x - np.finfo(float).tiny)
        return np.where(-x <= points[0], 1, top - lower(below))

    mirrored = -points[::-1]
    return [
        _from_cdf(lower, points, levels),
        _from_cdf(upper, mirrored, np.maximum.accumulate(upper(mirrored))),
    ]


def of_quantile(given: HostFunction, low: float, high: float) -> list[Half]:
    def upper(p: np.ndarray) -> np.ndarray:
        return -given(1 - np.maximum(p, 2.0**-53))

    def half(quantile: HostFunction) -> Half:
        def cdf(x: np.ndarray) -> np.ndarray:
            return first_float(
                lambda p: quantile(p) > x, np.full(x.shape, 2.0**-70), np.full(x.shape, 0.75)
            )

        return Half(cdf, quantile, _ROUNDING)

    u = np.linspace(0, 1, 2**14 + 1)[1:-1]
    x = given(u)
    if np.isinf(x).any():
        raise ValueError(f"quantile is infinite at {u[np.isinf(x)][0]:.6g}")
    if x[0] < low or x[-1] > high:
        raise ValueError(f"quantile leaves the support: it runs from {x[0]:.6g} to {x[-1]:.6g}")
    _check_rising("quantile", u, x, 1e-13 * abs(x))
    return [half(given), half(upper)]
