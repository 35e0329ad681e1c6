"""Subset simulation of a stepped model's whole path, for the events that splitting cannot reach.

Splitting never changes a particle's past. So it fails where the event needs one huge jump, or an
unusual first x. Subset simulation moves all the draws, at the price of a whole path for each move.
"""

import math
from typing import Any, cast

import numpy as np

from .._core.findings import Kind
from ..batch import whole_attempt
from ..fitting._work import Randomness, Work
from ._ladder import Failure, Ladder, Rung, Swarm
from ._repeats import Repeats
from ._splitting import Splitting
from ._subset import Subset, example_state

# The most steps of a path, and the most operations of the pilot runs.
_MOST_STEPS, _MOST_WORK = 2**13, 2**36
# An unbiased estimate is so many times too high in under one run in so many, however skewed it is.
_MARKOV = 20
# Repeats are even below this relative variance. A leap is far if it makes a hit so much likelier.
_EVEN, _LEAP = 0.08, 400


class _WholePaths(Subset):
    """Its pilot fails once it has cost too much."""

    left = math.inf

    def ladder(self, random: Randomness, target: Any) -> Ladder:
        self.left = _MOST_WORK
        found, self.left = super().ladder(random, target), math.inf
        return found

    def climb(self, random: Randomness, below: Swarm | None, rung: Rung) -> Swarm:
        swarm = super().climb(random, below, rung)
        self.left -= swarm.work
        if self.left < 0:
            raise Failure(Kind.UNFINISHED, "the paths are too long")
        return swarm


def _is_doubtful(splitting: Repeats) -> bool:
    """Whether its repeats are far too uneven, or are uneven and a particle has leapt far.

    Larger leaps than any that were seen may then hold a good part of the probability, so the
    estimate would be too low by more than its error shows.
    """
    if splitting.is_hopeless or not splitting.ladder.is_whole:
        return True
    if splitting.trials or splitting.error**2 * len(splitting.logs) < _EVEN:
        return False
    depths = np.cumsum(-np.log(splitting.ladder.shares))
    reached = np.searchsorted([x.high for x in splitting.rungs], splitting.tops.max(0), "right")
    return (depths[reached - 1] - depths).max() > math.log(_LEAP)


def _is_better(new: Repeats, old: Repeats) -> bool:
    """An estimate that has missed a route which the other has seen is worse, whatever its error."""
    if not new.is_precise and (new.is_lopsided or new.error >= old.error):
        return False
    least = old.log_value + math.log(max(1 - 4 * old.error, 1 / _MARKOV))
    return least <= new.log_value + math.log1p(4 * new.error)


def best_estimate(work: Work, old: Repeats, functions: tuple[Any, ...], params: Any) -> Repeats:
    """The `old` one by splitting, unless it is in doubt and whole paths do better."""
    if old.run(_is_doubtful).is_precise and not _is_doubtful(old):
        return old
    given = functions, params, old.target, cast(Splitting, old.method).limit, _MOST_STEPS
    method = _WholePaths(*whole_attempt(example_state(), *given))
    try:
        new = Repeats(work, method, old.target, old.tolerance)
        if new.ladder.is_whole:
            new.run(lambda x: x.is_hopeless)
    except Failure:
        return old.run()
    # One lucky repeat may make the old estimate look too high, until it has them all.
    return new if _is_better(new, old) or _is_better(new, old.run()) else old
