"""`paths`: draws of the hidden path, by tracing the ancestors of the last particles.

The particles of one filter have few ancestors at the early rows, so each filter gives only about as
many paths as it has of those. Filters are chosen by their likelihoods, which removes the bias of a
finite number of particles.
"""

import math
from typing import Any

import numpy as np

from ..batch import Found
from ._checkpoint import Arrays
from ._likelihood import FIRST_PARTICLES, Likelihood, report_if_few_count, shares
from ._work import Randomness

_PILOTS, _FEWEST_FILTERS, _MOST_FILTERS = 8, 16, 2048
# The variance of the log likelihood at which most filters still have a good part of the weight.
_VARIANCE = 0.25
# A filter offers so many times its fair number of paths, in case it has a high likelihood.
_SPARE = 3


def _ancestors(parents: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The place at each row of the ancestors of these `last` particles, as [rows, particles]."""
    found = np.empty((len(parents), len(last)), np.int32)
    for row in reversed(range(len(parents))):
        found[row] = last = parents[row, last]
    return found


def paths(likelihood: Likelihood, count: int, particles: int | None) -> Any:
    work, filters, nowhere = likelihood.work, likelihood.filters, np.zeros(0)

    def traced(size: int, number: int, paths: int) -> Arrays:
        """So many `paths` from each of a `number` of filters of this `size`."""

        def run(carried: Arrays, random: Randomness) -> tuple[Arrays, Arrays]:
            found: Found = likelihood.one(nowhere, size, random)
            seen, parents = found.history
            places = _ancestors(parents, np.argsort(random.uniform(size))[: paths or size])
            if not paths:
                sizes = np.bincount(places[0]) / size
                return carried, {"ancestors": 1 / (sizes**2).sum()}
            rows = np.arange(len(parents))
            leaves = {str(i): x[rows, places.T] for i, x in enumerate(seen)}
            return carried, {"log": found.log_likelihood, **leaves}

        _, records = work.run("tracing paths", run, [{}] * _PILOTS, number // _PILOTS)
        return {name: x.reshape(number, *x.shape[2:]) for name, x in records.items()}

    size = particles or likelihood.enough_particles([nowhere], FIRST_PARTICLES, _VARIANCE)[0]
    ancestors = np.median(traced(size, _PILOTS, 0)["ancestors"])
    number = np.clip(2 * count / max(ancestors / 2, 1), _FEWEST_FILTERS, _MOST_FILTERS)
    number = _PILOTS * math.ceil(number / _PILOTS)
    each = min(_SPARE * math.ceil(count / number), size)
    filters.check_room_for_paths(count + number * each)
    records = traced(size, number, each)
    if not np.isfinite((logs := records.pop("log")).max()):
        likelihood.report_problems(nowhere, size, logs)
        raise ValueError("the model fails or cannot explain the data, so there is no path to draw")
    report_if_few_count(logs, size)
    random = work.randomness()
    points = (np.arange(count) + random.uniform(1)) / count
    chosen = shares(logs).cumsum().searchsorted(points).clip(max=number - 1)
    turns = (np.arange(count) - chosen.searchsorted(chosen)) % each
    order = np.argsort(random.uniform(count))
    return filters.as_observed([x[chosen[order], turns[order]] for x in records.values()])
