"""Every function of `jaxsim.random` beside its reference, and whole programs under the patch."""

import contextlib
import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from timing import OURS, Row

import jaxsim


def fewer(shape, width):
    return tuple(n // width for n in shape)


# Each function's arguments for draws of `shape`, given a traced x of 0.3.
CALLS = {
    "split": lambda x, shape: {"num": shape or 2},
    "fold_in": lambda x, shape: {"data": x.astype(int)},
    "bits": lambda x, shape: {"shape": shape},
    "uniform": lambda x, shape: {"minval": x, "shape": shape},
    "randint": lambda x, shape: {"minval": 0, "maxval": (1000 * x).astype(int), "shape": shape},
    "bernoulli": lambda x, shape: {"p": x, "shape": shape},
    "truncated_normal": lambda x, shape: {"lower": x, "upper": 2.0, "shape": shape},
    "lognormal": lambda x, shape: {"sigma": x, "shape": shape},
    "pareto": lambda x, shape: {"b": x, "shape": shape},
    "rayleigh": lambda x, shape: {"scale": x, "shape": shape},
    "weibull_min": lambda x, shape: {"scale": x, "concentration": 1 + x, "shape": shape},
    "triangular": lambda x, shape: {"left": 0.0, "mode": x, "right": 1.0, "shape": shape},
    "multivariate_normal": lambda x, shape: {
        "mean": jnp.zeros(4),
        "cov": jnp.eye(4) + x,
        "shape": fewer(shape, 4),
    },
    "orthogonal": lambda x, shape: {"n": 8, "shape": fewer(shape, 64)},
    "gamma": lambda x, shape: {"a": 2 + x, "shape": shape},
    "loggamma": lambda x, shape: {"a": x, "shape": shape},
    "chisquare": lambda x, shape: {"df": 5 + x, "shape": shape},
    "beta": lambda x, shape: {"a": x, "b": 2.0, "shape": shape},
    "dirichlet": lambda x, shape: {"alpha": x + jnp.arange(4.0), "shape": fewer(shape, 4)},
    "t": lambda x, shape: {"df": 5 + x, "shape": shape},
    "f": lambda x, shape: {"dfnum": 5 + x, "dfden": 9.0, "shape": shape},
    "wald": lambda x, shape: {"mean": x, "shape": shape},
    "generalized_normal": lambda x, shape: {"p": 1 + x, "shape": shape},
    "ball": lambda x, shape: {"d": 4, "shape": fewer(shape, 4)},
    "double_sided_maxwell": lambda x, shape: {"loc": x, "scale": 1.0, "shape": shape},
    "poisson": lambda x, shape: {"lam": 20 * x, "shape": shape},
    "geometric": lambda x, shape: {"p": x, "shape": shape},
    "binomial": lambda x, shape: {"n": 100.0, "p": x, "shape": shape},
    "multinomial": lambda x, shape: {
        "n": 100.0,
        "p": jnp.tile(jnp.stack([x, x, x, 1 - 3 * x]), (*fewer(shape, 4), 1)),
    },
    "categorical": lambda x, shape: {"logits": x * jnp.arange(8.0), "shape": shape},
    "choice": lambda x, shape: {"a": 100, "p": x + jnp.arange(100.0), "shape": shape},
    "permutation": lambda x, shape: {"x": shape[0] if shape else 10},
}
CALLS |= dict.fromkeys(
    ("normal", "exponential", "gumbel", "laplace", "logistic", "cauchy", "rademacher", "maxwell"),
    CALLS["bits"],
)


def both(program, *arguments):
    """`program`, which uses `jax.random`, compiled with the patch and without."""

    def contender(context):
        @functools.cache
        def compiled():
            jax.clear_caches()  # or an inner jit would keep the other's functions
            with context():
                return jax.jit(lambda *given: program(*given)).lower(*given).compile()

        given = jax.device_put((jax.random.key(0), *arguments))
        return lambda: compiled()(*given)

    return lambda: {
        OURS: contender(jaxsim.random.patch),
        "jax.random": contender(contextlib.nullcontext),
    }


def rows(n):
    steps, lanes = max(n // 1024, 1), max(n // 64, 1)

    def many(name):
        return both(lambda key, x: getattr(jax.random, name)(key, **CALLS[name](x, (n,))), 0.3)

    def one_at_a_time(name):
        def step(_, item):
            return None, getattr(jax.random, name)(item[0], **CALLS[name](item[1], ()))

        keys = jax.random.split(jax.random.key(0), steps)
        return both(lambda _, *items: lax.scan(step, None, items)[1], keys, np.full(steps, 0.3))

    def chain(key):
        for _ in range(20):
            key, own = jax.random.split(key)
        return jax.random.normal(own)

    def walk(key):
        def step(key, _):
            key, own = jax.random.split(key)
            return key, jax.random.normal(own)

        return lax.scan(step, key, length=steps)

    return [
        *(Row(f"random.{name}, many", n, many(name)) for name in CALLS if name != "fold_in"),
        *(Row(f"random.{name}, one at a time", steps, one_at_a_time(name)) for name in CALLS),
        Row(
            "patched: 20 splits under vmap",
            lanes,
            both(lambda key: jax.vmap(chain)(jax.random.split(key, lanes))),
        ),
        Row("patched: 20 splits", 1, both(chain)),
        Row("patched: a scan that splits and draws a normal", steps, both(walk)),
        *(row(n) for library, row in LIBRARIES if importlib.util.find_spec(library)),
    ]


def predictive(n):
    def program(key):
        import numpyro
        from numpyro import distributions

        def model():
            rate = numpyro.sample("rate", distributions.Gamma(2.5, 0.5).expand([1000]))
            numpyro.sample("count", distributions.Poisson(rate))

        return numpyro.infer.Predictive(model, num_samples=max(n // 10_000, 1))(key)

    return Row("patched: NumPyro, gamma-Poisson predictive", 1, both(program))


def variational(n):
    def program(key, counts):
        import numpyro
        from numpyro import distributions

        def model():
            with numpyro.plate("sites", len(counts)):
                rate = numpyro.sample("rate", distributions.Gamma(2.0, 1.0))
                numpyro.sample("count", distributions.Poisson(rate), obs=counts)

        def guide():
            shape, rate = (jnp.exp(numpyro.param(x, jnp.ones(len(counts)))) for x in "ab")
            with numpyro.plate("sites", len(counts)):
                numpyro.sample("rate", distributions.Gamma(shape, rate))

        svi = numpyro.infer.SVI(model, guide, numpyro.optim.Adam(0.01), numpyro.infer.Trace_ELBO())
        return lax.scan(lambda state, _: svi.update(state), svi.init(key), length=10)[1]

    counts = np.random.default_rng(0).poisson(3, max(n // 100, 1))
    return Row("patched: NumPyro, an SVI step with a gamma guide", 10, both(program, counts))


def metropolis(n):
    steps = max(n // 256, 1)

    def program(key):
        import blackjax

        proposal = blackjax.mcmc.random_walk.normal(jnp.ones(2))
        walk = blackjax.additive_step_random_walk(lambda x: -(x * x).sum() / 2, proposal)

        def step(state, key):
            state, _ = walk.step(key, state)
            return state, state.position

        return lax.scan(step, walk.init(jnp.zeros(2)), jax.random.split(key, steps))[1]

    return Row("patched: BlackJAX, a random-walk Metropolis step", steps, both(program))


def dropout(n):
    def program(key, x):
        from flax import linen

        return linen.Dropout(0.1, deterministic=False).apply({}, x, rngs={"dropout": key})

    return Row("patched: Flax dropout", n, both(program, np.ones((max(n // 1024, 1), 1024))))


LIBRARIES = (
    ("numpyro", predictive),
    ("numpyro", variational),
    ("blackjax", metropolis),
    ("flax", dropout),
)
