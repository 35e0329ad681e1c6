import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxsim import transforms as t

# Dyadic, so that both u and 1 - u are exact in float64.
TAILS = np.concatenate([2.0 ** -np.arange(50, 8, -1), np.arange(1, 256) / 512])
U = np.concatenate([TAILS, [0.5], 1 - TAILS[::-1]])

CONTINUOUS = {
    "exponential": (lambda u: t.exponential(u, rate=2.0), stats.expon(scale=0.5)),
    "normal": (t.normal, stats.norm()),
    "affine normal": (lambda u: t.normal(u, 100.0, 10.0), stats.norm(100, 10)),
    "lognormal": (lambda u: t.lognormal(u, 1.0, 0.25), stats.lognorm(0.25, scale=np.e)),
    "cauchy": (t.cauchy, stats.cauchy()),
    "laplace": (t.laplace, stats.laplace()),
    "logistic": (t.logistic, stats.logistic()),
    "gumbel": (lambda u: t.gumbel(u, 10.0, 2.0), stats.gumbel_r(10, 2)),
    "weibull": (lambda u: t.weibull(u, 4.0, 2.0), stats.weibull_min(4, scale=2)),
    "pareto": (lambda u: t.pareto(u, 4.0, 2.0), stats.pareto(4, scale=2)),
    "rayleigh": (lambda u: t.rayleigh(u, 2.0), stats.rayleigh(0, 2)),
    "power": (lambda u: t.power(u, concentration=4.0), stats.powerlaw(4)),
    "triangular": (lambda u: t.triangular(u, 1.0, 2.0, 5.0), stats.triang(0.25, 1, 4)),
    "falling": (lambda u: t.triangular(u, 1.0, 1.0, 5.0), stats.triang(0, 1, 4)),
    "rising": (lambda u: t.triangular(u, 0.0, 1.0, 1.0), stats.triang(1)),
}


def quantiles(law):
    return np.where(U <= 0.5, law.ppf(U), law.isf(1 - U))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_quantiles_equal_scipy_in_both_tails(name, dtype):
    transform, law = CONTINUOUS[name]
    x = transform(U)
    assert x.dtype == dtype
    np.testing.assert_allclose(x, quantiles(law), rtol=1e-6 if dtype == np.float32 else 1e-14)
    assert (np.diff(x) >= 0).all()
    assert np.isfinite(transform(np.array([0.0, 1.0]))).all()


def test_the_normal_to_the_end_of_the_format(dtype):
    u = np.geomspace(np.finfo(dtype).tiny, 0.5, 20_000).astype(dtype)
    tolerance = 1e-6 if dtype == np.float32 else 5e-15
    np.testing.assert_allclose(jax.jit(t.normal)(u), special.ndtri(u.astype(float)), tolerance)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_derivative_in_u_is_one_over_the_density(name):
    transform, law = CONTINUOUS[name]
    u = np.array([0.01, 0.2, 0.4375, 0.5, 0.8, 0.99])
    slope = jax.grad(lambda u: transform(u).sum())(u)
    np.testing.assert_allclose(slope, 1 / law.pdf(law.ppf(u)), rtol=2e-4)


BOUNDS = [
    (-1, 2), (-np.inf, np.inf), (-np.inf, 0.5), (0, np.inf), (-2**-20, 2**-19), (0.25, 0.5),
    (5.5, 1e6), (-1e6, -5.5), (3, 3 + 2**-10), (40, 41), (1024, np.inf), (-9, -8.75), (-30, 0.125),
]  # fmt: skip


@pytest.mark.parametrize(("lower", "upper"), BOUNDS)
def test_truncated_normal_against_mpmath(lower, upper, dtype):
    u = U[::12]
    x = np.asarray(t.truncated_normal(u, lower, upper), float)
    assert lower <= x.min() and x.max() <= upper
    assert (np.diff(x) >= 0).all()
    sign, eps = -1 if lower > 0 else 1, float(np.finfo(dtype).eps)
    with mpmath.workdps(50):
        start, end = mpmath.ncdf(sign * lower), mpmath.ncdf(sign * upper)
        for level, value in zip(u, x, strict=True):
            miss = sign * (mpmath.ncdf(sign * value) - start - level * (end - start))
            floor = min(upper - lower, 1 / max(lower, -upper, 1))
            assert abs(miss / mpmath.npdf(value)) < 24 * eps * max(abs(value), floor)


def test_truncated_normal_keeps_small_values_far_from_loc():
    x = t.truncated_normal(U, 0.0, np.inf, -1e4, 1.0)
    np.testing.assert_allclose(x, quantiles(stats.expon(scale=1e-4)), rtol=1e-5)


@pytest.mark.parametrize("a", [0.01, 0.3, 1, 1.9, 2.5, 11.5, 12.5, 100, 1e4])
def test_gamma_against_scipy(a, dtype):
    a = float(dtype.type(a))
    x, expected = t.gamma(U, a, rate=1.0), quantiles(stats.gamma(a))
    shown = expected > 1e-30
    tolerance = (2e-5 if dtype == np.float32 else 1e-12) * max(1, 0.1 / a) ** 2
    np.testing.assert_allclose(np.asarray(x)[shown], expected[shown], rtol=tolerance)
    assert (np.asarray(x)[~shown] < 2e-30).all()


@pytest.mark.parametrize("a", [0.1, 1, 2.5, 11.5, 12.5, 1e3, 1e5])
@pytest.mark.usually(
    "float32-0.1", "float32-11.5", "float32-12.5", "float32-100000.0", "float64-2.5"
)
def test_the_gamma_derivative_against_differences(a, dtype):
    u = np.array([1e-3, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999, 1 - 2.0**-30])
    slope = jax.grad(lambda a: t.gamma(u, a).sum())(jnp.full(len(u), a, dtype))
    step = 1e-6 * a
    expected = (stats.gamma(a + step).isf(1 - u) - stats.gamma(a - step).isf(1 - u)) / (2 * step)
    np.testing.assert_allclose(slope, expected, rtol=1e-4 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("u", [-0.1, 1.5, np.nan])
def test_a_bad_uniform_is_loud(u):
    with pytest.raises(ValueError, match="u must be in"):
        t.normal(u)
    assert np.isnan(jax.jit(t.normal)(np.array([u, 0.5]))).tolist() == [True, False]
