"""Repeating the climb of a ladder until its estimate is precise, and judging the result."""

import math
from typing import Any

import numpy as np

from .._core.findings import Kind, report
from ..fitting._work import Randomness, Work
from ._ladder import Ladder, Method, one_repeat
from ._result import Probability

# The repeats come in multiples of this, and are shared among so many threads or devices at most.
_TASKS = 32
# The repeats stop at the count that would do if each had so large a relative variance.
_MOST_VARIANCE = 4
# A rung with a smaller share of hits than this had no level to offer in between.
_BLIND = 1e-3
# With fewer effective repeats, the mean of such skewed values is usually too low.
_FEWEST = 16
_Z = 1.96
_BETTER_SCORE = "a score that rises bit by bit as the event comes nearer, which a boolean does not"


def _in_floats(levels: list[Any]) -> np.ndarray:
    return np.array(levels, np.float64)


def invalid(method: Method) -> Probability:
    nan = np.float64(np.nan)
    return Probability(nan, nan, nan, nan, _in_floats([]), 0, method.size, problems=None)


def _bounded(method: Method, ladder: Ladder, target: Any) -> Probability:
    """For an event that was never seen. If none of n trials is a hit, under 3.7 in n would be."""
    # The pilot's own estimate is noisy, and its trials on a later rung are not independent.
    spread = math.sqrt(sum(8 * (1 - x) / min(x * 5, 1) for x in ladder.shares) / method.size)
    log_bound = sum(map(math.log, ladder.shares)) + 3 * spread
    log_bound += method.log_weight(ladder.last) if ladder.rungs else 0
    is_plain = method.starts_afresh and not ladder.rungs
    if ladder.missed:
        log_bound += math.log(3.7 / (ladder.missed if is_plain else method.size))
    bound, levels = np.float64(min(math.exp(log_bound), 1)), [x.high for x in ladder.rungs]
    message = (
        f"no particle reached the level {target:g}, and the best score was "
        f"{ladder.last.scores.max():g}. The probability is below about {bound:.2g}. If the event "
        f"is possible, give {_BETTER_SCORE}"
    )
    report(Kind.NO_WAY_UP, message)
    zero = np.float64(0)
    return Probability(
        zero, bound / _Z, zero - np.inf, bound, _in_floats(levels), 0, method.size, problems=None
    )


def _relative_error(logs: np.ndarray, trials: int | None) -> tuple[float, float, float]:
    """The logarithm of the mean, its relative error, and the effective number of repeats.

    Each repeat may be the share of hits in so many independent `trials`.
    """
    if (top := logs.max()) == -np.inf:
        return top, math.inf, 0
    weights = np.exp(logs - top)
    log_mean, count = top + math.log(weights.mean()), len(logs)
    if trials:
        return log_mean, math.sqrt(math.expm1(-log_mean) / (trials * count)), math.inf
    # The last factor makes 1.96 errors as wide as Student's interval.
    error = weights.std(ddof=1) / weights.mean() / math.sqrt(count) * (1 + 1.25 / count)
    return log_mean, error, weights.sum() ** 2 / (weights**2).sum()


def _report(ladder: Ladder, repeats: int, effective: float, missed: float | None) -> None:
    """`missed` is the relative error, if that is over the tolerance."""
    if effective < max(_FEWEST, repeats / (4 * _MOST_VARIANCE)):
        message = (
            f"about {effective:.0f} of {repeats:,} repeats hold most of the probability, so it is "
            "probably too low. Give a score that says better how likely the event has become"
        )
        report(Kind.FEW_REPEATS, message)
    elif missed is not None:
        report(
            Kind.TOLERANCE_NOT_MET,
            f"the relative error is still {missed:.2g} after {repeats:,} repeats",
        )
    if (share := min(ladder.shares)) < _BLIND:
        level = ladder.rungs[ladder.shares.index(share)].high
        message = (
            f"the score gives no way upward to {level:g}, which plain trials reach once in "
            f"{1 / share:,.0f}. That is slow, so give {_BETTER_SCORE}"
        )
        report(Kind.NO_WAY_UP, message)


def estimated(
    work: Work, method: Method, ladder: Ladder, target: Any, tolerance: float
) -> Probability:
    if not ladder.is_whole:
        return _bounded(method, ladder, target)
    tasks, trials = _TASKS, None
    most = max(_MOST_VARIANCE / tolerance**2, 4 * _TASKS)
    if ladder.is_plain(method):
        trials = method.size * ladder.rungs[0].rounds
        needed = (1 / ladder.shares[0] - 1) / tolerance**2 / trials
        tasks = min(math.floor(needed) + 1, _TASKS)

    def repeat(carried: Any, random: Randomness, done: int, _: int) -> tuple[Any, Any]:
        return carried, {"log": np.array([one_repeat(method, random.part(done), ladder.rungs)[0]])}

    stage, count = work.begin("repeats", repeat, [{}] * tasks), 1
    while True:
        log_value, error, effective = _relative_error(stage.extend(count)["log"].ravel(), trials)
        if (error <= tolerance and effective >= _FEWEST) or tasks * count >= most:
            break
        # To aim past the tolerance makes it rare that a lucky small error ends the run.
        wanted = count * min(max(1.2 * (error / tolerance) ** 2, 1.25), 8)
        count = math.ceil(min(wanted, most / tasks))
    if log_value == -np.inf:
        return _bounded(method, ladder._replace(missed=0), target)
    _report(ladder, tasks * count, effective, error if error > tolerance else None)
    value, levels = np.exp(np.float64(log_value)), _in_floats([x.high for x in ladder.rungs])
    # If every trial was a hit, the error is that of the misses that may have gone unseen.
    stderr = value * error or np.float64(1.5 / (tasks * count * (trials or method.size)))
    bound = min(value + _Z * stderr, np.float64(1))
    return Probability(
        value,
        stderr,
        np.float64(log_value),
        bound,
        levels,
        tasks * count,
        method.size,
        problems=None,
    )
