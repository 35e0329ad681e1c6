"""Categories, shuffles, samples and resampling."""

import jax.numpy as jnp
import numpy as np
from jax import random
from timing import OURS, Row, jitted

import jaxsim as js


def systematic(xp, weights, u):
    sums = xp.cumsum(weights)
    return xp.searchsorted(sums, (xp.arange(len(sums)) + u) * (sums[-1] / len(sums)))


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

    return [
        categorical(8),
        categorical(1000),
        Row(f"permutation of {million:,}", million, permutation),
        resampling(million // 10),
        resampling(million),
        sample(False),
        sample(True),
    ]
