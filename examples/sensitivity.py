"""Sobol indices with their errors: of Ishigami's function, and of a stochastic epidemic.

A factor's first-order index is the share of the variance that it explains by itself, and its total
index includes its interactions. Each replica draws two sets of factors, A and B, and runs the model
on both, and on A with each factor in turn taken from B. Every index is then a function of means.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _common import size

import jaxsim as js


def sources(factors):
    """For each run and each factor: 0 to take it from A, or 1 from B."""
    return np.vstack([np.zeros(factors, int), np.ones(factors, int), np.eye(factors, dtype=int)])


def half_squares(results):
    """The mean of each is the variance that comes from the factors in which two runs differ."""
    a, b, mixed = results[0], results[1], results[2:]
    return {"all": (a - b) ** 2 / 2, "one": (mixed - a) ** 2 / 2, "others": (mixed - b) ** 2 / 2}


def indices(mean):
    return {"first": 1 - mean["others"] / mean["all"], "total": mean["one"] / mean["all"]}


def show(title, names, result):
    found = result.estimate(indices)
    print(title)
    for i, name in enumerate(names):
        cells = (f"{x} {found.value[x][i]:7.4f} ± {found.stderr[x][i]:.4f}" for x in found.value)
        print(f"  {name:12}", "   ".join(cells))


def ishigami(state):
    _, both = js.uniform(state, -np.pi, np.pi, shape=(2, 3))
    x = both[sources(3), np.arange(3)].T
    return half_squares(jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2)


state, result = js.replicate(js.seed(0), ishigami, size(2**16, 2**15), method="sobol", joint=True)
show("Ishigami's function (first order 0.3139, 0.4424 and 0)", ["x1", "x2", "x3"], result)


def share_infected(state, r0, first_cases):
    """A Reed-Frost epidemic among 1,000 people."""

    def generation(x):
        state, susceptible, infected = x
        risk = -jnp.expm1(-r0 * infected.astype(float) / 1000)
        state, cases = js.binomial(state, susceptible, risk)
        return state, susceptible - cases, cases

    start = state, 1000 - first_cases, first_cases
    return 1 - jax.lax.while_loop(lambda x: x[2] > 0, generation, start)[1].astype(float) / 1000


def epidemic(state):
    """Chance is the third factor. Runs that share it start from the same stream."""
    state, r0 = js.uniform(state, 1.1, 2.5, shape=2)
    state, first_cases = js.integers(state, 1, 6, shape=2)
    for_r0, for_cases, for_chance = sources(3).T
    chance = jax.vmap(js.stream, (None, 0))(state, for_chance)
    return half_squares(jax.vmap(share_infected)(chance, r0[for_r0], first_cases[for_cases]))


state, result = js.replicate(state, epidemic, size(10**5, 4000), joint=True)
show("The share infected in an epidemic", ["r0", "first cases", "chance"], result)
