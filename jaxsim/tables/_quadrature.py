"""The cdf of an unnormalised density, by adaptive quadrature on the host."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from ._bisection import first_float
from ._cliffs import USE_LOGPDF, check_range
from ._scan import STEPS, Survey, check_sign, offsets
from ._user_function import HostFunction, UserFunction

HINT = "name its peaks, poles and jumps in points=, narrow the support, or give the cdf"
_MAX_PANELS = 2**21

# Lobatto's rule includes its ends, so that a jump close to one cannot hide from it.
_LEGENDRE = np.polynomial.Legendre.basis(8)
_ROOTS = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])
_NODES, _WEIGHTS = (_ROOTS + 1) / 2, 1 / (72 * _LEGENDRE(_ROOTS) ** 2)
# From values at the nodes to the integral of their interpolant, in powers of s on [-1, 1].
_ANTIDERIVATIVE = polynomial.polyint(np.linalg.inv(polynomial.polyvander(_ROOTS, 8)), lbnd=-1).T / 2


@dataclasses.dataclass
class Density:
    """Panels between `edges`, with their masses and the density's `values` at their nodes.

    A panel that touches an anchor follows a power law: `powers` is its exponent, negative if the
    anchor is on the right, and 0 for other panels. `error` estimates the cdf's absolute error.
    """

    edges: np.ndarray
    values: np.ndarray
    masses: np.ndarray
    powers: np.ndarray
    error: float

    def __post_init__(self) -> None:
        # Extended precision where there is any: the sum has hundreds of thousands of terms.
        sums = np.hstack([0, np.cumsum(self.masses, dtype=np.longdouble)])
        self.total, self.levels = float(sums[-1]), (sums / sums[-1]).astype(float)

    def mirrored(self) -> "Density":
        edges, masses, powers = -self.edges[::-1], self.masses[::-1], -self.powers[::-1]
        return Density(edges, self.values[::-1, ::-1], masses, powers, self.error)

    def _within(self, panel: np.ndarray) -> HostFunction:
        """The cdf of points that lie in these panels."""
        low, high, power = self.edges[panel], self.edges[panel + 1], self.powers[panel]
        level, mass = self.levels[panel], self.masses[panel] / self.total
        shares = self.values[panel] / self.total * (high - low)[..., None]
        terms = np.ascontiguousarray(np.moveaxis(shares @ _ANTIDERIVATIVE, -1, 0))

        def cdf(x: np.ndarray) -> np.ndarray:
            x = np.clip(x, low, high)
            part = polynomial.polyval(2 * ((x - low) / (high - low)) - 1, terms, tensor=False)
            if power.any():
                share = (np.where(power > 0, x - low, high - x) / (high - low)) ** abs(power)
                part = np.where(power == 0, part, mass * np.where(power > 0, share, 1 - share))
            return level + np.fmin(np.maximum(part, 0), mass)

        return cdf

    def _panel(self, after: np.ndarray) -> np.ndarray:
        return np.clip(after - 1, 0, len(self.masses) - 1)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._within(self._panel(np.searchsorted(self.edges, x, "right")))(x)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        panel = self._panel(np.searchsorted(self.levels, p))
        cdf = self._within(panel)
        return first_float(lambda x: cdf(x) >= p, self.edges[panel], self.edges[panel + 1])


def _at_nodes(pdf: HostFunction, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    x = np.minimum(low[..., None] + (high - low)[..., None] * _NODES, high[..., None])
    return check_sign(x, pdf(x))


def _refine(pdf: HostFunction, low: Any, high: Any, tolerance: float) -> list[np.ndarray]:
    """Halve panels until their halves agree with them. Gives left edges, values and errors."""
    whole, done, settled = _at_nodes(pdf, low, high), [], 0.0
    while len(low):
        if len(low) > _MAX_PANELS:
            raise ValueError(f"the density is too rough to integrate; raise tolerance, or {HINT}")
        width, middle = high - low, low + (high - low) / 2
        left, right = _at_nodes(pdf, low, middle), _at_nodes(pdf, middle, high)
        first = left @ _WEIGHTS * (middle - low)
        mass = first + right @ _WEIGHTS * (high - middle)
        error = abs(mass - whole @ _WEIGHTS * width)
        # Inside a panel the cdf comes from the interpolant, whose error falls 512 times by halving.
        doubt = np.maximum(error, abs(first - whole @ _ANTIDERIVATIVE[:, 0] * width) / 64)
        total = settled + mass[np.isfinite(mass)].sum()
        allowed = tolerance * np.maximum(1e-2 * mass, 1e-4 * np.minimum(total, 1e10 * mass))
        divisible = (low < middle) & (middle < high)
        split = (doubt > allowed) & (mass > 1e-30 * total) & divisible
        halved = ~split & divisible & (mass != 0)
        done.append((low[~split], np.where(halved[:, None], left, whole)[~split], error[~split]))
        done.append((middle[halved], right[halved], np.zeros(halved.sum())))
        settled += mass[~split & np.isfinite(mass)].sum()
        low, high = np.hstack([low[split], middle[split]]), np.hstack([middle[split], high[split]])
        whole = np.vstack([left[split], right[split]])
    done.append((low, whole, low))
    return [np.concatenate(part) for part in zip(*done, strict=True)]


def _panels(scan: Survey, anchors: list[float], tolerance: float) -> list[np.ndarray]:
    """Edges, values at the nodes, and errors. A panel that touches an anchor is left empty."""
    low, high = scan.edges[:-1], scan.edges[1:]
    touching = np.isin(low, anchors) | np.isin(high, anchors)
    live = scan.live & ~touching
    edges, values, errors = _refine(scan.pdf, low[live], high[live], tolerance)
    lines = np.outer(scan.values[:-1][~live], 1 - _NODES) + np.outer(scan.values[1:][~live], _NODES)
    lines[touching[~live]] = 0
    edges = np.hstack([edges, low[~live]])
    order = np.argsort(edges)
    return [np.hstack([edges[order], high[-1]]), np.vstack([values, lines])[order], errors]


def _extrapolate(
    edges: np.ndarray, masses: np.ndarray, marks: np.ndarray
) -> tuple[float, float, float]:
    """The mass past marks[0], its exponent and its error, from three doublings between marks."""
    ends = np.searchsorted(edges, marks)
    near, middle, far = (masses[min(a, b) : max(a, b)].sum() for a, b in itertools.pairwise(ends))
    if not near:
        return 0.0, 1.0, 0.0
    if not near < middle < far:
        return near, 1.0, near * 2**12
    rest = near * (near / (middle - near))
    return rest, np.log2(middle / near), abs(rest - near * (middle / (far - middle)))


def integrate_density(
    scan: Survey,
    given: UserFunction,
    support: tuple[float, float],
    anchors: list[float],
    tolerance: float,
) -> Density:
    (low, high), name = support, given.name
    advice = f"{USE_LOGPDF}, {HINT}" if name == "pdf" else HINT
    edges, values, errors = _panels(scan, anchors, tolerance)
    masses, powers = values @ _WEIGHTS * np.diff(edges), np.zeros(len(values))

    # A formula may overflow to NaN far out or right beside an anchor, where it has no mass left.
    unknown = ~np.isfinite(masses)
    masses[unknown] = 0
    total = masses.sum()
    distance = functools.reduce(np.minimum, (abs(edges[:-1] - anchor) for anchor in anchors))
    unbounded = np.where(edges[:-1] < 0, np.isinf(low), np.isinf(high))
    excused = (distance < min(high - low, 1) / 1024) | (unbounded & (distance > 16))
    beside = np.convolve(masses, np.ones(5), "same") > 1e-6 * tolerance * total
    if (wrong := unknown & (beside | ~excused)).any():
        at = edges[:-1][wrong][np.argmin(abs(distance[wrong] - 1))]
        raise ValueError(f"{name} is NaN or infinite near {at:.6g}; check the support, {advice}")
    values[unknown] = 0
    check_range(given, scan.pdf, edges, _NODES, values, masses, tolerance)

    error = np.nansum((errors[np.isfinite(errors)] / total) ** 2) ** 0.5 * total
    for anchor, side in itertools.product(anchors, (-1, 1)):
        panel = np.searchsorted(edges, anchor) - (side < 0)
        if 0 <= panel < len(masses):
            marks = anchor + side * offsets(anchor)[: 4 * STEPS : STEPS]
            masses[panel], power, doubt = _extrapolate(edges, masses, marks)
            # Where the density is smooth right up to the anchor, the plain rule does better.
            a, b = edges[panel : panel + 2]
            ends = np.array([[a, a, (a + b) / 2], [b, (a + b) / 2, b]])
            plain = _at_nodes(scan.pdf, *ends)
            whole, *parts = plain @ _WEIGHTS * (ends[1] - ends[0])
            if abs(sum(parts) - whole) < doubt:
                masses[panel], values[panel] = whole, plain[0]
                power, doubt = 0.0, abs(sum(parts) - whole)
            powers[panel], error = side * power, error + doubt
    for end, last in ((low, edges[0]), (high, edges[-1])):
        if np.isinf(end):
            rest, _, doubt = _extrapolate(edges, masses, last / 2.0 ** np.arange(4))
            error += rest + doubt
    if not 0 < masses.sum() < np.inf:
        raise ValueError(f"the density is 0 wherever it was tried, or overflows; {advice}")
    error /= masses.sum()
    if not error <= tolerance / 2:
        raise ValueError(
            f"the density's integral is known only to {error:.1g}, so it may be infinite; "
            f"raise tolerance, {advice}"
        )
    return Density(edges, values, masses, powers, error)
