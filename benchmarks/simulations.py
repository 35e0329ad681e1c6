"""The experiments, beside vectorised NumPy, plain JAX and, if installed, tuned Numba."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from timing import OURS, SPLITMIX, Row, jitted

import jaxsim as js

try:
    import numba_loops
except ImportError:
    numba_loops = None

AGENTS, STEPS = 100, 1024


def numpy_walk(rng, walkers):
    parts = []
    for start in range(0, walkers, 1024):
        steps = 2 * rng.integers(0, 2, (min(1024, walkers - start), STEPS), np.int8) - 1
        paths = steps.cumsum(1, np.int16)
        parts.append((paths[:, -1], paths.max(1).clip(0)))
    return parts


def jax_walk(key, walkers):
    def step(carry, key):
        position = carry[0] + random.rademacher(key, (walkers,), jnp.int32)
        return (position, jnp.maximum(carry[1], position)), None

    return lax.scan(step, (jnp.zeros(walkers, jnp.int32),) * 2, random.split(key, STEPS))[0]


def numpy_wealth(rng, replicas, minutes):
    wealth, offsets = (
        np.full(replicas * AGENTS, 100),
        np.repeat(np.arange(replicas) * AGENTS, AGENTS),
    )
    for _ in range(minutes):
        gives = wealth > 0
        recipients = rng.integers(0, AGENTS, len(wealth)) + offsets
        wealth += np.bincount(recipients[gives], minlength=len(wealth)) - gives
    return wealth


def jax_wealth(key, replicas, minutes, initial=100):
    def minute(wealth, key):
        gives = (wealth > 0).astype(wealth.dtype)
        return (wealth - gives).at[random.randint(key, (AGENTS,), 0, AGENTS)].add(gives), None

    def one(key):
        return lax.scan(minute, jnp.full(AGENTS, initial, jnp.int32), random.split(key, minutes))[0]

    return jax.vmap(one)(random.split(key, replicas))


def numpy_integral(rng, n):
    total = squares = 0.0
    for _ in range(0, n, 2**15):
        x = rng.random(2**15)
        y = np.exp(-x * x)
        total, squares = total + y.sum(), squares + np.einsum("i,i", y, y)
    return total, squares


def bell(x):
    return jnp.exp(-(x[0] ** 2))


def rows(n):
    state, key, rng = js.seed(0), random.key(0), np.random.default_rng(0)
    walkers, replicas, points = 100_000 * n // 2**20, max(n // 4096, 1), 128 * n
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "devices")

    def walk(mesh):
        contenders = {
            OURS: lambda: js.experiments.walk(state, walkers=walkers, steps=STEPS, mesh=mesh),
            "NumPy": lambda: numpy_walk(rng, walkers),
            "plain JAX": jitted(lambda key: jax_walk(key, walkers), key),
        }
        if numba_loops and mesh:
            contenders["Numba"] = lambda: numba_loops.walk(walkers, STEPS)
        return contenders

    def wealth(mesh, minutes):
        model = {"replicas": replicas, "steps": minutes, "debt": False, "mesh": mesh}
        contenders = {
            OURS: lambda: js.experiments.wealth(state, **model),
            SPLITMIX: lambda: js.experiments.wealth(js.generators.splitmix(0), **model),
            "NumPy": lambda: numpy_wealth(rng, replicas, minutes),
            "plain JAX": jitted(lambda key: jax_wealth(key, replicas, minutes), key),
        }
        if numba_loops and mesh:
            contenders["Numba"] = lambda: numba_loops.wealth(replicas, AGENTS, minutes)
        return contenders

    def integral(mesh):
        return {
            OURS: lambda: js.experiments.integrate(state, bell, 0, 1, n=points, mesh=mesh),
            "NumPy": lambda: numpy_integral(rng, points),
        }

    gifts = replicas * AGENTS
    return [
        Row("walk step, one device", walkers * STEPS, lambda: walk(None)),
        Row("walk step, all devices", walkers * STEPS, lambda: walk(mesh)),
        Row("wealth gift, one device", 1000 * gifts, lambda: wealth(None, 1000)),
        Row("wealth gift, all devices", 10_000 * gifts, lambda: wealth(mesh, 10_000)),
        Row("integrand point, one device", points, lambda: integral(None)),
        Row("integrand point, all devices", points, lambda: integral(mesh)),
    ]
