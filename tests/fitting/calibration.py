"""Whether intervals cover and posteriors are calibrated, over many simulated sets of data.

`python -m tests.fitting.calibration intervals 200` and `... posteriors 200` print the figures.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import jaxsim as js
from tests.fitting import exact

NARROW = {"a": (-2, 2), "b": (-0.8, 0.8)}


def intervals(seeds, **options):
    """For each set of data: whether the interval covers the true drift, whether the exact profile's
    does, and how far that profile has fallen at our two ends."""
    found = []
    for seed in seeds:
        data = exact.data_of(exact.params(), seed)
        model, top = exact.model(data), exact.highest(data)
        with warnings.catch_warnings(action="ignore", category=js.JaxsimWarning):
            state, fit = model.fit(js.seed(seed), exact.params(0.0, 0.0), exact.BOUNDS, **options)
            own = model.interval(state, fit, "a")[1]
        truth, *falls = (top - exact.highest(data, a=x) for x in (1.0, own.low, own.high))
        falls = np.where(np.isin([own.low, own.high], exact.BOUNDS["a"]), np.nan, falls)
        found.append([own.low <= 1 <= own.high, truth <= stats.chi2.ppf(0.95, 1) / 2, *falls])
    return np.array(found)


def ranks(seeds, **options):
    """The share of each posterior that lies below the truth, which was drawn from the prior.

    These are uniform if the posterior is exact.
    """
    found = []
    for seed in seeds:
        rng = np.random.default_rng([1, seed])
        truth = {name: rng.uniform(*bounds) for name, bounds in NARROW.items()}
        model = exact.model(exact.data_of(exact.params(**truth), seed))
        with warnings.catch_warnings(action="ignore", category=js.JaxsimWarning):
            own = model.posterior(js.seed(seed), exact.params(0.0, 0.0), NARROW, **options)[1]
        found.append([(own.draws[name] < x).mean() for name, x in truth.items()])
    return np.array(found)


if __name__ == "__main__":
    seeds = range(int(sys.argv[2]))
    if sys.argv[1] == "intervals":
        found = intervals(seeds)
        print("Coverage, ours and the exact profile's:", found[:, :2].mean(0))
        print("The exact fall at our ends:", np.nanquantile(found[:, 2:], [0, 0.05, 0.5, 0.95, 1]))
    else:
        found = ranks(seeds)
        print("P of uniform ranks:", [stats.kstest(x, "uniform").pvalue for x in found.T])
        print("Coverage of the central 90%:", (abs(found - 0.5) < 0.45).mean(0))
