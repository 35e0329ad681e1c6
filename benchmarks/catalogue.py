"""The less common laws, each beside NumPy's method or, failing that, its best construction."""

import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import OURS, Row, jitted

import jaxsim as js


def rows(n):
    rng, real = np.random.default_rng(0), jnp.zeros(()).dtype

    def sphere(dim, size):
        z = rng.standard_normal((size, dim), real)
        return z / np.sqrt(np.einsum("ij,ij->i", z, z))[:, None]

    def ball(dim, size):
        return sphere(dim, size) * rng.random((size, 1), real) ** (1 / dim)

    def orthogonal(dim, size):
        q, r = np.linalg.qr(rng.standard_normal((size, dim, dim), real))
        return q * np.sign(np.diagonal(r, 0, 1, 2))[:, None]

    def row(name, numpy, *parameters, static=(), width=1):
        size, sampler = max(n // width, 1), getattr(js, name)
        return Row(
            f"{name}({', '.join(map(str, static + parameters))})",
            size,
            lambda: {
                OURS: jitted(
                    lambda s, *p: sampler(s, *static, *p, shape=size), js.seed(0), *parameters
                ),
                "NumPy": lambda: numpy(*static, *parameters, size=size),
            },
        )

    return [
        row("f", rng.f, 5.0, 9.0),
        row("noncentral_chi_square", rng.noncentral_chisquare, 3.0, 2.0),
        row("noncentral_f", rng.noncentral_f, 5.0, 9.0, 2.0),
        row("rayleigh", rng.rayleigh, 2.0),
        row("maxwell", lambda scale, size: scale * np.sqrt(rng.chisquare(3, size)), 2.0),
        row("power", rng.power, 2.5),
        row("wald", rng.wald, 2.0, 3.0),
        row("von_mises", rng.vonmises, 1.0, 4.0),
        row(
            "generalized_normal",
            lambda c, size: stats.gennorm.rvs(c, size=size, random_state=rng),
            3.0,
        ),
        row("hypergeometric", rng.hypergeometric, 7, 13, 5),
        row("hypergeometric", rng.hypergeometric, 50_000, 90_000, 10_000),
        row(
            "multivariate_hypergeometric",
            rng.multivariate_hypergeometric,
            np.array([50, 90, 20, 40]),
            60,
            width=4,
        ),
        row("zipf", rng.zipf, 2.5),
        row("log_series", rng.logseries, 0.9),
        row("sphere", sphere, static=(3,), width=4),
        row("ball", ball, static=(3,), width=4),
        row("orthogonal", orthogonal, static=(8,), width=64),
    ]
