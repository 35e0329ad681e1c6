"""Models whose x holds a large array, as a user would write them, beside a plain Numba loop.

Each function takes the size of the array, and gives the arguments of `simulate`. The loop of the
same name in `numba_agents.py` runs one replica.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from timing import OURS, Row

import jaxsim as js

try:
    import numba_agents
except ImportError:
    numba_agents = None

MOVES = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])


def model(first, step, steps, observe, **options):
    def start(state):
        return state, first()

    return {"start": start, "step": step, "steps": steps, "observe": observe} | options


def voter(n):
    """One voter copies another, until all agree."""

    def step(state, x):
        votes, count = x
        state, (a, b) = js.integers(state, 0, n, shape=2)
        return state, (votes.at[a].set(votes[b]), count + votes[b] - votes[a])

    def first():
        return (jnp.arange(n) < n // 10).astype(int), n // 10

    return model(first, step, 10**8, lambda x: x[1] / n, until=lambda x: x[1] % n == 0)


def line(n):
    """A queue keeps each customer's time of arrival in a ring, until it has served 5,000."""

    def step(state, x):
        ring, head, tail, time, waited = x
        state, wait = js.exponential(state, rate=1.9)
        state, arrives = js.bernoulli(state, 0.9 / 1.9)
        time, leaves = time + wait, ~arrives & (head < tail)
        waited += jnp.where(leaves, time - ring[head % n], 0)
        return state, (ring.at[tail % n].set(time), head + leaves, tail + arrives, time, waited)

    def first():
        return jnp.zeros(n), 0, 0, 0.0, 0.0

    return model(first, step, 10**7, lambda x: x[4] / 5000, until=lambda x: x[1] >= 5000)


def trade(n):
    """One agent gives a unit to another, if it has one."""

    def step(state, wealth):
        state, (a, b) = js.integers(state, 0, n, shape=2)
        gives = (wealth[a] > 0).astype(wealth.dtype)
        return state, wealth.at[a].add(-gives).at[b].add(gives)

    return model(lambda: jnp.full(n, 2), step, 20_000, lambda x: (x == 0).mean())


def wealth(n):
    """Every agent that has money gives a unit to another."""

    def step(state, wealth):
        state, to = js.integers(state, 0, n, shape=n)
        gives = (wealth > 0).astype(wealth.dtype)
        return state, (wealth - gives).at[to].add(gives)

    return model(lambda: jnp.full(n, 10), step, 2000, lambda x: (x == 0).mean())


@functools.cache
def neighbours(n):
    return np.random.default_rng(0).integers(0, n, (n, 8)).astype(np.int32)


def contacts(n):
    """An epidemic on a network in which each person has 8 contacts."""

    def step(state, x):
        state, u = js.uniform(state, shape=n)
        ill = (x == 1)[neighbours(n)].sum(1)
        x = jnp.where((x == 0) & (u < 1 - 0.95**ill), 1, jnp.where((x == 1) & (u < 0.15), 2, x))
        return state, x

    return model(lambda: (jnp.arange(n) < 50).astype(int), step, 60, lambda x: (x > 0).mean())


def glauber(n):
    """One spin of a square Ising lattice is drawn again, given its neighbours."""
    side = math.isqrt(n)

    def step(state, spins):
        state, (i, j) = js.integers(state, 0, side, shape=2)
        field = spins[i - 1, j] + spins[(i + 1) % side, j] + spins[i, j - 1]
        field += spins[i, (j + 1) % side]
        state, up = js.bernoulli(state, 1 / (1 + jnp.exp(-0.8 * field)))
        return state, spins.at[i, j].set(jnp.where(up, 1, -1))

    return model(lambda: jnp.ones((side, side), int), step, 100_000, jnp.mean)


def schelling(n):
    """Two households swap places if the first has fewer than two neighbours of its own kind."""
    side = math.isqrt(n)

    def step(state, x):
        state, (a, b) = js.integers(state, 0, side, shape=(2, 2))
        town, around = x[0], (a + MOVES) % side
        own, other = town[a[0], a[1]], town[b[0], b[1]]
        is_unhappy = (town[around[:, 0], around[:, 1]] == own).sum() < 2

        def swap():
            return town.at[a[0], a[1]].set(other).at[b[0], b[1]].set(own), x[1] + 1

        return state, lax.cond(is_unhappy, swap, lambda: x)

    def first():
        return (jnp.arange(side**2) % 3 % 2).reshape(side, side), 0

    return model(first, step, 100_000, lambda x: x[1] / 100_000)


def moran(n):
    """An individual replaces another with a chance that rises with its trait, and may mutate."""

    def step(state, traits):
        state, (parent, victim) = js.integers(state, 0, n, shape=2)
        state, wins = js.bernoulli(state, 0.5 + 0.4 * jnp.tanh(traits[parent] - traits[victim]))
        state, child = js.normal(state, traits[parent], 0.01)
        return state, jnp.where(wins, traits.at[victim].set(child), traits)

    return model(lambda: jnp.zeros(n), step, 100_000, jnp.mean)


def attachment(n):
    """A tree grows by preferential attachment. x has both ends of each edge, and the degrees."""

    def step(state, x):
        ends, degrees, node = x
        state, place = js.integers(state, 0, 2 * node - 2)
        old = ends[place]
        ends = lax.dynamic_update_slice(ends, jnp.stack([node, old]), [2 * node - 2])
        return state, (ends, degrees.at[node].set(1).at[old].add(1), node + 1)

    def first():
        return jnp.zeros(2 * n, int).at[1].set(1), (jnp.arange(n) < 2).astype(int), 2

    return model(first, step, n - 2, lambda x: (x[1] == 1).mean())


def colonies(n):
    """A contact process on a ring, on its own clock. The occupied sites are counted ten times."""

    def step(state, x):
        sites, count, time = x
        state, wait = js.exponential(state, rate=5 * n)
        state, i = js.integers(state, 0, n)
        state, u = js.uniform(state)
        target = jnp.where(u < 0.2, i, jnp.where(u < 0.6, i - 1, i + 1)) % n
        new = jnp.where(sites[i], u >= 0.2, sites[target])
        count += new.astype(int) - sites[target]
        return state, (sites.at[target].set(new), count, time + wait)

    times = np.linspace(0, 20_000 / n, 11)[1:]
    options = {"clock": lambda x: x[2], "snapshots": times}
    return model(lambda: (jnp.ones(n, bool), n, 0.0), step, 10**6, lambda x: x[1] / n, **options)


def call_centre(n):
    """Each caller gets the agent who is free first."""

    def step(state, x):
        free, time, waited = x
        state, gap = js.exponential(state, rate=0.97 * n)
        state, talk = js.lognormal(state, -0.125, 0.5)
        agent, time = free.argmin(), time + gap
        begins = jnp.maximum(time, free[agent])
        return state, (free.at[agent].set(begins + talk), time, waited + begins - time)

    return model(lambda: (jnp.zeros(n), 0.0, 0.0), step, 20_000, lambda x: x[2] / 20_000)


def wright_fisher(n):
    """Each individual of a generation copies a parent, with a chance of one more mutation."""

    def step(state, counts):
        state, parents = js.integers(state, 0, n, shape=n)
        state, mutates = js.bernoulli(state, 0.01, shape=n)
        return state, counts[parents] + mutates

    return model(lambda: jnp.zeros(n, int), step, 200, jnp.var)


def forest_fire(n):
    """Cells are empty, wooded or burning, and all change at once."""
    side = math.isqrt(n)

    def step(state, cells):
        state, u = js.uniform(state, shape=cells.shape)
        near = sum(jnp.roll(cells, shift, axis) == 2 for shift in (1, -1) for axis in (0, 1))
        tree = jnp.where((near > 0) | (u < 1e-3), 2, 1)
        return state, jnp.where(cells == 1, tree, (cells == 0) & (u < 0.05))

    return model(lambda: jnp.zeros((side, side), int), step, 200, lambda x: (x == 1).mean())


def order_book(n):
    """Orders to sell rest at n prices. A buyer walks up from the lowest until it has its amount."""

    def step(state, x):
        state, price = js.integers(state, 0, 20)
        state, amount = js.geometric(state, 0.4)
        book, best = x[0].at[(x[1] + price) % n].add(2), x[1]

        def take(buyer):
            book, at, wanted = buyer
            taken = jnp.minimum(book[at % n], wanted)
            return book.at[at % n].add(-taken), at + (taken < wanted), wanted - taken

        return state, lax.while_loop(lambda buyer: buyer[2] > 0, take, (book, best, amount))[:2]

    def first():
        return jnp.full(n, 20_000), 0

    def observe(x):
        return x[0].max() - 20_000

    return model(first, step, 20_000, observe)


def exclusion(n):
    """Particles hop along a ring into empty sites. A step is a sweep of n random sites."""

    def hop(_, carry):
        state, (sites, hops) = carry
        state, i = js.integers(state, 0, n)
        moves = sites[i] & ~sites[(i + 1) % n]
        moved = sites.at[i].set(False).at[(i + 1) % n].set(True)
        return state, (jnp.where(moves, moved, sites), hops + moves)

    def step(state, x):
        return lax.fori_loop(0, n, hop, (state, x))

    return model(lambda: (jnp.arange(n) % 3 == 0, 0), step, 100, lambda x: x[1] / (100 * n))


# For each model: a small size and a large one, with the replicas that take about equally long.
SIZES = {
    voter: {100: 2048, 400: 256},
    line: {1000: 1024},
    trade: {100: 512, 2000: 512},
    wealth: {100: 256},
    contacts: {10_000: 32},
    glauber: {256: 64, 65_536: 64},
    schelling: {256: 64, 65_536: 64},
    moran: {50: 64, 10_000: 64},
    attachment: {200: 32_768, 100_000: 64},
    colonies: {100: 64, 10_000: 64},
    call_centre: {30: 128, 500: 32},
    wright_fisher: {100: 1024, 10_000: 16},
    forest_fire: {256: 512, 16_384: 8},
    order_book: {64: 256, 10_000: 256},
    exclusion: {100: 1024, 10_000: 16},
}


def rows(draws):
    state, rng = js.seed(0), np.random.default_rng(0)

    def row(make, n, replicas):
        replicas, given = max(replicas * draws // 2**20, 2), make(n)

        def contenders():
            found = {OURS: lambda: js.simulate(state, replicas=replicas, **given)}
            if numba_agents:
                found["Numba"] = lambda: numba_agents.mean(make.__name__, rng, n, replicas)
            return found

        return Row(f"agents, {make.__name__.replace('_', ' ')} of {n:,}", replicas, contenders)

    return [row(make, *size) for make, sizes in SIZES.items() for size in sizes.items()]
