"""`fit`: the maximum of the likelihood, and whether independent searches agree on it."""

from typing import Any

import numpy as np

from .._core.findings import Kind, report
from ._free import Free
from ._likelihood import FIRST_PARTICLES, POSSIBLE, Likelihood, estimate, log_mean
from ._results import Fit
from ._search import COOL, HOT, Ends, Search

_COOL_ITERATIONS, _REPEATS = 20, 16
# Searches that end within so much of the best log likelihood, beyond the noise, are as good.
_AS_GOOD = 1.0
# An element is tried at its bounds if its deviation on the unbounded scale is at least this.
_LOOSE = 0.5


def are_together(free: Free, ends: Ends, centre: Any, compared: Any) -> np.ndarray:
    """Which searches have ended where search number `centre` has, in the `compared` elements."""
    gaps = (ends.points - ends.points[centre])[:, compared]
    covariances = (ends.covariances + ends.covariances[centre])[:, compared][:, :, compared] / 2
    distances = (gaps * np.linalg.solve(covariances, gaps[..., None])[..., 0]).sum(1)
    # Along a ridge the covariance has no limit, so it cannot be the only measure.
    is_near = (abs(gaps) <= free.unit(ends.points[centre])[compared]).all(1)
    return is_near & (distances <= 4 + compared.sum())


def _as_good_at_bounds(search: Search, ends: Ends, best: int, particles: int) -> np.ndarray:
    """For each element and each side, whether moving it alone to that bound loses nothing."""
    free, point = search.free, ends.points[best]
    is_loose = ends.covariances[best].diagonal() > (_LOOSE * free.unit(point)) ** 2
    found, elements = np.zeros((free.size, 2), bool), np.flatnonzero(is_loose)
    if not len(elements):
        return found
    edges = np.minimum(free.limits(0.5)[0], point), np.maximum(free.limits(0.5)[1], point)
    moved = [np.where(np.arange(free.size) == i, x, point) for i in elements for x in edges]
    here, *there = search.likelihood.logs([point, *moved], particles, 2 * _REPEATS, common=True)
    with np.errstate(invalid="ignore"):
        losses = here - np.array(there)
        errors = losses.std(1) / np.sqrt(losses.shape[1])
        loss = log_mean(here) - log_mean(np.array(there))
        found[elements] = (loss < 0.05 + np.minimum(2.5 * errors, 0.5)).reshape(-1, 2)
    return found


def _report_bounds(free: Free, at_bounds: np.ndarray) -> None:
    for i in np.flatnonzero(at_bounds.sum(1) == 1):
        bound = (free.low if at_bounds[i, 0] else free.high)[i]
        report(
            Kind.AT_BOUND,
            f"the maximum is at the bound {bound:g} of {free.labels[i]}, or too near to tell. "
            "Widen the bounds if the model allows it, or fix that parameter there",
        )


def _disagreement(
    free: Free, ends: Ends, best: int, is_good: np.ndarray, is_near: np.ndarray, is_flat: Any
) -> str | None:
    if is_flat.any():
        names = ", ".join(np.array(free.labels)[is_flat])
        return f"the likelihood does not depend on {names} here. Fix that, or give more data"
    if len(rivals := np.flatnonzero(is_good & ~is_near)):
        points = ends.points[[best, rivals[0]]]
        i = (abs(points[0] - points[1]) / free.unit(points[0])).argmax()
        own, other = free.values(points)[:, i]
        return (
            f"{free.labels[i]} = {own:.4g} and {other:.4g} explain the data equally well, so the "
            "likelihood has a ridge or several maxima. Fix a parameter, or narrow the bounds"
        )
    if 2 * (count := (is_good & is_near).sum()) <= len(is_good):
        return (
            f"only {count} of {len(is_good)} reached the best likelihood, so there may be a better "
            "one. Fit again from these params, or with more starts, iterations or particles"
        )
    return None


def maximum(
    likelihood: Likelihood, starts: int, particles: int | None, iterations: int | None
) -> Fit:
    search, count = Search.of(likelihood), particles or FIRST_PARTICLES
    free, first = search.free, search.dispersed(starts, count)
    if iterations is None:
        rounds = search.until_settled(first, count)
    else:
        rounds = [search.run(first, count, HOT, iterations // 2)]
    if particles is None:
        leader = np.median(rounds[-1].records["merit"], 1).argmax()
        count, _ = likelihood.enough_particles([rounds[-1].points[leader]], count, 1.0)
    left = _COOL_ITERATIONS if iterations is None else iterations - iterations // 2
    ends = search.run(rounds[-1].carried, count, COOL, left)

    # The jittered filters estimate the likelihood of another model, so plain ones choose the best.
    logs = likelihood.logs(ends.points, count, _REPEATS)
    scores = log_mean(logs)
    best, errors = scores.argmax(), np.array([estimate(x).stderr for x in logs])
    is_good = scores >= scores[best] - _AS_GOOD - np.fmin(2 * np.hypot(errors, errors[best]), 3)
    at_bounds = _as_good_at_bounds(search, ends, best, count)
    is_near = are_together(free, ends, best, ~at_bounds.any(1))
    point, agrees = ends.points[best], is_good & is_near & np.isfinite(scores)
    if agrees.sum() > 1:  # their mean has less noise than any one of them, unless a ridge curves
        both = np.array([ends.points[agrees].mean(0), point])
        of_mean, of_best = map(estimate, likelihood.logs(both, count, _REPEATS))
        point = both[int(of_mean.value < of_best.value - np.hypot(of_mean.stderr, of_best.stderr))]

    # The winner's own score was chosen for being high, so it is scored afresh.
    found = likelihood.at(point, count)
    problem = _disagreement(free, ends, best, is_good, is_near, at_bounds.all(1))
    if not np.isfinite(found.value):
        problem = "none has found params that explain the data. Try another guess or other bounds"
    report(Kind.NOT_CONVERGED, f"the fit's starts do not agree: {problem}", problem is not None)
    _report_bounds(free, at_bounds)
    centres, merits = (
        np.hstack([x.records[y] for x in (*rounds, ends)]) for y in ("centre", "merit")
    )
    return Fit(
        params=free.params_at(point),
        log_likelihood=found,
        converged=problem is None,
        trace=free.by_name(free.values(centres)),
        trace_log_likelihood=np.where(merits > POSSIBLE, merits, -np.inf),
        scores=scores,
        agreeing=int(agrees.sum()),
        particles=count,
        free=free.bounds,
        ends=ends.points,
        covariance=ends.covariances[agrees].mean(0) if agrees.any() else ends.covariances[best],
        order=tuple(free.shapes),
        problems=None,
    )
