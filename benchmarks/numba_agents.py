"""One replica of each model in `agents.py`, as a user would write it for Numba."""

import math

import numba
import numpy as np

loop = numba.njit(fastmath=True)


def mean(name, rng, n, replicas):
    from agents import neighbours

    return _mean(globals()[name], rng, neighbours(n) if name == "contacts" else n, replicas)


@loop
def _mean(one, rng, given, replicas):
    total = 0.0
    for _ in range(replicas):
        total += one(rng, given)
    return total / replicas


@loop
def voter(rng, n):
    votes, count = (np.arange(n) < n // 10).astype(np.int32), n // 10
    while 0 < count < n:
        a, b = int(rng.random() * n), int(rng.random() * n)
        count += votes[b] - votes[a]
        votes[a] = votes[b]
    return count / n


@loop
def line(rng, n):
    ring, head, tail, time, waited = np.zeros(n), 0, 0, 0.0, 0.0
    while head < 5000:
        time += rng.standard_exponential() / 1.9
        if rng.random() < 0.9 / 1.9:
            ring[tail % n] = time
            tail += 1
        elif head < tail:
            waited += time - ring[head % n]
            head += 1
    return waited / 5000


@loop
def trade(rng, n):
    wealth = np.full(n, 2)
    for _ in range(20_000):
        a, b = int(rng.random() * n), int(rng.random() * n)
        if wealth[a] > 0:
            wealth[a] -= 1
            wealth[b] += 1
    return (wealth == 0).mean()


@loop
def wealth(rng, n):
    wealth, gifts = np.full(n, 10), np.zeros(n, np.int64)
    for _ in range(2000):
        gifts[:] = 0
        for i in range(n):
            if wealth[i] > 0:
                wealth[i] -= 1
                gifts[int(rng.random() * n)] += 1
        wealth += gifts
    return (wealth == 0).mean()


@loop
def contacts(rng, neighbours):
    x, risk = (np.arange(len(neighbours)) < 50).astype(np.int8), 1 - 0.95 ** np.arange(9)
    for _ in range(60):
        new = x.copy()
        for i in range(len(x)):
            if x[i] == 0:
                ill = 0
                for j in range(8):
                    ill += x[neighbours[i, j]] == 1
                if ill and rng.random() < risk[ill]:
                    new[i] = 1
            elif x[i] == 1 and rng.random() < 0.15:
                new[i] = 2
        x = new
    return (x > 0).mean()


@loop
def glauber(rng, n):
    side = int(math.sqrt(n))
    spins = np.ones((side, side), np.int32)
    for _ in range(100_000):
        i, j = int(rng.random() * side), int(rng.random() * side)
        field = spins[i - 1, j] + spins[(i + 1) % side, j] + spins[i, j - 1]
        field += spins[i, (j + 1) % side]
        spins[i, j] = 1 if rng.random() < 1 / (1 + math.exp(-0.8 * field)) else -1
    return spins.mean()


@loop
def schelling(rng, n):
    side, swaps = int(math.sqrt(n)), 0
    town = (np.arange(side**2) % 3 % 2).reshape(side, side)
    for _ in range(100_000):
        i, j = int(rng.random() * side), int(rng.random() * side)
        own, alike = town[i, j], 0
        for a, b in (i - 1, j), ((i + 1) % side, j), (i, j - 1), (i, (j + 1) % side):
            alike += town[a, b] == own
        if alike < 2:
            a, b = int(rng.random() * side), int(rng.random() * side)
            town[i, j], town[a, b] = town[a, b], own
            swaps += 1
    return swaps / 100_000


@loop
def moran(rng, n):
    traits = np.zeros(n)
    for _ in range(100_000):
        parent, victim = int(rng.random() * n), int(rng.random() * n)
        if rng.random() < 0.5 + 0.4 * math.tanh(traits[parent] - traits[victim]):
            traits[victim] = traits[parent] + 0.01 * rng.standard_normal()
    return traits.mean()


@loop
def attachment(rng, n):
    ends, degrees = np.zeros(2 * n, np.int32), np.zeros(n, np.int32)
    ends[1] = degrees[0] = degrees[1] = 1
    for node in range(2, n):
        old = ends[int(rng.random() * (2 * node - 2))]
        ends[2 * node - 2], ends[2 * node - 1] = node, old
        degrees[node] = 1
        degrees[old] += 1
    return (degrees == 1).mean()


@loop
def colonies(rng, n):
    sites, count, time, seen = np.ones(n, np.bool_), n, 0.0, np.zeros(10)
    for snapshot in range(10):
        while True:
            time += rng.standard_exponential() / (5 * n)
            if time > (snapshot + 1) * 2000 / n:
                break
            i = int(rng.random() * n)
            if sites[i]:
                u = rng.random()
                target = (i if u < 0.2 else i - 1 if u < 0.6 else i + 1) % n
                count += int(u >= 0.2) - int(sites[target])
                sites[target] = u >= 0.2
        seen[snapshot] = count / n
    return seen[-1]


@loop
def call_centre(rng, n):
    free, time, waited = np.zeros(n), 0.0, 0.0
    for _ in range(20_000):
        time += rng.standard_exponential() / (0.97 * n)
        agent = free.argmin()
        begins = max(time, free[agent])
        free[agent] = begins + math.exp(0.5 * rng.standard_normal() - 0.125)
        waited += begins - time
    return waited / 20_000


@loop
def wright_fisher(rng, n):
    counts, new = np.zeros(n, np.int32), np.zeros(n, np.int32)
    for _ in range(200):
        for i in range(n):
            new[i] = counts[int(rng.random() * n)] + (rng.random() < 0.01)
        counts, new = new, counts
    return counts.var()


@loop
def forest_fire(rng, n):
    side = int(math.sqrt(n))
    cells, new = np.zeros((side, side), np.int8), np.zeros((side, side), np.int8)
    for _ in range(200):
        for i in range(side):
            for j in range(side):
                if cells[i, j] == 1:
                    near = cells[i - 1, j] == 2 or cells[(i + 1) % side, j] == 2
                    near = near or cells[i, j - 1] == 2 or cells[i, (j + 1) % side] == 2
                    new[i, j] = 2 if near or rng.random() < 1e-3 else 1
                else:
                    new[i, j] = cells[i, j] == 0 and rng.random() < 0.05
        cells, new = new, cells
    return (cells == 1).mean()


@loop
def order_book(rng, n):
    book, best = np.full(n, 20_000), 0
    for _ in range(20_000):
        book[(best + int(rng.random() * 20)) % n] += 2
        wanted = rng.geometric(0.4)
        while wanted > 0:
            taken = min(book[best % n], wanted)
            book[best % n] -= taken
            best += taken < wanted
            wanted -= taken
    return book.max() - 20_000


@loop
def exclusion(rng, n):
    sites, hops = np.arange(n) % 3 == 0, 0
    for _ in range(100 * n):
        i = int(rng.random() * n)
        if sites[i] and not sites[(i + 1) % n]:
            sites[i], sites[(i + 1) % n] = False, True
            hops += 1
    return hops / (100 * n)
