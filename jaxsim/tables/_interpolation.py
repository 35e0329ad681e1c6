"""Monotone polynomial pieces that follow one half of a quantile function."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ._tail_functions import Half

# Before any is split, each doubling of p from 2**-65 to 1/2 has 2**CELL_BITS pieces.
CELL_BITS = 4
LEAST = 2.0**-65
CELLS = np.hstack([np.outer(LEAST * 2.0 ** np.arange(64), 1 + np.arange(16) / 16).ravel(), 0.5])
_MAX_PIECES = 2**17
# Rare events keep their probability to this relative accuracy, whatever the tolerance.
_RELATIVE = 1e-4


class Pieces(NamedTuple):
    """From p = knot on, x = polynomial(t) for t = (p - knot) * scale, capped at `end`.

    Where `step` is not 0 the law lives on a lattice, and x moves in whole steps from its start.
    """

    knot: np.ndarray
    scale: np.ndarray
    end: np.ndarray
    coefficients: np.ndarray
    step: np.ndarray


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


def snap(x: Any, start: Any, step: Any, xp: Any) -> Any:
    """The nearest start + k step, or x where `step` is 0."""
    return xp.where(step > 0, start + step * xp.round((x - start) / xp.where(step > 0, step, 1)), x)


def _gaps(half: Half, x: np.ndarray) -> np.ndarray:
    """The distance from each atom down to the mass before it, and 0 where x is no atom."""
    if not half.may_jump:
        return np.zeros(x.shape)
    below, level = half.cdf(np.stack([x - abs(x) * 2.0**-50 - 1e-300, x]))
    atom = (level - below > 1000 * half.noise) & (below > 1000 * half.noise)
    gaps = np.zeros(x.shape)
    gaps[atom] = x[atom] - half.quantile(below[atom] - 2 * half.noise)
    return np.where(gaps > abs(x) * 2.0**-30, gaps, 0)


def fit(half: Half, dtype: np.dtype, tolerance: float) -> tuple[Pieces, float]:
    """Pieces in `dtype`, and their largest error in probability, rounding included."""
    info, degree = np.finfo(dtype), 3 if dtype == np.float32 else 5
    nodes = np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2
    probes = np.concatenate([(nodes[1:] + nodes[:-1]) / 2, nodes[1:-1] + 0.01, [1e-3, 1 - 1e-3]])
    largest = float(info.max) / 4096
    low, high, worst = CELLS[:-1], CELLS[1:], 0.0
    done: list[Pieces] = []
    gaps = _gaps(half, np.unique(half.quantile(CELLS)))
    lattice = np.quantile(gaps[gaps > 0], 0.5, method="lower") if gaps.any() else np.inf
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

        # Where atoms are too light to get a piece each, a curve through them serves on a lattice.
        whole = (x - x[:, :1]) / lattice
        regular = (abs(whole - whole.round()) < 1e-3).all(1) & (whole[:, -1] > 0.5)
        step = np.where(regular, lattice, 0)
        gapped = ~(regular | atom | narrow)
        inner = x[gapped, 1:-1]
        gapped[gapped] = (_gaps(half, inner) > abs(inner) * info.eps).any(1)

        p = low[:, None] + width[:, None] * probes
        guess = coefficients @ np.vander(probes, degree + 1, increasing=True).T
        miss = _miss(
            half, p, guess, abs(guess) * max(info.eps / 32, 1.5 * 2.0**-52) + 2 * info.tiny
        )
        good = atom | narrow | ((miss <= allowed) & (width > 16 * allowed) & ~gapped)

        fields = (low, 1 / width, x[:, -1], coefficients, step)
        piece = Pieces(*(field[good].astype(dtype) for field in fields))
        done.append(piece)
        stored = np.polynomial.polynomial.polyval(probes.astype(dtype), piece.coefficients.T)
        stored = snap(stored, piece.coefficients[:, :1], piece.step[:, None], np)
        stored = np.minimum(stored, piece.end[:, None]).astype(float)
        # At an atom the cdf is taken from just below to just above the value.
        sharp = (atom | narrow | regular)[good, None] & half.may_jump
        slack = np.where(sharp, abs(stored) * info.eps + 2 * info.tiny, 0)
        worst = max(worst, _miss(half, p[good], stored, slack).max(initial=0))
        low, high = np.hstack([low[~good], middle[~good]]), np.hstack([middle[~good], high[~good]])

    pieces = Pieces(*(np.concatenate(field) for field in zip(*done, strict=True)))
    pieces = Pieces(*(field[np.argsort(pieces.knot)] for field in pieces))
    # Rounding in the user's function must not make one piece start below another's end.
    pieces.coefficients[:, 0] = np.maximum.accumulate(pieces.coefficients[:, 0])
    pieces.end[:-1] = np.minimum(pieces.end[:-1], pieces.coefficients[1:, 0])
    pieces.end[:] = np.maximum(pieces.end, pieces.coefficients[:, 0])
    return pieces, worst


def rounding_error(half: Half, dtype: np.dtype) -> float:
    """The most probability by which a quantile moves when rounded to a half-precision `dtype`."""
    p = np.linspace(0, 0.5, 4097)[1:, None]
    x, info = half.quantile(p), jnp.finfo(dtype)
    if abs(x[-2048:]).max() > float(info.max):
        raise ValueError(f"the law has mass beyond the range of {dtype.name}; rescale it")
    stored = np.clip(x, float(info.min), float(info.max)).astype(dtype).astype(float)
    return float(_miss(half, p, stored, abs(stored) * 2.0**-50).max())
