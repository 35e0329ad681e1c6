"""The points at which a user's law is first evaluated, and the panels that follow from them."""

import itertools
from typing import NamedTuple

import numpy as np

from ._user_function import CHEAP, ON_NUMBERS, HostFunction, UserFunction

STEPS = 8  # points per doubling, away from the densely scanned range
_MOST_PEAKS = 64
# Steps of the scan in one panel of a costly density.
_GROUP = 16
_NEGLIGIBLE = 1e-40


def offsets(anchor: float) -> np.ndarray:
    """Distances from an end, a hint or 0 at which panels meet.

    They stop short of the anchor, where floats are too coarse to resolve a pole.
    """
    first = int(np.frexp(anchor)[1]) - 36 if anchor else -1000
    return 2.0 ** (np.arange(first * STEPS, 1000 * STEPS) / STEPS)


def _clear_of(anchors: list[float], points: np.ndarray) -> np.ndarray:
    """Near an anchor only its own points count, since they must double evenly."""
    for anchor in anchors:
        points = points[abs(points - anchor) > 8 * offsets(anchor)[0]]
    return points


def _around(anchors: list[float], thinning: int) -> np.ndarray:
    parts = [np.array(anchors)]
    edges = [-np.inf, *((a + b) / 2 for a, b in itertools.pairwise(anchors)), np.inf]
    for anchor, (before, after) in zip(anchors, itertools.pairwise(edges), strict=True):
        own = anchor + np.outer([1, -1], offsets(anchor)[::thinning]).ravel()
        parts.append(own[(own > before) & (own < after)])
    return np.concatenate(parts)


def scan_points(low: float, high: float, anchors: list[float], cost: int) -> np.ndarray:
    """Points of the support that resolve one part in 2,000, or in 370 for the costliest code."""
    sparse = cost >= ON_NUMBERS
    dense = 2.0 ** np.arange(-10, 30, 1 / (256 if sparse else 1400))
    parts = [dense, -dense]
    if np.isfinite(high - low):
        parts.append(np.linspace(low, high, (2**12 if sparse else 2**15) + 1))
    own = _around(anchors, 4 if sparse else 1)
    points = np.hstack([_clear_of(anchors, np.concatenate(parts)), own])
    return np.unique(points[(points >= low) & (points <= high)])


def _climb(log_pdf: HostFunction, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """More points, and their log densities, up each peak that is sharper than the steps of `x`."""
    found = [(x[:0], y[:0])]
    x, y = (np.lib.stride_tricks.sliding_window_view(row, 3) for row in (x, y))
    for _ in range(25):
        drop = y[:, 1] - np.minimum(y[:, 0], y[:, 2])
        sharp = (y[:, 1] >= y.max(1)) & np.isfinite(y[:, 1]) & (drop > 0.5)
        if not sharp.any():
            break
        chosen = np.flatnonzero(sharp)[np.argsort(-y[sharp, 1])[:_MOST_PEAKS]]
        x = np.hstack([np.linspace(x[chosen, i], x[chosen, i + 1], 5, axis=1) for i in (0, 1)])
        x = np.delete(x, 4, 1)
        y = log_pdf(x)
        found.append((x.ravel(), y.ravel()))
        around = np.clip(np.where(np.isnan(y), -np.inf, y).argmax(1), 1, 7)[:, None] + [-1, 0, 1]
        x, y = (np.take_along_axis(rows, around, 1) for rows in (x, y))
    points, values = map(np.concatenate, zip(*found, strict=True))
    return points, values


class Survey(NamedTuple):
    """Panels between `edges`. Those not `live` have next to no mass, as `values` at edges show."""

    pdf: HostFunction
    edges: np.ndarray
    live: np.ndarray
    values: np.ndarray


def check_sign(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    if (values < 0).any():
        at = np.unravel_index(np.nanargmin(values), x.shape)
        raise ValueError(
            f"pdf must not be negative, got {values[at]} at {x[at]}; give a logarithm as logpdf="
        )
    return values


def survey(given: UserFunction, log: bool, low: float, high: float, anchors: list[float]) -> Survey:
    """Panels to integrate: every step of the scan, or for a costly function as few as will do."""
    x = scan_points(low, high, anchors, given.cost)
    if given.cost <= CHEAP and not log:
        return Survey(given, x, np.ones(len(x) - 1, bool), np.zeros(len(x)))

    def log_pdf(x: np.ndarray) -> np.ndarray:
        return given(x) if log else np.log(check_sign(x, given(x)))

    y = log_pdf(x)
    peaks, heights = _climb(log_pdf, x, y)
    clear = np.isin(peaks, _clear_of(anchors, peaks))
    x, order = np.unique(np.hstack([x, peaks[clear]]), return_index=True)
    y = np.hstack([y, heights[clear]])[order]
    log_mass = np.maximum(y[:-1], y[1:]) + np.log(np.diff(x))
    top = log_mass[np.isfinite(log_mass)].max(initial=-np.finfo(float).max)
    shift = top if log else 0.0
    pdf: HostFunction = (lambda x: np.exp(given(x) - shift)) if log else given
    if given.cost <= CHEAP:
        return Survey(pdf, x, np.ones(len(x) - 1, bool), np.zeros(len(x)))

    kept = np.isin(x, np.hstack([_around(anchors, 1), peaks]))
    kept[::_GROUP] = kept[-1] = True
    matters = ~(log_mass - top < np.log(_NEGLIGIBLE)) & np.isfinite(np.fmax(y[:-1], y[1:]))
    live = np.logical_or.reduceat(matters, np.flatnonzero(kept)[:-1])
    return Survey(pdf, x[kept], live, np.exp(y[kept] - shift))
