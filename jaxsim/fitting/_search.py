"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King, 2015) that tunes itself.

A search has a swarm of points, one for each particle, and a *spread*, which is a covariance. In an
iteration the swarm takes a random walk whose covariance adds up to `heat` times the spread, while
the filter resamples it. The spread then follows the swarm's second moment about its old centre.

So the spread grows along a slope or a ridge. Near a maximum it settles at heat / (1 + heat) times
the inverse of the information, whatever the units and correlations of the parameters.
"""

import functools
from typing import NamedTuple

import numpy as np

from ._checkpoint import Arrays
from ._free import Free
from ._likelihood import POSSIBLE, Likelihood, merit
from ._work import Randomness

HOT, COOL = 1.0, 0.3
_CANDIDATES, _MOST_SCREENINGS = 8, 4
_ROUND, _MOST_ROUNDS = 10, 15
# A search has settled if a round adds less than this to its log likelihood, beyond the noise.
_GAIN = 0.5
# An element that is this far from its guess is tried at these shares of the way back.
_FAR = 4.0
_BACK = np.array([0, 0.25, 0.5, 0.65, 0.8, 0.9])


class Ends(NamedTuple):
    """Where some searches have ended. Each array has them on its first axis."""

    points: np.ndarray
    # Estimates of the inverse of the information.
    covariances: np.ndarray
    # What the searches carry, and their records of each iteration.
    carried: list[Arrays]
    records: Arrays


def root(covariance: np.ndarray) -> np.ndarray:
    """Cholesky's factor. Rounding must not make it fail where the elements are nearly collinear."""
    return np.linalg.cholesky(covariance + 1e-10 * np.diag(covariance.diagonal()))


def first_swarm(point: np.ndarray, spread: np.ndarray) -> Arrays:
    """What a search carries at first. Its swarm is filled out when the first iteration begins."""
    return {"centre": point, "spread": spread, "offsets": np.zeros((1, len(point)), np.float32)}


class Search(NamedTuple):
    """It moves the elements at these `places`, and leaves the others where they are."""

    likelihood: Likelihood
    free: Free
    # Those that only `start` reads come first, and there are `initial` of them.
    places: np.ndarray
    initial: int

    @classmethod
    def of(cls, likelihood: Likelihood, held: int | None = None) -> "Search":
        free, (_, step, *_, score, reset) = likelihood.free, likelihood.filters.programs
        assert free is not None
        walks = free.for_each_element(likelihood.filters.read_by(step, score, reset))
        places = np.array([i for i in np.argsort(walks, kind="stable") if i != held], int)
        return cls(likelihood, free, places, int((~walks[places]).sum()))

    def _bounded(self, spread: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Where the data say nothing, the spread would grow without end."""
        deviations, unit = np.sqrt(spread.diagonal()), self.free.unit(centre)[self.places]
        factors = deviations.clip(1e-9 * unit, unit) / deviations
        return spread * np.outer(factors, factors)

    def _iterate(
        self, particles: int, heat: float, old: Arrays, random: Randomness
    ) -> tuple[Arrays, Arrays]:
        free, filters, places = self.free, self.likelihood.filters, self.places
        block, size = np.ix_(places, places), len(places)
        own = root(old["spread"][block])
        swarm = old["offsets"][np.arange(particles) % len(old["offsets"])][:, places]
        # Resampling has narrowed the swarm, so the move before `start` makes up what is missing.
        whitened = np.linalg.solve(own, swarm.T)
        variances, axes = np.linalg.eigh(whitened @ whitened.T / particles)
        missing = own @ axes * np.sqrt((1 - variances).clip(0))
        at_start = np.hstack([missing, heat**0.5 * own[:, : self.initial]])
        offsets, walk = np.zeros((particles, free.size)), np.zeros((free.size, free.size))
        offsets[:, places] = swarm + random.normal(particles, at_start.shape[1]) @ at_start.T
        rows = len(filters.rows.segment)
        walk[block] = own * (np.arange(size) >= self.initial) * (heat / rows) ** 0.5

        found = filters.run(random.state, particles, free.jitter(old["centre"], offsets, walk))
        offsets, spread = found.offsets.astype(float), old["spread"].copy()
        centre = (old["centre"] + offsets.mean(0)).clip(*free.limits())
        # One swarm may descend from a single particle, so it says little of a large covariance.
        rate, moment = min(0.4, 2 / (size + 1)), offsets.T @ offsets / particles
        new = (1 - rate) * spread[block] + rate * moment[block]
        # While the filter loses the data, long moves leave the spread a line that may point the
        # wrong way. So its correlations fade.
        lost = np.mean(found.at_rows.effective_size < 1 + particles / 200) ** 2 / 2
        spread[block] = self._bounded((1 - lost) * new + lost * np.diag(new.diagonal()), centre)
        offsets = (offsets - offsets.mean(0)).astype(np.float32)
        record = {"centre": centre, "spread": spread, "merit": merit(found)}
        return {"centre": centre, "spread": spread, "offsets": offsets}, record

    def run(self, first: list[Arrays], particles: int, heat: float, iterations: int) -> Ends:
        """The ends are means over the later iterations, which have less noise than the last."""
        self.likelihood.filters.check_room(particles)
        places = np.arange(particles)
        first = [x | {"offsets": x["offsets"][places % len(x["offsets"])]} for x in first]
        carried, records = self.likelihood.work.run(
            "searching", functools.partial(self._iterate, particles, heat), first, iterations
        )
        points, spreads = (
            records[x][:, 2 * iterations // 5 :].mean(1) for x in ("centre", "spread")
        )
        return Ends(points, spreads * (1 + heat) / heat, carried, records)

    def _candidates(self, count: int, width: float) -> np.ndarray:
        """Points at various distances from the guess. Some lie anywhere within their bounds."""
        free, random = self.free, self.likelihood.work.randomness()
        near = free.unit(free.first, free.guess == 0)
        units = np.where(random.uniform(count, 1) < 0.5, near, free.unit(free.first))
        sizes = width * 2 ** (2 * random.uniform(count, 1) - 1)
        found = free.first + sizes * units * random.normal(count, free.size)
        is_anywhere = (random.uniform(count, 1) < 1 / 3) & np.isfinite(free.high - free.low)
        u = random.uniform(count, free.size)
        return np.where(is_anywhere, np.log(u / (1 - u)), found).clip(*free.limits())

    def dispersed(self, starts: int, particles: int) -> list[Arrays]:
        """Each start is the best of a few candidates of its own. The first's include the guess.

        The candidates lie further out for as long as most starts cannot explain the data.
        """
        free, points, merits = self.free, [], []
        for number in range(_MOST_SCREENINGS):
            new = self._candidates(starts * _CANDIDATES, 2.0**number)
            new[0] = free.first
            points.append(new.reshape(starts, _CANDIDATES, -1))
            found = self.likelihood.records(new, particles, 1)
            merits.append(
                np.where(np.isnan(found["log"]), -1e30, found["merit"]).reshape(starts, -1)
            )
            if np.median(np.hstack(merits).max(1)) > POSSIBLE:
                break
        best = np.hstack(points)[np.arange(starts), np.hstack(merits).argmax(1)]
        return [first_swarm(x, free.first_spread(x)) for x in best]

    def _off_plateaus(self, carried: list[Arrays], particles: int) -> list[Arrays]:
        """Bring an element that has run far towards a bound as far back as costs nothing.

        Near a bound the likelihood is flat on the unbounded scale. A search that has gone there
        while the other elements were still wrong would never find its way back.
        """
        free, centres = self.free, np.array([x["centre"] for x in carried])
        is_far = free.is_bounded & (abs(centres - free.first) > _FAR)
        turns = is_far * self.likelihood.work.randomness().uniform(*centres.shape)
        ways = np.where(is_far & (turns == turns.max(1, keepdims=True)), centres - free.first, 0)
        if not len(tried := np.flatnonzero(ways.any(1))):
            return carried
        points = centres[tried, None] - _BACK[:, None] * ways[tried, None]
        merits = self.likelihood.records(points.reshape(-1, free.size), particles, 1, True)["merit"]
        best = (merits.reshape(len(tried), -1) + _BACK).argmax(1)
        centres[tried] = points[np.arange(len(tried)), best]
        return [x | {"centre": centre} for x, centre in zip(carried, centres, strict=True)]

    def until_settled(self, first: list[Arrays], particles: int) -> list[Ends]:
        """Hot rounds, until the best search and most of the others have stopped climbing."""
        rounds = [self.run(first, particles, HOT, _ROUND)]
        while len(rounds) < _MOST_ROUNDS:
            carried = self._off_plateaus(rounds[-1].carried, particles)
            rounds.append(self.run(carried, particles, HOT, _ROUND))
            old, new = (x.records["merit"] for x in rounds[-2:])
            level = np.median(new, 1)
            noise = np.median(abs(np.diff(new[level.argmax()])))
            has_settled = (level - np.median(old, 1) < _GAIN + noise / 2) & (level > POSSIBLE)
            if has_settled[level.argmax()] and has_settled.mean() > 0.7:
                break
        return rounds
