"""Whether the mean is smooth between the two ends of a difference.

A few replicas run at nine points from one end to the other, and a polynomial is fitted to each
one's results. The cubic term shows the bias of a central difference. The residuals show a jump, or
that rounding has made a staircase of the result.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..arguments.sweep import Case
from ..statistics.statistic import analysed
from .trial import Sample, Trials, less

# They are uneven, so that no staircase of equal stairs puts all the results on a line.
_POINTS = np.array([-1, -0.83, -0.55, -0.21, 0.03, 0.37, 0.59, 0.87, 1])
_REPLICAS, _MOST_SEGMENTS = 128, 256
# The chance that noise is taken for a flaw, in a whole trial.
_LEVEL = 1e-5
# Rounding can add up over a run, but hardly to more than so many times the precision of a float.
MOST_ROUNDING = 2**13


class Flaws(NamedTuple):
    """For one leaf, with the axes [segments, elements], in the units of the result.

    `bend` and `roughness` are how far each may move the difference between the ends, or 0 where
    they cannot be told from noise. `size` is the root mean square of the results.
    """

    bend: Any
    roughness: Any
    size: Any


def precision_of(dtype: np.dtype) -> float:
    """The relative rounding error of a leaf of this dtype, or 0 for integers."""
    return float(jnp.finfo(dtype).eps) if checks.is_float(dtype) else 0.0


def most_segments(trials: Trials) -> int:
    return min(trials.most(len(_POINTS)), _MOST_SEGMENTS)


@functools.cache
def _contrasts(degree: int) -> np.ndarray:
    """Weights on the points, for the bend and then for each residual of the polynomial."""
    powers = np.vander(_POINTS, degree + 1, increasing=True)
    fit, each = np.linalg.pinv(powers), np.eye(len(_POINTS))
    # A fit of higher degree leaves smaller residuals of the same staircase.
    return np.vstack([each[-1] - each[0] - 2 * fit[1], (degree - 1) * (each - powers @ fit)])


def _flaws(sample: Sample, degree: int, paired: bool, tests: int, xp: Any) -> Flaws:
    from scipy import special

    shape = (len(sample.values) // len(_POINTS), len(_POINTS), *sample.values.shape[1:])
    usable = sample.usable.reshape(shape).all(1)
    values = xp.where(usable[:, None], sample.values.reshape(shape), 0)
    changes, plain = less(values, values[:, :1], xp), less(values[:, 0], 0, xp)
    # In this unit, the squares neither overflow nor vanish.
    unit = xp.maximum(abs(changes).max((1, 2)), abs(plain).max(1))
    unit = xp.where(unit > 0, unit, 1)
    weights = _contrasts(degree).astype(changes.dtype)
    each = xp.einsum("cp,spre->scre", weights, changes / unit[:, None, None])
    if paired:  # only the pairs of antithetic replicas are independent
        each = (each[:, :, ::2] + each[:, :, 1::2]) / 2
    count, mean = each.shape[2], each.mean(2)
    limit = -special.stdtrit(count - 1, _LEVEL / (2 * tests * len(weights))) / math.sqrt(count - 1)
    found = xp.where(mean**2 > float(limit) ** 2 * each.var(2), abs(mean), 0)
    size = xp.sqrt(((plain / unit[:, None]) ** 2).mean(1))
    return Flaws(found[:, 0] * unit, found[:, 1:].max(1) * unit, size * unit)


def flaws_between(
    trials: Trials, lower: Case, upper: Case, rows: np.ndarray, degree: int
) -> list[Flaws] | None:
    """For the segments from each `lower` to its `upper`, or None if the run had too few replicas.

    Each uses the random numbers of its entry in `rows`.
    """
    xp, paired = trials.xp, trials.job.method == "antithetic"
    replicas = trials.replicas(_REPLICAS, len(rows) * len(_POINTS))
    if replicas < 2 * (1 + paired):
        return None

    def along(low: Any, high: Any) -> Any:
        if not checks.is_float(low.dtype):
            return low[np.repeat(np.arange(len(low)), len(_POINTS))]
        shares = ((_POINTS + 1) / 2).astype(low.dtype).reshape(1, -1, *(1,) * (low.ndim - 1))
        low, high = low[:, None], high[:, None]
        moves = low != high  # a parameter that stays may be infinite
        points = low + shares * (xp.where(moves, high, 0) - xp.where(moves, low, 0))
        return xp.where(shares == 1, high, points).reshape(len(low) * len(_POINTS), *low.shape[2:])

    cases = {place: along(low, upper[place]) for place, low in lower.items()}
    samples = trials.run(cases, np.repeat(rows, len(_POINTS)), replicas)
    tests = len(rows) * trials.elements
    return analysed(xp, _flaws_of_leaves, samples, degree, paired, tests)


def _flaws_of_leaves(samples: list[Sample], *settings: Any) -> list[Flaws]:
    return [_flaws(sample, *settings) for sample in samples]
