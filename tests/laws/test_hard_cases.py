"""Where float32 samplers usually go wrong. Parameters are traced and x64 is off."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from jaxsim import generators as g
from tests.oracles import LEVEL, fit, frequencies_fit, replay

N = 2**20
INVALID = np.iinfo(np.int32).min


def traced(sampler, *arguments, shape=N):
    draw = jax.jit(lambda *values: sampler(js.seed(0), *values, shape=shape)[1])
    return np.asarray(draw(*arguments))


@pytest.mark.parametrize(
    ("sampler", "arguments", "law"),
    [
        (js.poisson, (1e6,), stats.poisson(1e6)),
        (js.poisson, (1e8,), stats.poisson(1e8)),
        (js.poisson, (2.1e9,), stats.poisson(float(np.float32(2.1e9)))),
        (js.binomial, (10**9, 0.3), stats.binom(10**9, float(np.float32(0.3)))),
        (js.binomial, (2**31 - 1, 0.5), stats.binom(2**31 - 1, 0.5)),
        (js.geometric, (3e-8,), stats.geom(3e-8)),
        (js.negative_binomial, (100.0, 1e-7), stats.nbinom(100, 1e-7)),
    ],
)
@pytest.mark.usually("poisson-arguments0-*", "binomial-arguments3-*", "negative_binomial-*")
def test_large_counts_keep_their_moments_and_low_bits(sampler, arguments, law):
    x = traced(sampler, *arguments)
    assert x.dtype == np.int32
    assert abs(x.mean() - law.mean()) < 4.5 * law.std() / N**0.5
    assert abs(x.var() / law.var() - 1) < 4.5 * ((law.stats("k") + 2) / N) ** 0.5
    assert frequencies_fit(x % 256, np.ones(256)) > LEVEL


def test_many_trials_of_a_rare_event():
    assert abs(traced(js.binomial, 2e9, 1e-9).mean() - 2) < 0.006


def test_a_normal_truncated_far_out():
    assert abs(traced(js.truncated_normal, 5.5, 1e6).mean(dtype=float) - 5.67141) < 8e-4


def test_a_beta_that_is_nearly_a_coin():
    x = traced(js.beta, 0.001, 0.001)
    assert ((x > 0) & (x < 1)).all()
    expected = stats.beta(0.001, 0.001).cdf(0.001)
    np.testing.assert_allclose([np.mean(x < 0.001), np.mean(x > 0.999)], expected, atol=0.0025)


def test_degenerate_parameters_give_the_constant_among_others():
    states = js.split(js.seed(0), 4)
    n, p = np.array([0, 9, 10**9 + 1, 10**6]), np.array([0.3, 0, 1, 0.5])
    assert jax.vmap(js.binomial)(states, n, p)[1][:3].tolist() == [0, 0, 10**9 + 1]
    assert jax.vmap(js.poisson)(states, np.array([0, 1e8, 0, 5]))[1][::2].tolist() == [0, 0]
    assert jax.vmap(js.geometric)(states, np.array([1, 0.1, 1, 0.5]))[1][::2].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("sampler", "arguments"),
    [
        (js.poisson, (np.inf,)),
        (js.poisson, (3e9,)),
        (js.geometric, (1e-20,)),
        (js.binomial, (3e9, 0.5)),
        (js.negative_binomial, (10.0, 1e-12)),
    ],
)
@pytest.mark.usually("poisson-arguments0", "geometric-*")
def test_overflow_is_loud(sampler, arguments):
    assert (traced(sampler, *arguments, shape=1000) == INVALID).all()
    with pytest.raises(ValueError, match="must"):
        sampler(js.seed(0), *arguments)


def test_only_the_draws_that_overflow_are_marked():
    x = traced(js.geometric, 1e-9)
    assert (x[x != INVALID] > 0).all()
    assert abs(np.mean(x == INVALID) - np.exp(-(2**31) * 1e-9)) < 0.0015
    with pytest.raises(ValueError, match="count passed 127"):
        js.negative_binomial(js.seed(0), 1, 0.02, shape=1000, dtype=np.int8)


@pytest.mark.parametrize("p", [1e-10, 2.0**-40, 0.3, 1 - 2.0**-24])
def test_bernoulli_switches_at_p(p):
    p = float(np.float32(p))
    edge, margin = int(p * 2**64), int(min(p, 1 - p) * 2**42)
    state = replay([0, edge - margin, edge + margin, 2**64 - 1])
    assert js.bernoulli(state, p, shape=4)[1].tolist() == [True, True, False, False]


def test_tails_reach_past_a_float32_uniform():
    state = replay([1, 2**64 - 1, 2**14, 2**64 - 2**14])
    z = stats.norm.isf([2.0**-64, 2.0**-50]).repeat(2) * [-1, 1, -1, 1]
    np.testing.assert_allclose(js.normal(state, shape=4)[1], z, rtol=1e-6)
    np.testing.assert_allclose(js.exponential(state, shape=2)[1], [2.0**-64, 64 * np.log(2)], 1e-6)
    assert js.poisson(state, 5.0, shape=4)[1].tolist() == [0, 36, 0, 31]


@pytest.mark.parametrize("make", [js.seed, g.minstd, g.mrg32k3a, lambda s: g.mt19937(s, "r")])
def test_a_wide_range_of_integers_is_unbiased(make):
    x = np.asarray(jax.jit(lambda high: js.integers(make(1), 0, high, shape=N)[1])(3 * 2**29))
    assert frequencies_fit(x >> 29, np.ones(3)) > LEVEL
    assert frequencies_fit(x % 12, np.ones(12)) > LEVEL


@pytest.mark.parametrize("name", ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"])
def test_integers_cover_the_whole_dtype(name):
    low, high = int(np.iinfo(name).min), int(np.iinfo(name).max) + 1
    with jax.enable_x64(name.endswith("64")):
        ends = js.integers(replay([0, 2**63, 2**64 - 1]), low, high, shape=3, dtype=name)[1]
        assert ends.tolist() == [low, (low + high) // 2, high - 1]
        assert js.integers(js.seed(0), high - 1, high, dtype=name)[1].item() == high - 1
        with pytest.raises(ValueError, match="high"):
            js.integers(js.seed(0), 0, high + 1, dtype=name)


def test_a_range_near_two_to_the_64_is_unbiased(x64):
    x = np.asarray(js.integers(js.seed(0), 0, 3 * 2**62, shape=N, dtype=np.uint64)[1])
    assert frequencies_fit((x % 3).astype(int), np.ones(3)) > LEVEL


def test_counts_past_int32_in_x64(x64):
    x = np.asarray(js.binomial(js.seed(0), 2**62 + 1, 0.25, shape=N)[1]) - 2**60
    assert fit(x, stats.norm(0, (3 * 2**58) ** 0.5)) > LEVEL
    assert frequencies_fit(x % 16, np.ones(16)) > LEVEL


def test_classical_generators_invert_one_uniform_per_draw():
    words = np.asarray(js.raw(g.minstd(1), 1000)[1], np.int64)
    u, state = words / (2**31 - 1), g.minstd(1)
    np.testing.assert_allclose(js.exponential(state, shape=1000)[1], -np.log1p(-u), rtol=1e-6)
    np.testing.assert_array_equal(js.integers(state, 1, 7, shape=1000)[1], 1 + np.floor(6 * u))
    np.testing.assert_array_equal(js.poisson(state, 5, shape=1000)[1], stats.poisson(5).ppf(u))
    assert js.integers(g.lcg(1, 7, 10, 7), 0, 10, shape=4)[1].tolist() == [4, 1, 8, 5]


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-1, 0), (1e7, 1e7 + 1), (-3e38, 3e38)])
def test_uniform_never_returns_high(low, high, dtype):
    x = js.uniform(replay([0, 2**64 - 1]), low, high, shape=2)[1]
    assert x[0] == dtype.type(low) and x[1] < dtype.type(high)


def test_zipf_near_one_overflows_loudly_at_the_right_rate():
    x, total = traced(js.zipf, 1.125), special.zeta(1.125)
    edges = np.array([1, 2, 10, 1e4, 2**24, 2**30, 2**31])
    shares = -np.diff(special.zeta(1.125, edges), append=0) / total
    assert frequencies_fit(np.searchsorted(edges, abs(x.astype(int)), "right") - 1, shares) > LEVEL
    assert frequencies_fit(x[x > 2**24] % 256, np.ones(256)) > LEVEL
    with pytest.raises(ValueError, match="count passed"):
        js.zipf(js.seed(0), 1.125, shape=1000)


def test_zipf_keeps_its_low_bits_in_x64(x64):
    x = np.asarray(js.zipf(js.seed(0), 0, 2**62 + 5, shape=N // 8)[1])
    assert min(frequencies_fit(y, np.ones(16)) for y in (x % 16, x >> 58)) > LEVEL


def test_log_series_nearer_to_one_than_float32():
    x = np.asarray(js.log_series(js.seed(0), 1 - 1e-8, shape=N // 8)[1])
    total, edges = -np.log(1e-8), np.array([1e4, 1e6, 1e8, 3e8])
    tails = [1, 1 - 1 / total, *special.exp1(1e-8 * edges) / total, 0]
    assert frequencies_fit(np.searchsorted([1, *edges], x), -np.diff(tails)) > LEVEL
    assert frequencies_fit(x[x > 2**24] % 64, np.ones(64)) > LEVEL


def test_urns_that_leave_no_choice_and_huge_ones():
    good, bad, n = np.array(
        [[0, 0, 0], [5, 0, 3], [0, 5, 3], [5, 9, 14], [5, 9, 0], [2**31 - 1, 0, 2**31 - 1]]
    ).T
    assert (traced(js.hypergeometric, good, bad, n, shape=(99, 6)) == [0, 3, 0, 5, 0, n[-1]]).all()
    x = traced(js.hypergeometric, 2**31 - 1, 2**31 - 1, 2**31 - 1)
    assert frequencies_fit(x % 256, np.ones(256)) > LEVEL
    assert abs(x.var() / 2**28 - 1) < 4.5 * (2 / N) ** 0.5
