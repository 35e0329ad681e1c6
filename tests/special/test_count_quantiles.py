import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxsim import transforms as t
from jaxsim._special import count_quantiles

TAILS = np.concatenate([np.geomspace(1e-30, 0.01, 1500), np.linspace(0.01, 0.499, 1500)])
U = np.concatenate([TAILS, 1 - TAILS[TAILS > 1e-15][::-1]])


def assert_inverts(x, law, dtype):
    """F(x - 1) <= u < F(x), to a relative accuracy in whichever tail u is."""
    x = np.asarray(x, np.int64)
    assert (np.diff(x) >= 0).all()
    tail = np.minimum(U, 1 - U)
    slack = 1 + (1e-6 if dtype == np.float32 else 1e-11) * (4 - 3 * np.log(tail))
    lower = (law.cdf(x - 1) <= tail * slack) & (tail <= law.cdf(x) * slack)
    upper = (law.sf(x) <= tail * slack) & (tail <= law.sf(x - 1) * slack)
    wrong = ~np.where(U < 0.5, lower, upper)
    assert not wrong.any(), (U[wrong][:5], x[wrong][:5])


@pytest.mark.parametrize("rate", [1e-12, 1e-3, 0.7, 5, 19.99, 20, 20.5, 33.3, 100, 1000.25, 1e5])
def test_poisson_inverts_the_cdf(rate, dtype):
    rate = float(dtype.type(rate))
    for given in (rate, np.full(U.shape, rate)):
        assert_inverts(t.poisson(U, given), stats.poisson(rate), dtype)


@pytest.mark.parametrize("rate", [1e8, 2e9])
def test_poisson_at_large_rates_against_mpmath(rate, dtype):
    u = [1e-9, 0.01, 0.3, 0.5, 0.9]
    for level, x in zip(u, t.poisson(u, rate).tolist(), strict=True):
        with mpmath.workdps(40):

            def density(s, x=x):
                return mpmath.exp(x * mpmath.log(s) - s - mpmath.loggamma(x + 1))

            cdf = mpmath.quad(density, [rate + k * rate**0.5 for k in range(0, 16, 3)])
            step = density(mpmath.mpf(rate))
        slack = 0.2 * step if dtype == np.float32 else 0
        assert cdf - step - slack <= level < cdf + slack


BINOMIALS = [
    (1, 0.5), (5, 0.25), (39, 0.5), (40, 0.5), (41, 0.51), (64, 0.75), (200, 0.1), (1000, 0.3),
    (1000, 0.999), (10**6, 2e-5), (10**9, 0.3), (2 * 10**9, 1e-9),
    (2**31 - 1, 0.5), (2**31 - 1, 1e-7),
]  # fmt: skip


@pytest.mark.parametrize(("n", "p"), BINOMIALS)
def test_binomial_inverts_the_cdf(n, p, dtype):
    p = float(dtype.type(p))
    # SciPy's own error grows with n.
    assert_inverts(t.binomial(U, n, p), stats.binom(n, p), dtype if n < 10**6 else np.float32)


def test_ends_and_ties():
    assert t.binomial([0, 1], 1000, 0.3).tolist() == [0, 1000]
    assert t.binomial([0, 1], 1000, 0.7).tolist() == [0, 1000]
    assert t.binomial([0, 0.5, 1], 7, [[0], [1]]).tolist() == [[0, 0, 0], [7, 7, 7]]
    assert t.binomial([0.25, 0.5, 0.75], 2, 0.5).tolist() == [1, 1, 2]
    assert t.poisson([0, 1], [[0], [1e6]])[:, 0].tolist() == [0, 0]
    assert t.geometric([0, 0.49, 0.51, 0.76], 0.5).tolist() == [1, 1, 2, 3]
    assert t.geometric([0, 1], 1.0, count="failures").tolist() == [0, 0]


@pytest.mark.parametrize("p", [1e-6, 0.1, 0.3, 0.45, 0.5])
@pytest.mark.parametrize("mean", [20, 27, 60, 200])
def test_series_error_bound(x64, mean, p):
    """Just either side of each step of the cdf, the series is right or says that it is unsure."""
    n = int(np.ceil(mean / p))
    k = np.arange(min(n, 3 * mean))
    law = stats.binom(n, p)
    steps = np.where(law.cdf(k) < 0.5, law.cdf(k), -law.sf(k))
    for shift in np.geomspace(1e-8, 1e-1, 15):
        for side in (0, 1):
            folded = steps + (2 * side - 1) * shift * np.minimum(abs(steps), law.pmf(k + side))
            whole = np.uint64(n * p)
            arguments = (whole, n * p - whole, n * p * (1 - p), 1 - 2 * p)
            x = np.asarray(SERIES(jnp.asarray(folded), *arguments))
            assert ((x == k + side) | (x == 2**64 - 1) | (abs(steps) < 1e-300)).all()


SERIES = jax.jit(count_quantiles._by_series)


@pytest.mark.parametrize("trials", [None, 1, 40, 1000, 10**9])
def test_rough_sums_error_bound(x64, trials, monkeypatch):
    """Beside each step of the cdf, a sum with a third of the margin is right or is unsure."""
    mean = np.random.default_rng(0).uniform(0, 20, (2000, 1))
    if trials is None:
        law, terms = stats.poisson(mean), count_quantiles._Terms(mean)
    else:
        p = mean / max(trials, 40)
        law, terms = stats.binom(trials, p), count_quantiles._Terms(p / (1 - p), np.float64(trials))
    cdf = law.cdf(np.arange(60))
    shifts = np.geomspace(1e-8, 1e-4, 12)
    u = np.clip(cdf[:, :45] + np.hstack([shifts, -shifts])[:, None, None], 0, 1 - 1e-12)
    expected = (cdf[:, None] <= u[..., None]).sum(-1)

    def wrong_and_sure(share):
        monkeypatch.setattr(count_quantiles, "_ROUGH_ERROR", share * ROUGH_ERROR)
        rough = jax.jit(lambda *x: count_quantiles._by_rough_sums(*x))
        x = np.asarray(
            rough(
                np.where(u < 0.5, u, u - 1), jax.tree.map(lambda x: x[None] if x.ndim else x, terms)
            )
        )
        return ((x != expected) & (x != 2**64 - 1)).sum(), (x == expected).sum()

    wrong, sure = wrong_and_sure(1 / 3)
    assert not wrong and sure > 10_000
    assert wrong_and_sure(0)[0]


ROUGH_ERROR = count_quantiles._ROUGH_ERROR


@pytest.mark.parametrize("most", [1.5, 20])
@pytest.mark.parametrize("trials", [None, 40])
@pytest.mark.parametrize("shape", [(20_000, 4), (2000, 3, 2, 64)], ids=["scalar", "array"])
@pytest.mark.usually("scalar-None-1.5", "array-40-20")
def test_the_short_sums_of_a_kernel_give_the_counts_of_the_long_ones(
    shape, trials, most, monkeypatch
):
    """Each row is one vector of lanes, with just one draw that is close to a step of the cdf."""
    rng = np.random.default_rng(0)
    mean, u = rng.uniform(0, most, shape), rng.uniform(size=shape)
    law = stats.poisson(mean) if trials is None else stats.binom(trials, mean / trials)
    shifts = rng.choice([-1, 0, 1], u.shape) * 10 ** rng.uniform(-9, -4, u.shape)
    u[..., 0] = np.clip(law.cdf(law.ppf(u)) + shifts, 0, 1 - 1e-12)[..., 0]
    folded = np.where(u < 0.5, u, u - 1).astype(np.float32)
    odds = np.float32(mean if trials is None else mean / (trials - mean))

    def by(sums):
        terms = count_quantiles._Terms(odds, trials and np.full(u.shape, trials, np.float32))
        return jax.lax.map(lambda row: sums(*row), (folded, terms))

    def in_lanes(*given):
        return count_quantiles._by_rough_sums_in_lanes(*given, jnp.asarray(True))

    expected = by(count_quantiles._by_sums)
    np.testing.assert_array_equal(by(in_lanes), expected)
    monkeypatch.setattr(count_quantiles, "_ROUGH_ERROR", 0)
    assert (by(in_lanes) != expected).any()


def test_geometric_is_the_ceiling_of_an_exponential(x64):
    u = U[U > 1e-9]
    expected = np.ceil(special.log1p(-u) / special.log1p(-0.16))
    np.testing.assert_array_equal(t.geometric(u, 0.16), expected)


def test_the_float32_filter_keeps_the_side_of_a_tiny_uniform(x64):
    """From 64 draws with parameters of their own, float64 sums are tried in float32 first."""
    for count in (1, 64):
        u, rate, p = (np.full(count, x) for x in (1.0, 5.0, 0.9))
        assert (t.poisson(u, rate) > 100).all()
        expected = stats.binom.ppf(1e-50, 100, 0.9)
        assert (t.binomial(1e-50 * u, 100, p) == int(expected)).all()
