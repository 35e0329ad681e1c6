"""What theory expects of the wealth exchange."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

# The master equation is solved on a lattice with at most this mean, and scaled.
_FINEST = 50
# By this many times the squared mean, the law without debt has settled.
_SETTLED = 16
_POINTS = 2**14
# An approximation is withheld if it may be off by this share of one run's deviation.
TOO_ROUGH = 0.2
# The master equation's own error over one run's deviation, divided by sqrt(agents).
LATTICE_BIAS = 0.004


class WealthLaw(NamedTuple):
    """The theory of the wealth exchange, as `Wealth.theory` gives it.

    With debt, the distribution, `above_start` and `in_debt` are exact, though a very wide
    distribution is given on a coarser lattice. The shares and `gini` treat the agents as
    independent. Without debt, the distribution solves the master equation for many agents. A figure
    is NaN where the agents are too few or too unequal for these approximations.

    Attributes:
        values: The possible wealth of a random agent.
        probabilities: The probability of each of those values.
        above_start: The expected share of agents who end with more than they had. Without debt it
            is NaN if their starts differ.
        top_10: The expected share of the wealth that the richest tenth hold.
        top_20: The same for the richest fifth.
        in_debt: The expected number of agents below zero.
        gini: The expected Gini coefficient.

    Examples:
        >>> import jaxsim as js
        >>> result = js.experiments.wealth(js.seed(0), steps=500, replicas=2)[1]
        >>> round(float(result.theory.values @ result.theory.probabilities))
        100
    """

    values: np.ndarray
    probabilities: np.ndarray
    above_start: float
    top_10: float
    top_20: float
    in_debt: float
    gini: float


def _binomial_cdf(k: Any, n: int, p: Any) -> Any:
    # scipy.stats would take a second to import.
    from scipy.special import betaincc

    return np.where(k < 0, 0, np.where(k >= n, 1, betaincc(k + 1.0, n - 1.0 * k, p)))


def _poisson_cdf(k: Any, rate: int) -> Any:
    from scipy.special import pdtr

    return np.where(k < 0, 0, pdtr(k, rate))


def _shifted(initial: np.ndarray, steps: int, received: Any) -> tuple[np.ndarray, np.ndarray]:
    """The law of initial - steps + R, for a count R of mean `steps` and this cdf."""
    reach = 9 * math.isqrt(steps) + 20
    low, high = initial.min() - min(reach, steps), initial.max() + reach
    spacing = (high - low) // _POINTS + 1
    tops = np.arange(low + spacing - 1, high + spacing, spacing)
    starts, counts = np.unique(initial, return_counts=True)
    if len(starts) > 256:
        starts = np.quantile(initial, (np.arange(256) + 0.5) / 256).round()
        counts = np.ones(256, int)
    cdf = np.average(received(tops - starts[:, None] + steps), 0, counts)
    return tops - (spacing - 1) / 2, np.diff(cdf, prepend=0)


def _master_equation(initial: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Each minute an agent pays if it can, and receives a Poisson count of mean P(wealth > 0)."""
    mean = initial.mean()
    steps = min(steps, int(_SETTLED * max(initial.max(), 5.0) ** 2))
    # Wealth diffuses, so a lattice `scale` times coarser needs scale**2 times fewer steps.
    scale = max(mean / _FINEST, math.sqrt(steps / _SETTLED) / _FINEST, initial.max() / _POINTS, 1)
    steps, start = round(steps / scale**2), initial / scale
    size = int(start.max() + min(9 * math.sqrt(steps), 20 * max(start.max(), 1))) + 20
    below = np.floor(start).astype(int)
    shares = np.hstack([1 + below - start, start - below]) / len(initial)
    law: np.ndarray = np.bincount(np.hstack([below, below + 1]), shares, size)
    counts = np.arange(16)
    factorials = np.cumprod(np.maximum(counts, 1), dtype=float)
    for _ in range(steps):
        rate = max(1 - law[0], 0)
        law[1] += law[0]
        law = np.convolve(law[1:], math.exp(-rate) * rate**counts / factorials)[:size]
        law /= law.sum()
    return np.arange(size) * scale, law


def _inequality(values: np.ndarray, law: np.ndarray, agents: int, mean: float) -> list[float]:
    """The expected top tenth's share, top fifth's share and Gini of independent agents."""
    if mean <= 0:
        return [math.nan] * 3
    gaps, above = np.diff(values), np.clip(1 - np.cumsum(law)[:-1], 0, 1)

    def top(count: float) -> float:
        # Each level of wealth adds to as many of the richest `count` as are above it.
        whole = math.floor(count)
        few = agents * above * _binomial_cdf(whole - 1, agents - 1, above)
        return count * values[0] + gaps @ (few + count * (1 - _binomial_cdf(whole, agents, above)))

    gini = (1 - 1 / agents) * gaps @ (above * (1 - above)) / mean
    return [
        float(x) for x in (top(agents / 10) / agents / mean, top(agents / 5) / agents / mean, gini)
    ]


def _never_broke(initial: np.ndarray, steps: int) -> bool:
    return bool(initial.min() >= min(steps, 9 * math.sqrt(steps)))


def biases(initial: np.ndarray, steps: int, debt: bool) -> tuple[float, float]:
    """Bounds on the error of the law, and of the shares and Gini, over one run's deviation.

    The forms are those of the terms left out. The factors cover runs of 3 to 1,000 agents.
    """
    agents, spread = len(initial), float(initial.std())
    if debt or _never_broke(initial, steps):
        law, mixing = 0.0, float(steps)
    else:
        law, mixing = 0.7 / agents**0.5, min(steps, (initial.mean() + 1) ** 2)
    # The shares treat agents as alike and independent.
    unequal = 1.5 * spread / math.sqrt(agents * max(mixing, 1e-9))
    law += unequal if law else 0
    return law, max(law, unequal) + 0.1 / max(steps, 1) + 0.001


def wealth_law(initial: np.ndarray, steps: int, debt: bool) -> WealthLaw:
    initial, agents = initial.astype(np.int64), len(initial)
    received = functools.partial(_binomial_cdf, n=agents * steps, p=1 / agents)
    above, in_debt = 1 - received(steps), 0.0
    if debt:
        starts, counts = np.unique(initial, return_counts=True)
        in_debt = counts @ received(steps - starts - 1)
    law_bias, share_bias = biases(initial, steps, debt)
    if debt or _never_broke(initial, steps):
        values, law = _shifted(initial, steps, received)
        # Independent Poisson gifts, given their total, are the true ones.
        independent = _shifted(initial, steps, functools.partial(_poisson_cdf, rate=steps))
    else:
        independent = values, law = _master_equation(initial, steps)
        tops = values + (values[1] - values[0]) / 2
        above = 1 - np.interp(initial[0] + 0.5, tops, np.cumsum(law))
        above = math.nan if np.ptp(initial) or law_bias > TOO_ROUGH else above
    top_10, top_20, gini = _inequality(*independent, agents, initial.mean())
    if share_bias > TOO_ROUGH:
        top_10 = top_20 = gini = math.nan
    return WealthLaw(values, law, float(above), top_10, top_20, float(in_debt), gini)
