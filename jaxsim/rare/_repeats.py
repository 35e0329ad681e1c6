"""Repeating the climb of a ladder until its estimate is precise, and judging the result."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._core.findings import Kind, report
from ..fitting._work import Randomness, Work
from ._ladder import Ladder, Method, Rung, one_repeat
from ._result import Probability

# The repeats come in multiples of this, and are shared among so many threads or devices at most.
_TASKS = 32
# The repeats stop at the count that would do if each had so large a relative variance.
_MOST_VARIANCE = 4
# A rung with a smaller share of hits than this had no level to offer in between.
_BLIND = 1e-3
# With fewer effective repeats, the mean of such skewed values is usually too low.
_FEWEST = 16
# Repeats that serve only a bound climb no higher than this.
_LEAST_LOG_BOUND = math.log(1e-20)
_Z = 1.96
_BETTER_SCORE = "a score that rises bit by bit as the event comes nearer, which a boolean does not"


def _in_floats(levels: list[Any]) -> np.ndarray:
    return np.array(levels, np.float64)


def invalid(method: Method) -> Probability:
    nan = np.float64(np.nan)
    return Probability(nan, nan, nan, nan, _in_floats([]), 0, method.size, problems=None)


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


def _toward(target: Any, ladder: Ladder) -> list[Rung]:
    """The rungs of a ladder that falls short, and a last one from their top to the `target`."""
    depths = np.cumsum(np.log(ladder.shares))
    rungs = ladder.rungs[: max(int(np.sum(depths > _LEAST_LOG_BOUND)), 1)]
    return [*rungs, rungs[-1]._replace(low=rungs[-1].high, high=target, rounds=1)]


class Repeats:
    """A pilot run of a method, and the independent climbs of its ladder so far."""

    def __init__(self, work: Work, method: Method, target: Any, tolerance: float) -> None:
        self.method, self.target, self.tolerance = method, target, tolerance
        self.ladder = ladder = method.ladder(work.randomness().part(2**31), target)
        is_short = ladder.rungs and not ladder.is_whole
        self.rungs = rungs = _toward(target, ladder) if is_short else ladder.rungs
        self.tasks, self.trials = _TASKS, None
        if ladder.is_whole and ladder.is_plain(method):
            self.trials = method.size * rungs[0].rounds
            needed = (1 / ladder.shares[0] - 1) / tolerance**2 / self.trials
            self.tasks = min(math.floor(needed) + 1, _TASKS)

        def repeat(carried: Any, random: Randomness, done: int, _: int) -> tuple[Any, Any]:
            climb = one_repeat(method, random.part(done), rungs)
            return carried, {"logs": climb.logs[None], "tops": climb.tops[None]}

        self._stage = work.begin("repeats", repeat, [{}] * self.tasks)
        # There is a row for each repeat, and a column for each level.
        self.logs = self.tops = np.zeros((0, len(rungs)))
        self.log_value, self.error, self.effective = -math.inf, math.inf, 0.0

    @property
    def is_precise(self) -> bool:
        return self.error <= self.tolerance and self.effective >= _FEWEST

    @property
    def is_hopeless(self) -> bool:
        """Whether so few repeats hold the sum that more of them would hardly help."""
        return self.effective < len(self.logs) / (4 * _MOST_VARIANCE)

    @property
    def is_lopsided(self) -> bool:
        return self.is_hopeless or self.effective < _FEWEST

    def run(self, gives_up: Callable[["Repeats"], bool] = lambda _: False) -> Self:
        """Add repeats until the estimate is precise, or it `gives_up`."""
        most = max(_MOST_VARIANCE / self.tolerance**2, 4 * _TASKS)
        while self.rungs and not self.is_precise and (done := len(self.logs)) < most:
            if done and (gives_up(self) or (self.is_hopeless and not self.ladder.is_whole)):
                break
            # To aim past the tolerance makes it rare that a lucky small error ends the run.
            growth = min(max(1.2 * (self.error / self.tolerance) ** 2, 1.25), 8)
            count = max(math.ceil(min(done // self.tasks * growth, most / self.tasks)), 1)
            records, shape = self._stage.extend(count), (-1, len(self.rungs))
            self.logs, self.tops = records["logs"].reshape(shape), records["tops"].reshape(shape)
            found = _relative_error(self.logs[:, -1], self.trials)
            self.log_value, self.error, self.effective = found
        return self

    def _bound(self) -> float:
        """For an event that was never seen. If none of n trials is a hit, under 3.7 in n would be.

        High on a ladder the particles may be copies of one, so there a whole repeat is one trial.
        """
        method = self.method
        if not self.rungs:
            return 3.7 / (self.ladder.missed if method.starts_afresh else method.size)
        for logs in self.logs.T[::-1]:
            log_mean, error, effective = _relative_error(logs, None)
            if effective >= len(logs) / 2:
                return min(math.exp(log_mean) * (1 + 3 * error) * 3.7 / effective, 1)
        return 3.7 / method.size

    def _report(self) -> None:
        repeats, shares = len(self.logs), self.ladder.shares
        if self.is_lopsided:
            message = (
                f"about {self.effective:.0f} of {repeats:,} repeats hold most of the probability, "
                "so it is probably too low. Give a score that says better how likely the event has "
                "become"
            )
            report(Kind.FEW_REPEATS, message)
        elif not self.is_precise:
            message = f"the relative error is still {self.error:.2g} after {repeats:,} repeats"
            report(Kind.TOLERANCE_NOT_MET, message)
        if (share := min(shares)) < _BLIND:
            level = self.ladder.rungs[shares.index(share)].high
            message = (
                f"the score gives no way upward to {level:g}, which plain trials reach once in "
                f"{1 / share:,.0f}. That is slow, so give {_BETTER_SCORE}"
            )
            report(Kind.NO_WAY_UP, message)

    def result(self) -> Probability:
        """It reports any findings."""
        value, repeats, size = np.exp(np.float64(self.log_value)), len(self.logs), self.method.size
        if self.log_value == -np.inf:
            bound = np.float64(self._bound())
            stderr, rungs = bound / _Z, self.ladder.rungs
            best = self.ladder.last.scores.max()
            where = (
                " in any repeat" if self.ladder.is_whole else f", and the best score was {best:g}"
            )
            message = (
                f"no particle reached the level {self.target:g}{where}. The probability is below "
                f"about {bound:.2g}. If the event is possible, give {_BETTER_SCORE}"
            )
            report(Kind.NO_WAY_UP, message)
        else:
            self._report()
            # If every trial was a hit, the error is that of the misses that may have gone unseen.
            stderr = value * self.error or np.float64(1.5 / (repeats * (self.trials or size)))
            bound, rungs = min(value + _Z * stderr, np.float64(1)), self.rungs
        levels, log_value = _in_floats([x.high for x in rungs]), np.float64(self.log_value)
        return Probability(value, stderr, log_value, bound, levels, repeats, size, problems=None)
