"""Rare events beside OpenTURNS's subset sampling, which is repeated until its error is ours."""

import math

import numpy as np
from timing import OURS, Row

import jaxsim as js

try:
    import openturns as ot
except ImportError:
    ot = None

# Its own coefficient of variation is too small, so its work is scaled by the spread of its repeats.
SAMPLES, REPEATS = 10_000, 40


def subset_sampling(marginal, count, sign, level):
    """One estimate of the chance that `sign` times a sum of independent draws reaches `level`."""
    function = ot.LinearFunction([0.0] * count, [0.0], ot.Matrix([[float(sign)] * count]))
    inputs = ot.RandomVector(ot.JointDistribution([marginal] * count))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.Greater(), level)
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(SAMPLES)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def rows(n):
    def row(name, sampler, marginal, count, sign, level):
        def total(state):
            return sign * sampler(state, shape=count)[1].sum()

        def ours():
            return js.exceedance_probability(js.seed(0), total, level)[1]

        def contenders():
            found = {OURS: lambda: ours().value}
            if ot:
                given, result = (getattr(ot, marginal)(), count, sign, level), ours()
                estimates = [subset_sampling(*given) for _ in range(REPEATS)]
                error = np.std(estimates, ddof=1) / np.mean(estimates)
                runs = math.ceil((error * result.value / result.stderr) ** 2)
                found["OpenTURNS"] = lambda: np.mean([subset_sampling(*given) for _ in range(runs)])
            return found

        return Row(f"{name}, a rare probability", 1, contenders)

    return [
        row("20 exponentials", js.exponential, "Exponential", 20, -1, -8.951),
        row("10 normals", js.normal, "Normal", 10, 1, 5 * 10**0.5),
    ]
