"""The studies as a Numba user writes them: plain loops, with NumPy's generator."""

import numba
import numpy as np


@numba.njit
def epidemic(rng, contacts, replicas, people, first_cases, mixing, season, recovery):
    ages, daily = len(people), np.zeros((len(contacts), replicas, len(season)))
    pressure = np.zeros(ages)
    for row, contact in enumerate(contacts):
        for replica in range(replicas):
            susceptible, infected = people - first_cases, np.full(ages, first_cases)
            for day, factor in enumerate(season):
                pressure[:] = 0
                for age in range(ages):
                    for other in range(ages):
                        pressure[age] += contact * factor * mixing[age, other] * infected[other]
                for age in range(ages):
                    cases = rng.binomial(susceptible[age], -np.expm1(-pressure[age]))
                    infected[age] += cases - rng.binomial(infected[age], recovery)
                    susceptible[age] -= cases
                    daily[row, replica, day] += cases
    return daily.sum(1) / replicas


@numba.njit
def gene_expression(rng, replicas, k, times):
    seen = np.zeros((replicas, len(times), 2))
    for replica in range(replicas):
        time, transcripts, proteins, due = 0.0, 0, 0, 0
        while due < len(times):
            first_two = k[0] + k[1] * transcripts
            first_three = first_two + k[2] * transcripts
            total = first_three + k[3] * proteins
            time += rng.standard_exponential() / total
            while due < len(times) and times[due] < time:
                seen[replica, due, 0], seen[replica, due, 1] = transcripts, proteins
                due += 1
            pick = total * rng.random()
            if pick < first_two:
                transcripts += 1 if pick < k[0] else -1
            else:
                proteins += 1 if pick < first_three else -1
    return seen.sum(0) / replicas


@numba.njit(fastmath=True)
def gillespie(rng, paths, duration, constants, pairs, changes, first):
    sums, total = np.empty(len(constants)), np.zeros(len(first))
    for _ in range(paths):
        counts, time = np.hstack((first.astype(np.float64), np.ones(1))), 0.0
        while time <= duration:
            rate = 0.0
            for i in range(len(constants)):
                rate += constants[i] * counts[pairs[i, 0]] * counts[pairs[i, 1]]
                sums[i] = rate
            time += rng.standard_exponential() / rate
            target, reaction = rng.random() * rate, 0
            while reaction < len(sums) - 1 and sums[reaction] <= target:
                reaction += 1
            for i in range(len(first)):
                counts[i] += changes[reaction, i]
        total += counts[:-1]
    return total / paths
