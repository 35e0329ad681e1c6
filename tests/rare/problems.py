"""Rare events with exact probabilities. Each is a function of a state that gives an estimate."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsim as js


def exceeding(fn, level):
    return lambda state, **options: js.exceedance_probability(state, fn, level, **options)[1]


def hitting(start, step, score, level, **fixed):
    def run(state, **options):
        first = start if callable(start) else lambda state: (state, start)
        return js.hitting_probability(state, first, step, score, level, **fixed, **options)[1]

    return run


def total(sampler, count, *parameters, sign=1):
    return lambda state: sign * sampler(state, *parameters, shape=count)[1].sum()


def four_branches(state):
    """Its two nearest routes are mirror images, and two more lie at a right angle to them."""
    a, b = js.normal(state, shape=2)[1]
    return jnp.maximum(abs(a) / 5, abs(b) / 5.2)


def unlike_routes(state):
    """The route that is the likelier at low levels is the less likely at the last."""
    state, normals = js.normal(state, shape=6)
    return jnp.maximum(normals.sum() / 6**0.5, js.exponential(state)[1] / 2.8)


def in_streams(state):
    def walk(state):
        return jax.lax.scan(lambda state, _: js.normal(state), state, length=5)[1].sum()

    return jax.vmap(walk)(js.split(state, 4)).sum() / 20**0.5


def arrivals(state):
    """How many exponential waits fit into a time of 2."""

    def wait(old):
        state, gap = js.exponential(old[0])
        return state, old[1] + gap, old[2] + 1

    return jax.lax.while_loop(lambda x: x[1] < 2, wait, (state, 0.0, -1))[2]


def tandem(state, x):
    first, second = x
    rates = jnp.array([1, 4.5, 4.5]) * jnp.stack([True, first > 0, second > 0]).astype(float)
    state, event = js.categorical(state, rates)
    moves = jnp.array([[1, 0], [-1, 1], [0, -1]])[event]
    return state, (first + moves[0], second + moves[1])


def coin(state, x):
    state, sign = js.rademacher(state)
    return state, x + sign.astype(int)


def leaping(state, x):
    """It jumps over several levels at once."""
    state, rise = js.poisson(state, 1.0)
    return state, x + rise


def claim(state, x):
    """The claim is Pareto's with index 2.5, rounded down, and the premium is 2."""
    state, size = js.exponential(state)
    return state, x + jnp.floor(jnp.exp(size / 2.5)) - 2


def mild_claim(state, x):
    """Weibull's with shape 0.7. Most ruins have many large claims, and some have one huge one."""
    state, size = js.exponential(state)
    return state, x + jnp.floor(size ** (1 / 0.7)) - 1


def by_claims(level, steps, floor, survival=lambda x: np.maximum(x, 1) ** -2.5, premium=2):
    """The chance that such a model goes from 0 to the level, before it is at the floor."""
    size = level - floor
    tail = survival(np.arange(size + premium + 1.0))
    chances, found = 1.0 * (np.arange(floor, level) == 0), 0
    for _ in range(steps):
        found += chances @ tail[:premium:-1]
        chances = np.convolve(chances, -np.diff(tail))[premium : premium + size]
        chances[0] = 0
    return found


def from_poisson(state, **options):
    def start(state, params):
        state, count = js.poisson(state, 5.0)
        return state, {"X": count}

    network = js.Network({"X ->": 1.0})
    return network.hitting_probability(state, start, lambda x, _: x["X"], 25, 1, **options)[1]


def births(state, **options):
    network, size = js.Network({"-> X": 1.0, "X ->": 0.025}), lambda x, params: x["X"]
    return network.hitting_probability(state, {"X": 40}, size, 80, 100, **options)[1]


def seasons(state, **options):
    rate = lambda x, params, t: 1 + jnp.sin(t)  # noqa: E731
    network = js.Network({"-> X": rate}, events=[(2.0, lambda x, params: {"X": x["X"] + 3})])
    return network.hitting_probability(state, {"X": 0}, lambda x, _: x["X"], 23, 2, **options)[1]


def highest(steps, level):
    """The chance that a fair walk gets there, by reflection."""
    ends = 2 * np.arange(steps + 1) - steps
    return stats.binom.pmf(np.arange(steps + 1), steps, 0.5) @ (
        1.0 * (ends >= level) + (ends > level)
    )


normal, same = stats.norm.sf, lambda x: x
STATIC = {
    "20 exponentials": (exceeding(total(js.exponential, 20, sign=-1), -8.951), 9.906031e-4),
    "10 normals": (exceeding(total(js.normal, 10), 5 * 10**0.5), 2.866516e-7),
    "one normal": (exceeding(total(js.normal, 1), 8), normal(8)),
    "1,000 normals": (exceeding(total(js.normal, 1000), 4 * 1000**0.5), normal(4)),
    "1e-50": (exceeding(total(js.normal, 10), 15 * 10**0.5), normal(15)),
    "four routes": (exceeding(four_branches, 1), 2 * normal(5) + 2 * normal(5.2)),
    "unlike routes": (exceeding(unlike_routes, 5), normal(5) + np.exp(-14)),
    "streams": (exceeding(in_streams, 5), normal(5)),
    "a loop": (exceeding(arrivals, 15), stats.poisson.sf(14, 2)),
    "coins": (exceeding(total(js.bernoulli, 50, 0.2), 30), stats.binom.sf(29, 50, 0.2)),
    "one count": (exceeding(total(js.poisson, 1, 0.05), 6), stats.poisson.sf(5, 0.05)),
    "gammas": (exceeding(total(js.gamma, 30, 2.5), 130), stats.gamma.sf(130, 75)),
    "small gammas": (
        exceeding(total(js.gamma, 4, 0.3, sign=-1), -1e-7),
        stats.gamma.cdf(1e-7, 1.2),
    ),
    "Student's t": (exceeding(total(js.student_t, 1, 3.0), 300), stats.t.sf(300, 3)),
    "a heavy sum": (exceeding(total(js.cauchy, 10), 1e7), stats.cauchy.sf(1e6)),
    "common": (exceeding(total(js.normal, 3), 1), normal(3**-0.5)),
}
DYNAMIC = {
    "births and deaths": (births, 2.985961e-7),
    "tandem queues": (
        hitting((1, 0), tandem, sum, 30, steps=10**6, until=lambda x: sum(x) == 0),
        2.634256e-18,
    ),
    "a deadline": (hitting(0, coin, same, 60, steps=100), highest(100, 60)),
    "a tight deadline": (hitting(0, coin, same, 40, steps=40), 2.0**-40),
    "a far deadline": (hitting(0, coin, same, 200, steps=400), highest(400, 200)),
    "either side": (hitting(0, coin, abs, 50, steps=100), 2 * highest(100, 50)),
    "jumps": (hitting(0, leaping, same, 35, steps=10), stats.poisson.sf(34, 10)),
    "seasons": (seasons, stats.poisson.sf(19, 3 - np.cos(2))),
    "a common hit": (hitting(0, coin, same, 5, steps=20), highest(20, 5)),
}
# Splitting cannot reach these, since it never changes a particle's past.
WHOLE_PATHS = {
    "one huge claim": (hitting(0.0, claim, same, 1000, steps=50), by_claims(1000, 50, -51)),
    "a claim before the end": (
        hitting(0.0, claim, same, 1000, steps=10**6, until=lambda x: x <= -10),
        by_claims(1000, 3000, -10),
    ),
    "mild claims": (
        hitting(0.0, mild_claim, same, 120, steps=100),
        by_claims(120, 100, -101, lambda x: np.exp(-(x**0.7)), 1),
    ),
    "an unusual start": (
        hitting(js.normal, lambda state, x: (state, x - 1), same, 6, steps=3),
        normal(6),
    ),
    "a network's start": (from_poisson, stats.poisson.sf(24, 5)),
    "no memory": (
        hitting(0.0, lambda state, _: js.normal(state), same, 6, steps=20),
        20 * normal(6),
    ),
    "late jumps": (hitting(0, leaping, same, 30, steps=3), stats.poisson.sf(29, 3)),
}
PROBLEMS = STATIC | DYNAMIC | WHOLE_PATHS
