import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from jaxsim import transforms as t
from tests.marks import thorough, with_thorough

INF = np.inf
pytestmark = pytest.mark.usefixtures("quick_compiler")


def truncated(u, lower, upper, loc, scale):
    return stats.truncnorm.ppf(u, (lower - loc) / scale, (upper - loc) / scale, loc, scale)


# A transform, its oracle, and points (u, parameters).
CASES = {
    "gamma": (t.gamma, lambda u, a: special.gammaincinv(a, u), [(0.9, 2.5), (0.2, 0.4), (0.6, 40)]),
    "truncated_normal": (
        t.truncated_normal,
        truncated,
        [(0.3, 0, 30, -0.5, 1), (0.9, 2, 3, 0, 0.7), (0.1, -3, -1, 1, 2), (0.7, -1, 2, 0, 1)],
    ),
    "normal": (t.normal, stats.norm.ppf, [(0.3, 1, 2), (0.5, 0, 1), (0.95, 0, 1)]),
    "weibull": (t.weibull, lambda u, c, s: stats.weibull_min.ppf(u, c, 0, s), [(0.7, 1.5, 2)]),
    "gumbel": (t.gumbel, stats.gumbel_r.ppf, [(0.2, 1, 2), (0.7, 1, 2)]),
    "cauchy": (t.cauchy, stats.cauchy.ppf, [(0.1, 1, 2), (0.5, 1, 2)]),
    "generalized_inverse": (
        lambda u, a: t.generalized_inverse(u, lambda x: x**a, (0, 1)),
        lambda u, a: u ** (1 / a),
        [(0.3, 2.5)],
    ),
}


def by_differences(function, x, h=2e-4):
    steps = h * np.eye(len(x))
    return np.array(
        [
            [
                sum(i * j * function(*(x + i * a + j * b)) for i in (-1, 1) for j in (-1, 1))
                for a in steps
            ]
            for b in steps
        ]
    ) / (4 * h * h)


@pytest.mark.parametrize("name", with_thorough(CASES, "truncated_normal"))
@pytest.mark.usually("gamma", "normal", "generalized_inverse")
def test_the_hessian_of_a_quantile(name):
    transform, oracle, points = CASES[name]
    hessian = jax.jit(jax.hessian(lambda x: transform(*x)))
    for x in np.array(points, float):
        expected = by_differences(oracle, x)
        np.testing.assert_allclose(hessian(x), expected, 2e-3, 1e-4 + 1e-5 * abs(expected).max())


@pytest.mark.parametrize(
    ("draw", "mean", "x"),
    [
        (
            lambda s, m, **o: js.truncated_normal(s, 0, INF, m, **o)[1],
            lambda m: m + stats.norm.pdf(m) / stats.norm.cdf(m),
            -0.5,
        ),
        (lambda s, a, **o: js.loggamma(s, a, **o)[1], special.digamma, 0.8),
        thorough(lambda s, a, **o: js.beta(s, a, 2.0, **o)[1], lambda a: a / (a + 2), 1.5),
    ],
)
@pytest.mark.usually("*-psi-*")
def test_second_derivatives_of_draws_are_unbiased(draw, mean, x):
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(lambda x: draw(js.seed(0), x, shape=2**14))))(x)
    values = np.asarray(curvature, float)
    assert abs(values.mean() - by_differences(mean, np.array([x]))[0, 0]) < 4.5 * stats.sem(values)
    assert stats.sem(values) < 0.03 * abs(values.mean())


def test_bisection_has_no_derivative_at_a_jump():
    def quantile(at):
        return t.generalized_inverse(0.5, lambda x: jnp.where(x < at, 0.0, 1.0))

    assert quantile(2.0) == 2 and np.isnan(
        jax.grad(lambda u: t.generalized_inverse(u, jnp.sign))(0.5)
    )
