"""`interval`: the profile likelihood of one element, and the values that it does not reject.

From the fit it marches outwards on each side until the profile has fallen past the cutoff. Then it
fills in more points, and smooths them. As in Ionides, Bretó, Park, Smith and King (2017), the
cutoff is raised for the noise that is left. That noise is measured at each end of the interval,
which gives their cutoff for a quadratic profile and also serves any other.
"""

from typing import NamedTuple

import numpy as np

from .._core.findings import Kind, report
from ._likelihood import MOST_PARTICLES, Likelihood, estimate
from ._results import Fit, Profile
from ._search import COOL, HOT, Search, first_swarm
from ._smoothing import Smoother

_ITERATIONS, _REPEATS = 12, 16
_FILLED, _FILLINGS = 8, 2
# A march goes this far past the cutoff. Points that lie far below it are left out of the smoothing.
_PAST, _FAR_PAST = 0.7, 4.0
_MOST_MOVES, _MOST_HALVINGS = 60, 7
# The variance of a filter's log likelihood at which a profile takes more particles.
_NOISY = 0.5


class _Point(NamedTuple):
    # All the elements, of which the others are at their best.
    at: np.ndarray
    value: float
    error: float


class _March:
    """One side of the profile. `sign` is -1 for the lower side."""

    def __init__(self, sign: int, last: _Point, direction: np.ndarray, stride: float) -> None:
        self.sign, self.last, self.direction, self.stride = sign, last, direction, stride
        self.has_crossed = self.has_ended = False
        self.halvings = 0


class _Profiler:
    def __init__(self, likelihood: Likelihood, fit: Fit, place: int, particles: int) -> None:
        self.likelihood, self.place, self.particles = likelihood, place, particles
        self.search = Search.of(likelihood, held=place)
        column, variance = fit.covariance[place], fit.covariance[place, place]
        # How the best values of the others move with this one, and their spread for a given one.
        self.direction, self.deviation = column / variance, variance**0.5
        self.spread = (fit.covariance - np.outer(column, column) / variance) / 3
        self.spread += np.diag(1e-8 * fit.covariance.diagonal())
        self.points: list[_Point] = []

    @property
    def top(self) -> float:
        """The largest value would be too high, since it is the luckiest."""
        return max(x.value - x.error for x in self.points)

    def scored(self, points: np.ndarray) -> list[_Point]:
        found = map(estimate, self.likelihood.logs(points, self.particles, _REPEATS))
        pairs = zip(points, found, strict=True)
        return [_Point(at, x.value, np.fmin(x.stderr, 2.0)) for at, x in pairs]

    def maximised(self, guesses: list[np.ndarray], is_thorough: bool = False) -> list[_Point]:
        """The profile where these `guesses` have the element, by searches that begin at them."""
        points = np.array(guesses).clip(*self.search.free.limits())
        if len(self.search.places):
            first = [first_swarm(x, self.spread) for x in points]
            if is_thorough:
                first = self.search.run(first, self.particles, HOT, 2 * _ITERATIONS).carried
            points = self.search.run(first, self.particles, COOL, _ITERATIONS).points
        return self.scored(points)

    def _move(self, march: _March, new: _Point, cutoff: float) -> None:
        """A sudden fall may only mean that the search has lost a ridge, so it is approached."""
        old, place = march.last, self.place
        if new.value < self.top - cutoff - _PAST:
            is_gradual = old.value < self.top - cutoff / 3 and new.value > old.value - _FAR_PAST
            march.has_crossed = march.has_ended = is_gradual or march.halvings == _MOST_HALVINGS
            march.stride, march.halvings = march.stride / 2, march.halvings + 1
            self.points += [new] if march.has_crossed else []
            return
        self.points.append(new)
        march.last, march.direction = new, (new.at - old.at) / (new.at - old.at)[place]
        if abs(new.value - old.value) < cutoff / 5:
            march.stride, march.halvings = 2 * march.stride, max(march.halvings - 1, 0)

    def march(self, marches: list[_March], cutoff: float) -> None:
        free, place = self.search.free, self.place
        low, high = (x[place] for x in free.limits(0.5))
        for _ in range(_MOST_MOVES):
            guesses = []
            for own in marches:
                at = own.last.at[place]
                own.has_ended |= at >= high if own.sign > 0 else at <= low
                move = np.clip(at + own.sign * own.stride, low - 0.1, high + 0.1) - at
                guesses += [own.last.at + move * own.direction] * (not own.has_ended)
            if not (marches := [x for x in marches if not x.has_ended]):
                return
            found = self.maximised(guesses)
            fallen = [i for i, x in enumerate(found) if x.value < self.top - cutoff / 2]
            if fallen and len(self.search.places):
                again = self.maximised([found[i].at for i in fallen], is_thorough=True)
                for i, new in zip(fallen, again, strict=True):
                    found[i] = new if new.value > found[i].value - 1 else found[i]
            for own, new in zip(marches, found, strict=True):
                self._move(own, new, cutoff)

    def march_both_ways(self, fit: Fit, cutoff: float) -> list[_March]:
        free, place = self.search.free, self.place
        stride = min(self.deviation * (cutoff / 2) ** 0.5, free.unit(free.first)[place])
        # Another maximum that is nearly as high belongs in the interval too.
        others = fit.ends[fit.scores > fit.scores.max() - cutoff - _PAST]
        others = others[abs(others[:, place] - free.first[place]) > stride]
        self.points = self.scored(np.array([free.first, *others]))
        if not np.isfinite(self.top):
            raise ValueError("the fit's params do not explain this model's data, so fit it again")
        self.in_order()
        inside = [x for x in self.points if x.value > self.top - cutoff - _PAST]
        marches = [_March(x, inside[-(x > 0)], self.direction, stride) for x in (-1, 1)]
        self.march(marches, cutoff)
        return marches

    def in_order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.points.sort(key=lambda x: x.at[self.place])
        points, values, errors = map(np.array, zip(*self.points, strict=True))
        return points, values, errors

    def fill(self, cutoff: float) -> None:
        """Add points where the profile changes most, or the gaps are longest."""
        points, values, _ = self.in_order()
        falls = (self.top - values).clip(0, cutoff + _FAR_PAST)
        gaps = np.diff(points[:, self.place])
        lengths = np.hstack([0, np.cumsum(abs(np.diff(falls)) / cutoff + 2 * gaps / gaps.sum())])
        wanted = lengths[-1] * (np.arange(_FILLED) + self.likelihood.work.randomness().uniform(1))
        guesses = np.transpose([np.interp(wanted / _FILLED, lengths, x) for x in points.T])
        self.points += self.maximised(list(guesses))


def _end(smoother: Smoother, march: _March, places: np.ndarray, cutoff: float) -> float:
    """Where the smoothed profile last falls past the cutoff. `places` has all its points."""
    grid = smoother.grid()[:: march.sign]
    weights, peak = smoother.weights(grid), smoother.weights(smoother.peak())
    falls, variances = (peak - weights) @ smoother.y, ((peak - weights) ** 2).sum(1)
    excess = falls - cutoff - variances * smoother.noise / 2
    if (last := np.flatnonzero(excess <= 0)[-1]) + 1 < len(grid):
        return float(np.interp(0, excess[last : last + 2], grid[last : last + 2]))
    # The profile is still high at the last point that was smoothed, but may then drop off a cliff.
    beyond = march.sign * places[march.sign * (places - grid[-1]) > 0]
    return march.sign * (beyond.min() if len(beyond) and march.has_crossed else np.inf)


def profile(
    likelihood: Likelihood, fit: Fit, place: int, level: float, particles: int | None
) -> Profile:
    from scipy.special import ndtri

    cutoff, count = ndtri((1 + level) / 2) ** 2 / 2, particles or int(fit.particles)
    own = _Profiler(likelihood, fit, place, count)
    free, marches = own.search.free, own.march_both_ways(fit, cutoff)
    # Searches avoid the points where filters are noisy, which would make the interval too short.
    if particles is None and count < MOST_PARTICLES:
        noise = max(likelihood.variance([x.last.at], count) for x in marches)
        if noise > _NOISY:
            own = _Profiler(likelihood, fit, place, count := min(4 * count, MOST_PARTICLES))
            marches = own.march_both_ways(fit, cutoff)
    for _ in range(_FILLINGS):
        own.fill(cutoff)
    for attempt in range(4):
        points, values, errors = own.in_order()
        is_used, places = values > own.top - cutoff - _FAR_PAST, points[:, place]
        smoother = Smoother.of(places[is_used], values[is_used], errors[is_used])
        ends = np.array([_end(smoother, x, places, cutoff) for x in marches])
        # Noise may have ended a march before the smoothed profile has crossed.
        short = [x for x, end in zip(marches, ends, strict=True) if x.has_crossed and np.isinf(end)]
        if not short or attempt == 3:
            break
        for march in short:
            march.last, march.stride = own.points[-(march.sign > 0)], 2 * march.stride
            march.has_crossed = march.has_ended = False
        own.march(short, cutoff + 1 + attempt)

    def in_units(x: np.ndarray) -> np.ndarray:
        return free.values(np.where(np.arange(free.size) == place, x[:, None], free.first))[
            :, place
        ]

    grid, peak = smoother.grid(), smoother.peak()
    height = (smoother.weights(peak) @ smoother.y).item()
    gain = height - fit.log_likelihood.value
    report(
        Kind.NOT_CONVERGED,
        f"the profile is {gain:.1f} above the fit's log likelihood at {free.labels[place]} = "
        f"{in_units(peak).item():.4g}, so the fit was not at the maximum. Fit again from there",
        gain > 1 + 3 * np.hypot(fit.log_likelihood.stderr, smoother.noise**0.5),
    )
    bounds = free.low[place], free.high[place]
    low, high = np.where(np.isinf(ends), bounds, in_units(np.nan_to_num(ends, posinf=0, neginf=0)))
    return Profile(
        low=float(low),
        high=float(high),
        estimate=float(free.guess[place]),
        level=level,
        bounds=bounds,
        values=in_units(places),
        log_likelihood=values,
        stderr=errors,
        curve=(in_units(grid), smoother.weights(grid) @ smoother.y),
        cutoff=height - cutoff,
        particles=count,
        problems=None,
        name=free.labels[place],
    )
