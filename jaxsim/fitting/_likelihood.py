"""The likelihood at given points by repeated filters, and how many particles those need."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.findings import Kind, report
from ..batch import Estimate, Filters, Found
from ._checkpoint import Arrays
from ._free import Free
from ._work import Randomness, Work

# The first count of particles, and the most that a method chooses by itself.
FIRST_PARTICLES, MOST_PARTICLES = 2**10, 2**15
PILOTS = 24
# A row that no particle explains costs so much merit, so any merit above `POSSIBLE` has none.
_UNEXPLAINED, POSSIBLE = 1e12, -1e11
# More filters are run for an estimate until it has this error.
_ERROR, _FIRST_REPEATS, _MOST_REPEATS = 0.1, 32, 256


def log_mean(logs: np.ndarray) -> Any:
    """The logarithm of the mean of some likelihoods, from theirs on a last axis."""
    return np.logaddexp.reduce(logs, -1) - math.log(logs.shape[-1])


def shares(logs: np.ndarray) -> np.ndarray:
    """Each likelihood as a share of their sum, which must not be 0."""
    return np.exp(logs - np.logaddexp.reduce(logs))


def estimate(logs: np.ndarray) -> Estimate:
    """`log_mean`, with the jackknife's error. That is infinite if one filter holds everything."""
    if not (logs > -np.inf).any() or np.isnan(logs).any():
        return Estimate(np.float64(logs.max()), np.float64(np.nan))
    before, after = (
        np.hstack([-np.inf, np.logaddexp.accumulate(x)[:-1]]) for x in (logs, logs[::-1])
    )
    without = np.logaddexp(before, after[::-1])
    error = without.std() * math.sqrt(len(logs) - 1) if without.min() > -np.inf else np.inf
    return Estimate(log_mean(logs), np.float64(error))


def report_if_few_count(logs: np.ndarray, particles: int) -> None:
    if np.isfinite(logs.max()) and 1 / (shares(logs) ** 2).sum() < min(len(logs) / 3, 10):
        report(
            Kind.FEW_FILTERS,
            f"the best of {len(logs):,} filters holds {shares(logs).max():.0%} of their "
            "likelihood, so the estimate is probably too low, and its error too small. Check the "
            f"data and the params, allow for more noise, or use over {particles:,} particles",
        )


class Likelihood(NamedTuple):
    """That of a traced model. The program of the searches gives it too, with no jitter."""

    work: Work
    filters: Filters
    free: Free | None = None

    def one(self, point: np.ndarray, particles: int, random: Randomness) -> Found:
        if self.free is None:
            return self.filters.run(random.state, particles)
        size = self.free.size
        still = self.free.jitter(point, np.zeros((particles, size)), np.zeros((size, size)))
        return self.filters.run(random.state, particles, still)

    def records(self, points: Any, particles: int, repeats: int, common: bool = False) -> Arrays:
        """Of so many filters at each of the `points`, with the axes [points, repeats].

        If they are `common`, each point gets the same random numbers.
        """
        self.filters.check_room(particles)

        def run(carried: Arrays, random: Randomness) -> tuple[Arrays, Arrays]:
            found = self.one(carried["point"], particles, random)
            return carried, {"log": found.log_likelihood, "merit": merit(found)}

        # Each task is a point, or else a few of its repeats so that all the cores have work.
        parts = 1 if common else math.gcd(repeats, 16)
        first = [{"point": x} for x in points for _ in range(parts)]
        _, found = self.work.run("filtering", run, first, repeats // parts, common)
        return {name: x.reshape(len(points), repeats) for name, x in found.items()}

    def logs(self, points: Any, particles: int, repeats: int, common: bool = False) -> np.ndarray:
        """For comparing points, so a filter that has failed gives -inf."""
        found = self.records(points, particles, repeats, common)["log"]
        return np.where(np.isnan(found), -np.inf, found)

    def variance(self, points: Any, particles: int) -> float:
        return typical_variance(self.logs(points, particles, PILOTS))

    def enough_particles(self, points: Any, particles: int, wanted: float) -> tuple[int, float]:
        """At least so many `particles`, and their variance, which is up to twice that `wanted`."""
        variance = self.variance(points, particles)
        while variance > 2 * wanted and particles < MOST_PARTICLES:
            particles = particles_for(particles, variance / wanted)
            variance = self.variance(points, particles)
        return particles, variance

    def at(self, point: np.ndarray, particles: int, repeats: int | None = None) -> Estimate:
        """An estimate from new filters, with a finding if it is not sound."""
        logs = self.records([point], particles, repeats or _FIRST_REPEATS)["log"][0]
        while repeats is None and len(logs) < _MOST_REPEATS and estimate(logs).stderr > _ERROR:
            logs = np.hstack([logs, self.records([point], particles, len(logs))["log"]])
        self.report_problems(point, particles, logs)
        return estimate(logs)

    def report_problems(self, point: np.ndarray, particles: int, logs: np.ndarray) -> None:
        """For filters at the `point` that have given these `logs`."""
        if np.isfinite(logs.max()):
            return report_if_few_count(logs, particles)
        found = self.one(point, particles, self.work.randomness())
        if found.has_failed or logs.max() == found.log_likelihood == -np.inf:
            return self.filters.report(found, particles)
        what = "a draw failed, or log_likelihood gave NaN or +inf,"
        report(Kind.FAILED_DRAW, f"{what} in {np.isnan(logs).sum()} filters", np.isnan(logs).any())
        report(Kind.IMPOSSIBLE_ROW, where=logs.max() == -np.inf)


def typical_variance(logs: np.ndarray) -> float:
    """That of one filter's log likelihood, as a median over points. The axes are [points, repeats].

    It is 0 if no filter explains the data, since a few more particles would hardly help.
    """
    # A filter that has lost all its particles counts as one that is far too low.
    each = [np.maximum(x, x.max() - 10).var(ddof=1) for x in logs if x.max() > -np.inf]
    return float(np.median(each or [0]))


def particles_for(particles: int, factor: float) -> int:
    """A power of 2 near `factor` times these `particles`, so that runs share compiled programs."""
    wanted = particles * min(max(factor, 1 / 32), 16)
    return min(2 ** round(math.log2(wanted)), MOST_PARTICLES)


def merit(found: Found) -> float:
    """The log likelihood. If that is -inf, it ranks filters by the rows that they explain."""
    is_explained = np.isfinite(terms := found.at_rows.term)
    return float(terms[is_explained].sum(dtype=float) - _UNEXPLAINED * (~is_explained).sum())
