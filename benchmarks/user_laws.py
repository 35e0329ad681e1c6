"""Laws that a user writes down, with set-up timed apart."""

import jax.numpy as jnp
import numpy as np
from jax import random
from scipy.stats import sampling
from timing import OURS, Row, jitted

import jaxsim as js


class Bell:
    def pdf(self, x):
        return np.exp(-x * x / 2)


def bell(x):
    return jnp.exp(-x * x / 2)


def hat(x):
    return 1 - abs(x)


def rows(n):
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(1000))
    alias = {
        OURS: lambda: js.discrete_table(weights),
        "SciPy": lambda: sampling.DiscreteAliasUrn(weights, random_state=rng),
    }
    inverse = {
        OURS: lambda: js.inverse_table(pdf=bell),
        "SciPy": lambda: sampling.NumericalInversePolynomial(Bell(), random_state=rng),
    }

    data = rng.standard_t(4, 300)
    likelihood = {
        OURS: lambda: js.inverse_table(logpdf=lambda m: -2.5 * jnp.log1p((data - m) ** 2 / 4).sum())
    }

    def from_table(sampler, builders):
        urn = builders["SciPy"]()
        ours = jitted(lambda *given: sampler(*given, shape=n), js.seed(0), builders[OURS]())
        return {OURS: ours, "SciPy": lambda: urn.rvs(n)}

    def categories():
        choice = jitted(lambda key, p: random.choice(key, 1000, (n,), p=p), random.key(0), weights)
        return from_table(js.discrete, alias) | {"jax.random": choice}

    def numpy_rejection():
        kept = np.zeros(0)
        while (missing := n - len(kept)) > 0:
            x, y = rng.uniform(-1, 1, 2 * missing + 5000), rng.random(2 * missing + 5000)
            kept = np.hstack([kept, x[y < hat(x)]])
        return kept[:n]

    def rejection():
        ours = jitted(lambda state: js.rejection(state, hat, (-1, 1), 1, shape=n), js.seed(0))
        return {OURS: ours, "NumPy": numpy_rejection}

    return [
        Row("1,000 categories", n, categories),
        Row("1,000 categories, set-up", 1, lambda: alias),
        Row("tabulated density", n, lambda: from_table(js.inverse, inverse)),
        Row("tabulated density, set-up", 1, lambda: inverse),
        Row("likelihood of 300 points, set-up", 1, lambda: likelihood),
        Row("hat density by rejection", n, rejection),
    ]
