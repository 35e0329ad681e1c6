"""Categories, shuffles, samples and resampling, and a particle filter built on them."""

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from timing import OURS, Row, jitted

import jaxsim as js

try:
    import numba_models
except ImportError:
    numba_models = None

DECAY, NOISE = 0.9, 0.5


def systematic(xp, weights, u):
    sums = xp.cumsum(weights)
    return xp.searchsorted(sums, (xp.arange(len(sums)) + u) * (sums[-1] / len(sums)))


def our_filter(state, particles, observations):
    def step(carry, y):
        state, particles = js.normal(carry[0], DECAY * carry[1])
        state, survivors = js.resample(state, logits=-(((y - particles) / NOISE) ** 2) / 2)
        particles = particles[survivors]
        return (state, particles), particles.mean()

    return lax.scan(step, (state, particles), observations)[1]


def plain_filter(key, particles, observations):
    def step(carry, y):
        key, moving, choosing = random.split(carry[0], 3)
        particles = DECAY * carry[1] + random.normal(moving, carry[1].shape)
        logits = -(((y - particles) / NOISE) ** 2) / 2
        weights = jnp.exp(logits - logits.max())
        particles = particles[systematic(jnp, weights, random.uniform(choosing))]
        return (key, particles), particles.mean()

    return lax.scan(step, (key, particles), observations)[1]


def numpy_filter(rng, particles, observations):
    means = []
    for y in observations:
        particles = DECAY * particles + rng.standard_normal(len(particles))
        logits = -(((y - particles) / NOISE) ** 2) / 2
        chosen = systematic(np, np.exp(logits - logits.max()), rng.random())
        particles = particles[chosen.clip(max=len(particles) - 1)]
        means.append(particles.mean())
    return means


def rows(n):
    rng, state, key = np.random.default_rng(0), js.seed(0), random.key(0)
    million, real = max(n * 10**6 // 2**20, 2000), jnp.zeros(()).dtype

    def categorical(size):
        def make():
            logits = rng.standard_normal((n // size, size), real)
            return {
                OURS: jitted(lambda s, x: js.categorical(s, logits=x), state, logits),
                "jax.random": jitted(random.categorical, key, logits),
            }

        return Row(f"categorical, rows of {size:,} logits", n // size, make)

    def permutation():
        return {
            OURS: jitted(lambda s: js.permutation(s, million), state),
            "jax.random": jitted(lambda k: random.permutation(k, million), key),
            "NumPy": lambda: rng.permutation(million),
        }

    def resampling(size):
        def make():
            weights = rng.exponential(size=size)
            return {
                OURS: jitted(js.resample, state, weights),
                "NumPy": lambda: systematic(np, weights, rng.random()),
            }

        return Row(f"systematic resampling of {size:,}", size, make)

    def sample(weighted):
        def make():
            p, options = rng.dirichlet(np.ones(million)) if weighted else None, {"replace": False}
            return {
                OURS: jitted(
                    lambda s, p: js.choice(s, million, p=p, shape=1000, **options), state, p
                ),
                "jax.random": jitted(
                    lambda k, p: random.choice(k, million, (1000,), p=p, **options), key, p
                ),
                "NumPy": lambda: rng.choice(million, 1000, p=p, **options),
            }

        return Row(f"choice of 1,000 in {million:,}{', weighted' * weighted}", 1, make)

    def particle_filter():
        given = np.zeros(million // 10), rng.standard_normal(20)
        contenders = {
            OURS: jitted(our_filter, state, *given),
            "plain JAX": jitted(plain_filter, key, *given),
            "NumPy": lambda: numpy_filter(rng, *given),
        }
        if numba_models:
            contenders["Numba"] = lambda: numba_models.particle_filter(*given, DECAY, NOISE)
        return contenders

    return [
        categorical(8),
        categorical(1000),
        Row(f"permutation of {million:,}", million, permutation),
        resampling(million // 10),
        resampling(million),
        sample(False),
        sample(True),
        Row("particle filter, a particle's step", 2 * million, particle_filter),
    ]
