"""The everyday models as a Numba user writes them: plain loops, with NumPy's generator."""

import numba
import numpy as np

loop = numba.njit(fastmath=True)


@loop
def insurance(rng, years, claims):
    losses = np.zeros(years)
    for year in range(years):
        for _ in range(rng.poisson(claims)):
            losses[year] += rng.lognormal(0.0, 1.5)
    return losses


@loop
def ising(rng, sweeps, beta):
    """It draws only for a flip that costs energy, and looks up the chance in a table."""
    side, chance, magnetisation = 64, np.exp(-2 * beta * np.arange(5)), np.empty(sweeps)
    spins = np.ones((side, side), np.int8)
    for sweep in range(sweeps):
        for colour in range(2):
            for i in range(side):
                for j in range((i + colour) % 2, side, 2):
                    field = spins[i - 1, j] + spins[(i + 1) % side, j]
                    field += spins[i, j - 1] + spins[i, (j + 1) % side]
                    if spins[i, j] * field <= 0 or rng.random() < chance[spins[i, j] * field]:
                        spins[i, j] *= -1
        magnetisation[sweep] = abs(spins.sum()) / side**2
    return magnetisation


@loop
def rare_event(rng, replicas, level):
    ratios, rate = np.zeros(replicas), 20 / level
    for replica in range(replicas):
        total = 0.0
        for _ in range(20):
            total += rng.standard_exponential() / rate
        if total > level:
            ratios[replica] = np.exp((rate - 1) * total - 20 * np.log(rate))
    return ratios.mean(), ratios.var()


@numba.njit
def queue(rng, replicas, customers, load):
    total = 0.0
    for _ in range(replicas):
        wait = 0.0
        for _ in range(customers):
            wait = max(wait + rng.standard_exponential() - rng.standard_exponential() / load, 0.0)
            total += wait
    return total / replicas


@loop
def slope(rng, resamples, data):
    slopes, x, y = np.empty(resamples), np.empty(len(data)), np.empty(len(data))
    for resample in range(resamples):
        for i, row in enumerate(rng.integers(0, len(data), len(data))):
            x[i], y[i] = data[row, 0], data[row, 1]
        x -= x.mean()
        slopes[resample] = (x * y).sum() / (x * x).sum()
    return slopes.var()


@loop
def median(rng, resamples, data):
    medians, y = np.empty(resamples), data[:, 1].copy()
    for resample in range(resamples):
        medians[resample] = np.median(y[rng.integers(0, len(y), len(y))])
    return medians.var()


@loop
def heston(rng, paths, first_price):
    payoffs = 0.0
    for _ in range(paths):
        price, variance, total = first_price, 0.04, 0.0
        for _ in range(100):
            z, other, positive = rng.standard_normal(), rng.standard_normal(), max(variance, 0.0)
            deviation = np.sqrt(positive / 100)
            price *= np.exp((0.03 - positive / 2) / 100 + deviation * z)
            variance += 2 * (0.04 - positive) / 100 + 0.3 * deviation * (0.6 * other - 0.8 * z)
            total += price
        payoffs += max(total / 100 - 100, 0.0)
    return payoffs / paths


@loop
def inventory(rng, replicas, rules):
    costs, stock = np.zeros(2), np.zeros(2)
    for _ in range(replicas):
        stock[:] = rules[:, 1]
        for _ in range(120):
            demand = rng.poisson(10.0)
            for k in range(2):
                orders = stock[k] < rules[k, 0]
                stock[k] = (rules[k, 1] if orders else stock[k]) - demand
                costs[k] += 32 * orders + max(stock[k], -5 * stock[k])
    return (costs[0] - costs[1]) / replicas


@loop
def reed_frost(rng, replicas, r0):
    escaped = 0
    for _ in range(replicas):
        susceptible, cases = 990, 10
        while cases:
            cases = rng.binomial(susceptible, -np.expm1(-r0 * cases / 1000))
            susceptible -= cases
        escaped += susceptible
    return escaped / replicas
