"""Monotone polynomial pieces that follow one half of a quantile function."""

import math
from typing import NamedTuple

import numpy as np

from ._tail_functions import Half

# Before any is split, each doubling of p from 2**-65 to 1/2 has 2**CELL_BITS pieces.
CELL_BITS = 4
LEAST = 2.0**-65
CELLS = np.append(np.outer(LEAST * 2.0 ** np.arange(64), 1 + np.arange(16) / 16), 0.5)
_MAX_PIECES = 2**17
# Rare events keep their probability to this relative accuracy, whatever the tolerance.
_RELATIVE = 1e-4


class Pieces(NamedTuple):
    """From p = knot on, x = polynomial(t) for t = (p - knot) * scale, capped at `end`."""

    knot: np.ndarray
    scale: np.ndarray
    end: np.ndarray
    coefficients: np.ndarray


def _interpolate(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Coefficients through rows of points, or of the chord where that might not be monotone."""
    degree = len(t) - 1
    coefficients = (x - x[:, :1]) @ np.linalg.inv(np.vander(t, increasing=True)).T
    powers = range(degree + 1)
    bernstein = [[math.comb(i, j) / math.comb(degree, j) for i in powers] for j in powers]
    wavy = (np.diff(coefficients @ np.array(bernstein)) < 0).any(1)
    coefficients[wavy] = 0
    coefficients[wavy, 1] = (x[:, -1] - x[:, 0])[wavy]
    coefficients[:, 0] = x[:, 0]
    return coefficients


def _miss(half: Half, p: np.ndarray, x: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """How far p lies outside the cdf's range over x give or take `slack`, at worst in each row."""
    below, above = half.cdf(np.stack([x - slack, x + slack]))
    return np.maximum(np.maximum(below - p, p - above), 0).max(1)


def fit(half: Half, dtype: np.dtype, tolerance: float) -> tuple[Pieces, float]:
    """Pieces in `dtype`, and their largest error in probability, rounding included."""
    info, degree = np.finfo(dtype), 3 if dtype == np.float32 else 5
    nodes = np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2
    probes = np.concatenate([(nodes[1:] + nodes[:-1]) / 2, nodes[1:-1] + 0.01, [1e-3, 1 - 1e-3]])
    largest = float(info.max) / 4096
    low, high, worst = CELLS[:-1], CELLS[1:], 0.0
    done: list[Pieces] = []
    while len(low):
        if len(low) + sum(len(part.knot) for part in done) > _MAX_PIECES:
            raise ValueError(
                "the quantile needs more than 2**17 pieces; raise tolerance, or for a law with "
                "many atoms use discrete_table"
            )
        width = high - low
        x = half.quantile(low[:, None] + width[:, None] * nodes)
        if np.isnan(x).any():
            raise ValueError("the quantile is NaN far in a tail; check the function there")
        if (high[(abs(x) > largest).any(1)] > tolerance).any():
            raise ValueError(f"the law has mass beyond the range of {dtype.name}; rescale it")
        x = np.maximum.accumulate(np.clip(x, -largest, largest), 1)
        allowed = np.minimum(tolerance / 4, np.maximum(_RELATIVE * low, half.noise))
        middle = (low + width / 2).astype(dtype).astype(float)
        # A piece this narrow is constant, so that no draw lands in a gap of the support.
        narrow = (width <= allowed) | (middle == low) | (middle == high)
        atom = x[:, 0] == x[:, -1]
        x[narrow] = x[narrow, :1]
        coefficients = _interpolate(nodes, x)

        p = low[:, None] + width[:, None] * probes
        guess = coefficients @ np.vander(probes, degree + 1, increasing=True).T
        miss = _miss(half, p, guess, abs(guess) * max(info.eps / 32, 2.0**-52) + 2 * info.tiny)
        good = atom | narrow | ((miss <= allowed) & (width > 16 * allowed))

        piece = Pieces(*(a[good].astype(dtype) for a in (low, 1 / width, x[:, -1], coefficients)))
        done.append(piece)
        stored = np.polynomial.polynomial.polyval(probes.astype(dtype), piece.coefficients.T)
        stored = np.minimum(stored, piece.end[:, None]).astype(float)
        # At an atom the cdf is taken from just below to just above the value.
        sharp = (atom | narrow)[good, None] & half.may_jump
        slack = np.where(sharp, abs(stored) * info.eps + 2 * info.tiny, 0)
        worst = max(worst, _miss(half, p[good], stored, slack).max(initial=0))
        low, high = np.append(low[~good], middle[~good]), np.append(middle[~good], high[~good])

    pieces = Pieces(*(np.concatenate(field) for field in zip(*done, strict=True)))
    pieces = Pieces(*(field[np.argsort(pieces.knot)] for field in pieces))
    # Rounding in the user's function must not make one piece start below another's end.
    pieces.coefficients[:, 0] = np.maximum.accumulate(pieces.coefficients[:, 0])
    pieces.end[:-1] = np.minimum(pieces.end[:-1], pieces.coefficients[1:, 0])
    pieces.end[:] = np.maximum(pieces.end, pieces.coefficients[:, 0])
    return pieces, worst
