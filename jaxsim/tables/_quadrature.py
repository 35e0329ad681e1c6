"""The cdf of an unnormalised density, by adaptive quadrature on the host."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ._user_function import HostFunction

HINT = "name its peaks, poles and jumps in points=, narrow the support, or give the cdf"
_MAX_PANELS = 2**21
_STEPS = 8  # panels per doubling, away from the densely scanned range

# Lobatto's rule includes its ends, so that a jump close to one cannot hide from it.
_LEGENDRE = np.polynomial.Legendre.basis(8)
_ROOTS = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])
_NODES, _WEIGHTS = (_ROOTS + 1) / 2, 1 / (72 * _LEGENDRE(_ROOTS) ** 2)


def _offsets(anchor: float) -> np.ndarray:
    """Distances from an end, a hint or 0 at which panels meet.

    They stop short of the anchor, where floats are too coarse to resolve a pole.
    """
    first = int(np.frexp(anchor)[1]) - 36 if anchor else -1000
    return 2.0 ** (np.arange(first * _STEPS, 1000 * _STEPS) / _STEPS)


def scan_points(low: float, high: float, anchors: list[float]) -> np.ndarray:
    """Points of the support that resolve about one part in 2,000, and more near the anchors."""
    dense = 2.0 ** np.arange(-10, 30, 1 / 1400)
    parts = [dense, -dense, np.array(anchors)]
    if np.isfinite(high - low):
        parts.append(np.linspace(low, high, 2**15 + 1))
    edges = [-np.inf, *((a + b) / 2 for a, b in itertools.pairwise(anchors)), np.inf]
    points = np.concatenate(parts)
    for anchor, (before, after) in zip(anchors, itertools.pairwise(edges), strict=True):
        offsets = _offsets(anchor)
        # Near an anchor only its own points count, since they must double evenly.
        points = points[(abs(points - anchor) > 8 * offsets[0]) | (points == anchor)]
        own = anchor + np.concatenate([offsets, -offsets])
        points = np.append(points, own[(own > before) & (own < after)])
    return np.unique(points[(points >= low) & (points <= high)])


@dataclasses.dataclass
class Density:
    """Panels between `edges`, with their masses.

    A panel that touches an anchor follows a power law: `powers` is its exponent, negative if the
    anchor is on the right, and 0 for other panels. `error` estimates the cdf's absolute error.
    """

    pdf: HostFunction
    edges: np.ndarray
    masses: np.ndarray
    powers: np.ndarray
    error: float

    def __post_init__(self) -> None:
        # Extended precision where there is any: the sum has hundreds of thousands of terms.
        sums = np.append(0, np.cumsum(self.masses, dtype=np.longdouble))
        self.total, self.levels = float(sums[-1]), (sums / sums[-1]).astype(float)

    def mirrored(self) -> "Density":
        edges, masses, powers = -self.edges[::-1], self.masses[::-1], -self.powers[::-1]
        return Density(lambda x: self.pdf(-x), edges, masses, powers, self.error)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        panel = np.clip(np.searchsorted(self.edges, x, "right") - 1, 0, len(self.masses) - 1)
        low, high, power = self.edges[panel], self.edges[panel + 1], self.powers[panel]
        x, mass = np.clip(x, low, high), self.masses[panel]
        share = (np.where(power > 0, x - low, high - x) / (high - low)) ** abs(power)
        modelled = mass * np.where(power > 0, share, 1 - share)
        part = np.where(power == 0, np.fmin(_integrate(self.pdf, low, x), mass), modelled)
        return self.levels[panel] + part / self.total


def _integrate(pdf: HostFunction, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    x = np.minimum(low[..., None] + (high - low)[..., None] * _NODES, high[..., None])
    values = pdf(x)
    if (values < 0).any():
        at = np.unravel_index(np.nanargmin(values), x.shape)
        raise ValueError(f"pdf must not be negative, got {values[at]} at {x[at]}")
    return values @ _WEIGHTS * (high - low)


def _refine(pdf: HostFunction, low: Any, high: Any, tolerance: float) -> tuple[np.ndarray, ...]:
    """Halve panels until their halves agree with them. Gives left edges, masses and errors."""
    whole, done, settled = _integrate(pdf, low, high), [], 0.0
    while len(low):
        if len(low) > _MAX_PANELS:
            raise ValueError(f"pdf is too rough to integrate; raise tolerance, or {HINT}")
        middle = low + (high - low) / 2
        left, right = _integrate(pdf, low, middle), _integrate(pdf, middle, high)
        mass, error = left + right, abs(left + right - whole)
        total = settled + mass[np.isfinite(mass)].sum()
        allowed = tolerance * np.maximum(1e-2 * mass, 1e-4 * np.minimum(total, 1e10 * mass))
        split = (error > allowed) & (mass > 1e-30 * total) & (low < middle) & (middle < high)
        done.append((low[~split], mass[~split], error[~split]))
        settled += mass[~split & np.isfinite(mass)].sum()
        low, high = np.append(low[split], middle[split]), np.append(middle[split], high[split])
        whole = np.append(left[split], right[split])
    low, mass, error = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(low)
    return low[order], mass[order], error[order]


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
    rest = near * near / (middle - near)
    return rest, np.log2(middle / near), abs(rest - near * middle / (far - middle))


def integrate_density(
    pdf: HostFunction, low: float, high: float, anchors: list[float], tolerance: float
) -> Density:
    points = scan_points(low, high, anchors)
    touching = np.isin(points[:-1], anchors) | np.isin(points[1:], anchors)
    edges, masses, errors = _refine(pdf, points[:-1][~touching], points[1:][~touching], tolerance)
    edges = np.append(edges, points[:-1][touching])
    order = np.argsort(edges)
    masses = np.append(masses, np.zeros(touching.sum()))[order]
    edges, powers = np.append(edges[order], points[-1]), np.zeros(len(masses))

    # A formula may overflow to NaN far out or right beside an anchor, where it has no mass left.
    unknown = ~np.isfinite(masses)
    masses[unknown] = 0
    total = masses.sum()
    distance = abs(edges[:-1, None] - np.array(anchors)).min(1)
    unbounded = np.where(edges[:-1] < 0, np.isinf(low), np.isinf(high))
    excused = (distance < min(high - low, 1) / 1024) | (unbounded & (distance > 16))
    beside = np.convolve(masses, np.ones(3), "same") > 1e-6 * tolerance * total
    if (wrong := unknown & (beside | ~excused)).any():
        at = edges[:-1][wrong][np.argmin(abs(distance[wrong] - 1))]
        raise ValueError(f"pdf is NaN or infinite near {at:.6g}; check the support, or {HINT}")

    error = np.nansum(errors[np.isfinite(errors)] ** 2 / total / total) ** 0.5 * total
    for anchor, side in itertools.product(anchors, (-1, 1)):
        panel = np.searchsorted(edges, anchor) - (side < 0)
        if 0 <= panel < len(masses):
            marks = anchor + side * _offsets(anchor)[: 4 * _STEPS : _STEPS]
            masses[panel], power, doubt = _extrapolate(edges, masses, marks)
            # Where the density is smooth right up to the anchor, the plain rule does better.
            a, b = edges[panel : panel + 2]
            whole, *parts = _integrate(pdf, *np.array([[a, a, (a + b) / 2], [b, (a + b) / 2, b]]))
            if abs(sum(parts) - whole) < doubt:
                masses[panel], power, doubt = whole, 0.0, abs(sum(parts) - whole)
            powers[panel], error = side * power, error + doubt
    for end, last in ((low, edges[0]), (high, edges[-1])):
        if np.isinf(end):
            rest, _, doubt = _extrapolate(edges, masses, last / 2.0 ** np.arange(4))
            error += rest + doubt
    if not 0 < masses.sum() < np.inf:
        raise ValueError(f"pdf is 0 wherever it was tried, or overflows; rescale it, or {HINT}")
    error /= masses.sum()
    if not error <= tolerance / 2:
        raise ValueError(
            f"the integral of pdf is known only to {error:.1g}, so it may be infinite; "
            f"raise tolerance, or {HINT}"
        )
    return Density(pdf, edges, masses, powers, error)
