"""`jax.random` and NumPy behind jaxsim's calling convention, so that one step serves all three."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random


def best_batch(on_cpu, count):
    """How many of `count` replicas plain JAX should run at once. A GPU needs them all."""
    return min(on_cpu, count) if jax.default_backend() == "cpu" else count


def _splitting(draw):
    def call(key, *given, **named):
        key, own = random.split(key)
        return key, draw(own, *given, **named)

    return staticmethod(call)


class PlainJax:
    xp = jnp
    uniform = _splitting(random.uniform)
    bernoulli = _splitting(random.bernoulli)
    rademacher = _splitting(random.rademacher)
    exponential = _splitting(lambda key, rate: random.exponential(key) / rate)
    normal = _splitting(lambda key, loc, scale: loc + scale * random.normal(key))
    binomial = _splitting(lambda key, n, p: random.binomial(key, n, p).astype(int))


def _vectorised(draw):
    return staticmethod(lambda state, *given, **named: (state, draw(*state, *given, **named)))


class NumPy:
    """Its state is a generator and the number of replicas that are running."""

    xp = np
    uniform = _vectorised(lambda rng, n: rng.random(n))
    bernoulli = _vectorised(lambda rng, n, p: rng.random(n) < p)
    rademacher = _vectorised(lambda rng, n: 2 * rng.integers(0, 2, n, np.int8) - 1)
    exponential = _vectorised(lambda rng, n, rate: rng.standard_exponential(n) / rate)
    normal = _vectorised(lambda rng, n, loc, scale: rng.normal(loc, scale, n))
    binomial = _vectorised(lambda rng, n, trials, p: rng.binomial(trials, p, n))


def one_replica(model, step):
    def run(state):
        if model.until is None:
            return lax.fori_loop(0, model.steps, lambda _, at: step(*at), (state, model.x))[1]
        return lax.while_loop(
            lambda at: ~model.until(at[1]), lambda at: step(*at), (state, model.x)
        )[1]

    return run


def in_plain_jax(model, key, replicas):
    run = one_replica(model, lambda key, x: model.rule(PlainJax, key, x))
    # A vmapped loop waits for its slowest member, so small batches are its best way.
    found = lax.map(run, random.split(key, replicas), batch_size=best_batch(1024, replicas))
    return jax.tree.map(jnp.mean, found)


def in_numpy(model, rng, replicas):
    """Replicas that have ended are dropped after each step."""
    x, ended = tuple(np.full(replicas, start) for start in model.x), []
    for _ in range(model.steps):
        _, x = model.rule(NumPy, (rng, len(x[0])), x)
        if model.until is not None and (over := model.until(x)).any():
            ended.append([leaf[over] for leaf in x])
            x = tuple(leaf[~over] for leaf in x)
            if not len(x[0]):
                break
    return [np.concatenate(parts).mean() for parts in zip(x, *ended, strict=True)]
