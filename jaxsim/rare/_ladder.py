"""The levels between the start and a rare event: choosing them by a pilot run, and climbing them.

On each *rung* of the ladder, particles that have reached its lower level try for its upper one.
Each tries for some rounds, counts its hits and keeps one of them at random. The next rung draws its
particles in proportion to those counts. With the ladder fixed in advance, the product of the shares
of hits is an unbiased estimate.
"""

import abc
import math
from typing import Any, NamedTuple, cast

import numpy as np

from .._core import checks, signals
from .._core.findings import Kind
from .._programs.failures import Causes, causes_named
from ..fitting._work import Randomness

# About this share of the trials on a rung should be hits.
_SHARE = 0.2
# An event that so large a share of plain trials shows needs no ladder.
_COMMON = 0.01
# Where ties leave no level to choose, rounds are added up to these many, or these many operations.
_MOST_ROUNDS, _MOST_WORK = 4096, 2**33
_LEAST_LOG = math.log(1e-300)


class Rung(NamedTuple):
    # The levels, in the score's dtype. The first rung has no lower one.
    low: Any
    high: Any
    rounds: int
    # How far the particles move, for subset simulation.
    step: float = 1.0

    def as_arrays(self) -> "Rung":
        step: Any = checks.float_dtype().type(self.step)
        return Rung(self.low, self.high, cast(int, np.int32(self.rounds)), step)


class Swarm(NamedTuple):
    """The particles after a rung. All the other fields are on the host."""

    particles: Any
    # Each particle's hits, which splitting may weight.
    counts: np.ndarray
    scores: np.ndarray
    # About how many operations the rung took, and what a method wants to know besides.
    work: float
    extra: Any = None


class Failure(Exception):
    """A draw or a score was invalid, or a particle could not go on. Its arguments are a finding."""


class Method(abc.ABC):
    size: int
    dtype: np.dtype

    @property
    def starts_afresh(self) -> bool:
        """Whether the rounds of the first rung are plain trials, independent of each other."""
        return True

    @abc.abstractmethod
    def climb(self, random: Randomness, below: Swarm | None, rung: Rung) -> Swarm:
        """From the swarm of the rung below, or from the start."""

    @abc.abstractmethod
    def explore(self, random: Randomness, below: Swarm | None, rung: Rung) -> tuple[Swarm, Rung]:
        """A swarm that shows how high a round gets, and the rung with its rounds and step."""

    @abc.abstractmethod
    def ladder(self, random: Randomness, target: Any) -> "Ladder":
        """From one or more runs of `pilot`."""

    def log_weight(self, last: Swarm) -> float:
        """The logarithm of a factor by which to correct the estimate."""
        return 0.0


def check_scores(scores: np.ndarray, failures: Any, causes: Causes) -> None:
    """`failures` has each particle's bits for these `causes`, or is None."""
    if bits := failures is not None and int(np.bitwise_or.reduce(np.asarray(failures))):
        raise Failure(Kind.FAILED_DRAW, f"a draw failed: {'; '.join(causes_named(bits, causes))}")
    if np.isnan(scores).any():
        raise Failure(Kind.INVALID_RESULT, "a score was NaN")


def parents_from(random: Randomness, counts: np.ndarray) -> np.ndarray:
    """By systematic resampling."""
    ends = np.cumsum(counts, dtype=np.float64)
    points = (random.uniform(1) + np.arange(len(counts))) * (ends[-1] / len(counts))
    return np.searchsorted(ends, points.clip(max=np.nextafter(ends[-1], 0)), "right").astype(
        np.int32
    )


def extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind == "f":
        return dtype.type(-np.inf), dtype.type(np.inf)
    return dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)


def _next_level(scores: np.ndarray, target: Any) -> Any:
    """Ties leave only some levels to choose from. If all the scores tie, it is just above them."""
    values, counts = np.unique(np.minimum(scores, target), return_counts=True)
    if len(values) == 1 and values[0] < target:
        if scores.dtype.kind != "f":
            return values[0] + 1
        # XLA takes the smallest floats for zero.
        above, tiny = np.nextafter(values[0], target), np.finfo(scores.dtype).tiny
        return min(target, above if abs(above) >= tiny else tiny * (values[0] >= 0))
    shares = np.cumsum(counts[::-1])[::-1] / len(scores)
    if values[-1] == target and shares[-1] >= _SHARE / 2:
        return target
    # A rung gains the logarithm of its share, and adds (1 - share) / share to the variance.
    shares, values = shares[1:], values[1:]
    gain = np.log(shares) ** 2 * shares / (1 - shares)
    return values[gain.argmax()]


class Ladder(NamedTuple):
    rungs: list[Rung]
    # Whether the last rung ends at the target, and the pilot's last swarm that had any hits.
    is_whole: bool
    last: Swarm
    # For each rung, the share of the pilot's trials that were hits.
    shares: list[float]
    # The trials on a further rung that had no hit.
    missed: int = 0

    def is_plain(self, method: Method) -> bool:
        """Whether a repeat is just the share of hits in independent trials."""
        is_fresh = method.starts_afresh or self.rungs[0].rounds == 1
        return len(self.rungs) == 1 and is_fresh and not method.log_weight(self.last)


def pilot(method: Method, random: Randomness, target: Any) -> Ladder:
    """It ends at the target, at a level that nothing passes, or at a probability of 1e-300."""
    rungs, shares, swarm = list[Rung](), list[float](), None
    rung = Rung(extremes(method.dtype)[0], target, 1)
    while sum(map(math.log, shares)) > _LEAST_LOG:
        signals.stop_if_terminated()
        own = random.part(len(rungs))
        seen, rung = method.explore(own.part(0), swarm, rung._replace(high=target))
        if not rungs and (share := np.mean(seen.scores >= target)) >= _COMMON:
            return Ladder([Rung(rung.low, target, 1)], True, seen, [float(share)])
        rung = rung._replace(high=_next_level(seen.scores, target))
        usual = method.size * rung.rounds * _SHARE
        while True:
            new = method.climb(own.part(rung.rounds), swarm, rung)
            # Where the share is small, more rounds make up the usual number of hits.
            lacking = usual / max(new.counts.sum(), 1)
            factor = min(lacking, 8, _MOST_ROUNDS / rung.rounds, _MOST_WORK / new.work)
            if factor < 2:
                break
            rung = rung._replace(rounds=int(factor * rung.rounds))
        if not new.counts.any():
            return Ladder(rungs, False, swarm or seen, shares, method.size * rung.rounds)
        # The score may jump well past the level, and a rung in between would gain nothing.
        high = min(new.scores[new.counts > 0].min(), target)
        rungs.append(rung._replace(high=high))
        shares.append(new.counts.sum() / (method.size * rung.rounds))
        if high == target:
            return Ladder(rungs, True, new, shares)
        swarm, rung = new, rung._replace(low=high)
    return Ladder(rungs, False, new, shares)


class Climb(NamedTuple):
    # At each level, the logarithm of the estimate and the best score of a hit.
    logs: np.ndarray
    tops: np.ndarray
    # The last swarm, unless the particles have died out.
    last: Swarm | None


def one_repeat(method: Method, random: Randomness, rungs: list[Rung]) -> Climb:
    (logs, tops), total, swarm = np.full((2, len(rungs)), -np.inf), 0.0, None
    for number, rung in enumerate(rungs):
        swarm = method.climb(random.part(number), swarm, rung)
        if not swarm.counts.any():
            return Climb(logs, tops, None)
        total += math.log(swarm.counts.sum() / (method.size * rung.rounds))
        logs[number] = total + method.log_weight(swarm)
        tops[number] = swarm.scores[swarm.counts > 0].max()
    return Climb(logs, tops, swarm)
