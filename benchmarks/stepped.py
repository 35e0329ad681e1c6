"""Stepped models under `simulate`, beside the same loop in `replicate`, JAX, NumPy and Numba."""

from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import random
from peers import in_numpy, in_plain_jax, one_replica
from timing import OURS, Row, jitted

import jaxsim as js

try:
    import numba_models
except ImportError:
    numba_models = None


Ours = SimpleNamespace(**vars(js), xp=jnp)


class Model(NamedTuple):
    """`x` ends with a count of its steps. Numba's loop has the same name."""

    name: str
    x: tuple
    rule: object
    until: object
    steps: int
    replicas: int

    def start(self, state):
        return state, self.x

    def step(self, state, x):
        return self.rule(Ours, state, x)


def birth_death(draws, state, x):
    size, events = x
    state, birth = draws.bernoulli(state, 0.48)
    return state, (size + draws.xp.where(birth, 1, -1), events + 1)


def reaction(draws, state, x):
    """A + B -> C at rate 0.01, and C -> A + B at rate 0.1, from 40 of each until 9 are left."""
    free, time, events = x
    binding, parting = 0.01 * free * free, 0.1 * (40 - free)
    state, wait = draws.exponential(state, rate=binding + parting)
    state, u = draws.uniform(state)
    return state, (
        free + draws.xp.where(u * (binding + parting) < binding, -1, 1),
        time + wait,
        events + 1,
    )


def ruin(draws, state, x):
    state, gain = draws.rademacher(state)
    return state, (x[0] + gain, x[1] + 1)


def epidemic(draws, state, x):
    susceptible, infected, days = x
    state, cases = draws.binomial(state, susceptible, -draws.xp.expm1(-0.3 * infected / 10_000))
    state, cured = draws.binomial(state, infected, 0.1)
    return state, (susceptible - cases, infected + cases - cured, days + 1)


def option(draws, state, x, dates=252):
    log_price, total, days = x
    state, move = draws.normal(state, 0.03 / dates, 0.2 / dates**0.5)
    return state, (log_price + move, total + draws.xp.exp(log_price + move), days + 1)


MODELS = [
    Model("birth_death", (5, 0), birth_death, lambda x: x[0] == 0, 10**6, 2**17),
    Model("reaction", (40.0, 0.0, 0), reaction, lambda x: x[0] <= 9, 10**6, 2**15),
    Model("ruin", (10, 0), ruin, lambda x: (x[0] == 0) | (x[0] == 50), 10**6, 2**16),
    Model("epidemic", (9990, 10, 0), epidemic, None, 150, 2**14),
    Model("option", (0.0, 0.0, 0), option, None, 252, 2**16),
]


def average_price(state):
    _, moves = js.normal(state, 0.03 / 12, 0.2 / 12**0.5, shape=12)
    return np.exp(-0.05).item() * jnp.maximum(100 * jnp.exp(jnp.cumsum(moves)).mean() - 100, 0)


def rows(n):
    state, key, rng = js.seed(0), random.key(0), np.random.default_rng(0)

    def row(model):
        replicas, whole = max(model.replicas * n // 2**20, 2), one_replica(model, model.step)
        start, step, rule = model.start, model.step, {"steps": model.steps, "until": model.until}

        def ours():
            return js.simulate(state, start, step, replicas, **rule)[1]

        def contenders():
            found = {OURS: ours, "replicate": lambda: js.replicate(state, whole, replicas)}
            found["plain JAX"] = jitted(lambda key: in_plain_jax(model, key, replicas), key)
            found["NumPy"] = lambda: in_numpy(model, rng, replicas)
            if numba_models:
                found["Numba"] = lambda: getattr(numba_models, model.name)(replicas)
            return found

        name = f"simulate, a step of {model.name.replace('_', '-')}"
        return Row(name, lambda: replicas * ours().mean[-1], contenders)

    def methods():
        return {
            OURS: lambda: js.replicate(state, average_price, n, method="sobol"),
            "plain replicas": lambda: js.replicate(state, average_price, n),
        }

    return [*map(row, MODELS), Row("Sobol replicas, a path of 12 dates", n, methods)]
