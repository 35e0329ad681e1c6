"""The stepped models as a Numba user writes them: one loop, with NumPy's functions."""

import numba
import numpy as np


@numba.njit
def birth_death(replicas):
    events = np.zeros(replicas)
    for replica in range(replicas):
        size, count = 5, 0
        while size > 0:
            size += 1 if np.random.random() < 0.48 else -1
            count += 1
        events[replica] = count
    return events.mean()


@numba.njit
def reaction(replicas):
    times = np.zeros(replicas)
    for replica in range(replicas):
        free, time = 40, 0.0
        while free > 9:
            binding, parting = 0.01 * free * free, 0.1 * (40 - free)
            time += np.random.exponential(1 / (binding + parting))
            free += -1 if np.random.random() * (binding + parting) < binding else 1
        times[replica] = time
    return times.mean()


@numba.njit
def ruin(replicas):
    ends = np.zeros(replicas)
    for replica in range(replicas):
        purse = 10
        while 0 < purse < 50:
            purse += 1 if np.random.random() < 0.5 else -1
        ends[replica] = purse
    return ends.mean()


@numba.njit
def epidemic(replicas):
    spared = np.zeros(replicas)
    for replica in range(replicas):
        susceptible, infected = 9990, 10
        for _ in range(150):
            cases = np.random.binomial(susceptible, -np.expm1(-0.3 * infected / 10_000))
            infected += cases - np.random.binomial(infected, 0.1)
            susceptible -= cases
        spared[replica] = susceptible
    return spared.mean()


@numba.njit
def option(replicas):
    totals = np.zeros(replicas)
    for replica in range(replicas):
        log_price = total = 0.0
        for _ in range(252):
            log_price += np.random.normal(0.03 / 252, 0.2 / 252**0.5)
            total += np.exp(log_price)
        totals[replica] = total
    return totals.mean()


@numba.njit
def particle_filter(particles, observations, decay, noise):
    size, means = len(particles), np.zeros(len(observations))
    for time, y in enumerate(observations):
        moved = decay * particles + np.random.standard_normal(size)
        logits = -(((y - moved) / noise) ** 2) / 2
        sums = np.cumsum(np.exp(logits - logits.max()))
        particles, source, u = np.empty(size), 0, np.random.random()
        for slot in range(size):
            while source < size - 1 and sums[source] < (slot + u) * (sums[-1] / size):
                source += 1
            particles[slot] = moved[source]
        means[time] = particles.mean()
    return means
