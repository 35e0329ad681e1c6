"""Everyday models, written as a newcomer would write them, beside plain JAX and Numba."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from peers import best_batch
from timing import OURS, Row, jitted

import jaxsim as js

try:
    import numba_jobs
except ImportError:
    numba_jobs = None


def in_batches(batch_of, key, count, size):
    """The way to run plain JAX quickly: a loop over batches that stay in cache."""
    size = best_batch(size, count)
    return lax.map(lambda key: batch_of(key, size), random.split(key, count // size))


# A year's insurance loss is a Poisson number of lognormal claims.
SPREAD = 1.5


def insurance(state, years, claims):
    def start(state):
        state, count = js.poisson(state, claims)
        return state, (count, 0.0)

    def settle(state, x):
        state, claim = js.lognormal(state, 0.0, SPREAD)
        return state, (x[0] - 1, x[1] + claim)

    rule = {"steps": 10**4, "until": lambda x: x[0] == 0, "observe": lambda x: x[1]}
    return js.simulate(state, start, settle, years, keep=True, **rule)[1].values


def plain_insurance(key, years, claims):
    def batch_of(key, size):
        counts = random.poisson(random.fold_in(key, 2**31), claims, (size,))

        def settle(i, total):
            return total + (i < counts) * random.lognormal(random.fold_in(key, i), SPREAD, (size,))

        return lax.fori_loop(0, counts.max(), settle, jnp.zeros(size))

    return in_batches(batch_of, key, years, 4096)


# The Ising model on a square lattice. Metropolis updates the two colours of a chessboard in turn.
SIDE = 64
COLOUR = np.indices((SIDE, SIDE)).sum(0) % 2


def flip(colour, spins, u, beta):
    field = sum(jnp.roll(spins, shift, axis) for axis in (0, 1) for shift in (1, -1))
    return jnp.where((colour == COLOUR) & (u < jnp.exp(-2 * beta * spins * field)), -spins, spins)


def both_in_a_loop(spins, u, beta):
    return lax.fori_loop(0, 2, lambda colour, spins: flip(colour, spins, u, beta), spins)


def both_written_out(spins, u, beta):
    return flip(1, flip(0, spins, u, beta), u, beta)


def ising(state, sweeps, beta, update):
    def step(state, spins):
        state, u = js.uniform(state, shape=spins.shape)
        return state, update(spins, u, beta)

    rule = {"steps": sweeps, "snapshots": sweeps, "observe": lambda spins: abs(spins.mean())}
    return js.simulate(state, lambda s: (s, jnp.ones((SIDE, SIDE))), step, 1, **rule)[1].mean


def plain_ising(key, sweeps, beta, update):
    def step(spins, key):
        spins = update(spins, random.uniform(key, spins.shape), beta)
        return spins, abs(spins.mean())

    return lax.scan(step, jnp.ones((SIDE, SIDE)), random.split(key, sweeps))[1]


# The chance that a sum of standard exponentials passes a high level, by importance sampling.
TERMS = 20


def likelihood_ratio(total, level):
    rate = TERMS / level
    return (total > level) * jnp.exp((rate - 1) * total - TERMS * jnp.log(rate))


def rare_event(state, replicas, level):
    def one(state):
        _, terms = js.exponential(state, rate=TERMS / level, shape=TERMS)
        return likelihood_ratio(terms.sum(), level)

    return js.replicate(state, one, replicas)[1].mean


def plain_rare_event(key, replicas, level):
    def batch_of(key, size):
        total = random.exponential(key, (TERMS, size)).sum(0) * level / TERMS
        return likelihood_ratio(total, level)

    ratios = in_batches(batch_of, key, replicas, 4096)
    return ratios.mean(), ratios.var()


# The waits in a queue with one server, by Lindley's recursion.
def queue(state, replicas, customers, load):
    def serve(state, x):
        state, gap = js.exponential(state, rate=load)
        state, service = js.exponential(state)
        wait = jnp.maximum(x[0] + service - gap, 0)
        return state, (wait, x[1] + wait)

    return js.simulate(state, lambda s: (s, (0.0, 0.0)), serve, replicas, steps=customers)[1].mean


def plain_queue(key, replicas, customers, load):
    def serve(x, key):
        gap, service = random.exponential(key, (2, replicas))
        wait = jnp.maximum(x[0] + service - gap / load, 0)
        return (wait, x[1] + wait), None

    return lax.scan(serve, (jnp.zeros(replicas),) * 2, random.split(key, customers))[0]


# The bootstrap's standard error of a statistic of a table with two columns.
def slope(rows):
    centred = rows[:, 0] - rows[:, 0].mean()
    return (centred * rows[:, 1]).sum() / (centred * centred).sum()


def median(rows):
    return jnp.median(rows[:, 1])


def bootstrap(state, resamples, data, statistic):
    def one(state):
        return statistic(js.choice(state, data, shape=len(data))[1])

    return js.replicate(state, one, resamples)[1].variance


def plain_bootstrap(key, resamples, data, statistic):
    def one(key):
        return statistic(random.choice(key, data, (len(data),)))

    return lax.map(one, random.split(key, resamples), batch_size=64).var()


# An option on the average price in Heston's model, by Euler steps of 0.01 years.
DATES = 100


def heston_step(x, z):
    price, variance, total = x
    positive = jnp.maximum(variance, 0)
    deviation = jnp.sqrt(positive / DATES)
    price *= jnp.exp((0.03 - positive / 2) / DATES + deviation * z[0])
    variance += 2 * (0.04 - positive) / DATES + 0.3 * deviation * (0.6 * z[1] - 0.8 * z[0])
    return price, variance, total + price


def payoff(x):
    return jnp.maximum(x[2] / DATES - 100, 0)


def heston(state, paths, price):
    def start(state):
        return state, (price, 0.04, 0.0)

    def step(state, x):
        state, z = js.normal(state, shape=2)
        return state, heston_step(x, z)

    return js.simulate(state, start, step, paths, steps=DATES, observe=payoff)[1].mean


def plain_heston(key, paths, price):
    def batch_of(key, size):
        def step(x, key):
            return heston_step(x, random.normal(key, (2, size))), None

        first = jnp.full(size, price), jnp.full(size, 0.04), jnp.zeros(size)
        return payoff(lax.scan(step, first, random.split(key, DATES))[0])

    return in_batches(batch_of, key, paths, 4096).mean()


# Two rules for reordering stock, each a row of (reorder below, reorder up to), on the same demand.
PERIODS, RULES = 120, np.array([[6.0, 30.0], [10.0, 40.0]])


def inventory(state, replicas, rules):
    def start(state):
        return state, (rules[:, 1], jnp.zeros(2))

    def step(state, x):
        state, demand = js.poisson(state, 10.0)
        orders = x[0] < rules[:, 0]
        stock = jnp.where(orders, rules[:, 1], x[0]) - demand
        return state, (stock, x[1] + 32 * orders + jnp.maximum(stock, -5 * stock))

    rule = {"steps": PERIODS, "observe": lambda x: x[1][0] - x[1][1]}
    return js.simulate(state, start, step, replicas, **rule)[1].mean


# The number who escape a Reed-Frost epidemic among 1,000 people.
def reed_frost(state, replicas, r0):
    def generation(state, x):
        state, cases = js.binomial(state, x[0], -jnp.expm1(-r0 * x[1] / 1000))
        return state, (x[0] - cases, cases)

    rule = {"steps": 1000, "until": lambda x: x[1] == 0, "observe": lambda x: x[0]}
    return js.simulate(state, lambda s: (s, (990, 10)), generation, replicas, **rule)[1].mean


def rows(n):
    state, key, rng = js.seed(0), random.key(0), np.random.default_rng(0)
    table = rng.normal(size=(1000, 2)) @ [[1, 2], [0, 1]]

    def row(name, units, ours, plain, sizes, value, **options):
        """Sizes are static, and the value is traced. Numba's loop has the name of `ours`."""

        def compiled(function, source):
            return jitted(lambda s, value: function(s, *sizes, value, **options), source, value)

        def contenders():
            found = {OURS: compiled(ours, state)}
            if plain:
                found["plain JAX"] = compiled(plain, key)
            if numba_jobs:
                loop = getattr(numba_jobs, options.get("statistic", ours).__name__)
                found["Numba"] = functools.partial(loop, rng, *sizes, value)
            return found

        return Row(name, units, contenders)

    def lattice(name, update):
        sweeps = max(n // 2**9, 2)
        return row(name, sweeps * SIDE**2, ising, plain_ising, [sweeps], 0.5, update=update)

    def resampled(statistic, count):
        name, units = f"bootstrap of a {statistic.__name__}, a row", count * len(table)
        return row(name, units, bootstrap, plain_bootstrap, [count], table, statistic=statistic)

    def served(replicas):
        sizes = replicas, max(8 * n // replicas, 2)
        name = f"queue, a customer of {replicas:,} replica{'s' * (replicas > 1)}"
        return row(name, sizes[0] * sizes[1], queue, plain_queue, sizes, 0.9)

    years, paths = max(n // 2, 2), max(n // 16, 2)
    return [
        row("insurance, a year of 10 claims", years, insurance, plain_insurance, [years], 10.0),
        lattice("Ising, a site, with fori_loop", both_in_a_loop),
        lattice("Ising, a site, written out", both_written_out),
        row("rare event, a sum of 20 terms", n, rare_event, plain_rare_event, [n], 60.0),
        *map(served, (1, 8, 128, 4096)),
        resampled(slope, max(n // 2**7, 2)),
        resampled(median, max(n // 2**10, 2)),
        row("Heston, a step", paths * DATES, heston, plain_heston, [paths], 100.0),
        row("inventory, a period", paths * PERIODS, inventory, None, [paths], RULES),
        row("Reed-Frost, an epidemic", paths, reed_frost, None, [paths], 1.5),
    ]
