from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsim as js
from tests.marks import thorough
from tests.oracles import LEVEL, fit, frequencies_fit

pytestmark = pytest.mark.usefixtures("quick_compiler")


def masses(table):
    """What each category gets of the 2**64 fractions, read from the table."""
    low, high = (np.asarray(limb, np.uint64) for limb in table.entries)
    bucket = np.uint64(2**64 // len(low))
    alias, kept = divmod(high << np.uint64(32) | low, bucket)
    total = kept.astype(object)
    np.add.at(total, alias.astype(int), (bucket - kept).astype(object))
    return total


WEIGHT = st.sampled_from([0.0, 1.0, 2.0]) | st.floats(2.0**-60, 2.0**60, width=32)


@given(
    st.sampled_from([1, 2, 5, 64, 100])
    .flatmap(lambda k: st.lists(WEIGHT, min_size=k, max_size=k))
    .filter(any)
)
def test_the_table_holds_the_exact_probabilities(weights):
    got = masses(js.discrete_table(weights))
    total = sum(map(Fraction, weights))
    assert not any(got[len(weights) :])
    for weight, mass in zip(weights, got, strict=False):
        assert abs(mass - Fraction(weight) / total * 2**64) <= (
            2 * len(weights) + 4 if weight else 0
        )


@pytest.mark.parametrize("count", [99, *(thorough(k) for k in (1, 5, 64, 70_000))])
def test_concrete_and_traced_weights_give_the_same_bits(count, dtype):
    rng, build = np.random.default_rng(count), jax.jit(lambda w: js.discrete_table(w).entries)
    for _ in range(300 if count < 100 else 3):
        spread = 2.0 ** rng.uniform(-70, 0, count)
        for weights in (rng.random(count), rng.integers(0, 3, count), spread, np.ones(count)):
            weights = weights.astype(dtype)
            weights[rng.integers(count)] += not weights.any()
            np.testing.assert_array_equal(js.discrete_table(weights).entries, build(weights))


def test_weights_twelve_orders_apart():
    got = masses(js.discrete_table([1e12, 1.0, 3.0]))
    np.testing.assert_allclose(got[1:3].astype(float) / 2**64, [1e-12, 3e-12], rtol=1e-6)


def test_millions_of_zero_weights_are_never_drawn():
    weights = np.repeat(np.float32([1, 0]), [5_000_000, 2_000_000])
    x = jax.jit(lambda w: js.discrete(js.seed(0), js.discrete_table(w), shape=2**21)[1])(weights)
    assert frequencies_fit(x // 100_000, [1] * 50 + [0] * 20) > LEVEL


def test_values_in_any_order(dtype):
    table = js.discrete_table([35, 15, 40, 10], [4, 1, 3, 2])
    x = js.discrete(js.seed(0), table, shape=2**18)[1]
    assert frequencies_fit(x, [0, 15, 10, 40, 35]) > LEVEL
    assert frequencies_fit(x, [0, 15.5, 10, 39.5, 35]) < LEVEL


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_weights_outside_float32(scale):
    assert masses(js.discrete_table([scale, 0, scale, 2 * scale])).tolist() == [
        2**62,
        0,
        2**62,
        2**63,
    ]


def test_batched_weights_and_vector_values():
    weights, points = np.array([[1.0, 0, 3], [0, 1, 1]]), np.arange(6.0).reshape(3, 2)
    index = js.discrete(js.seed(0), js.discrete_table(weights), shape=(2**16, 2))[1]
    assert min(frequencies_fit(index[:, i], weights[i]) for i in range(2)) > LEVEL
    for table in (
        js.discrete_table(weights, points),
        jax.vmap(lambda w: js.discrete_table(w, points))(weights),
    ):
        np.testing.assert_array_equal(
            js.discrete(js.seed(0), table, shape=(2**16, 2))[1], points[index]
        )


def test_resampling_inside_a_scan():
    def resample(state, weights):
        return js.discrete(state, js.discrete_table(weights), shape=50)

    weights = np.random.default_rng(0).random((3, 20)).astype(np.float32)
    state, expected = js.seed(0), []
    for row in weights:
        state, x = resample(state, row)
        expected.append(x)
    np.testing.assert_array_equal(jax.lax.scan(resample, js.seed(0), weights)[1], expected)


@pytest.mark.parametrize(
    ("pmf", "start", "law"),
    [
        (lambda k: jax.scipy.stats.poisson.pmf(k, 5), 0, stats.poisson(5)),
        (lambda k: jax.scipy.stats.poisson.pmf(k, 5000), 0, stats.poisson(5000)),
        (stats.poisson(5).pmf, 0, stats.poisson(5)),
        (lambda k: 0.5**k if k else 0, 0, stats.geom(0.5)),
        (lambda k: 0.01 * 0.99 ** (k - 1), 1, stats.geom(0.01)),
    ],
)
def test_an_infinite_support(pmf, start, law):
    table = js.discrete_table(pmf=pmf, start=start)
    assert 0 < table.neglected < 2.0**-64
    np.testing.assert_allclose(table.neglected, law.sf(start + table.categories - 1), rtol=1e-3)
    assert fit(js.discrete(js.seed(0), table, shape=2**18)[1], law) > LEVEL


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": [1, -1]}, ValueError, "non-negative.*-1"),
        ({"weights": [1, np.nan]}, ValueError, "nan"),
        ({"weights": []}, ValueError, "not empty"),
        ({"weights": [0, 0]}, ValueError, "all zero"),
        ({"weights": [1, 1], "values": [1]}, ValueError, "one entry for each"),
        ({"weights": [1], "values": [2**40]}, ValueError, "fit int32"),
        ({"weights": [1], "values": ["a"]}, TypeError, "values"),
        ({}, TypeError, "either"),
        ({"pmf": lambda k: 0.5**k}, ValueError, "sum to 1"),
        ({"pmf": lambda k: 1 / (k + 1) / (k + 2)}, ValueError, "heavy tail"),
        ({"weights": [1, 1], "values": [20240101.0, 20240103.0]}, ValueError, "as integers"),
        ({"weights": [1, 1], "values": [0.0, 20240103.0]}, ValueError, "20240103"),
        ({"weights": [1, 1], "values": [1.7e9 + 0.25, 1.7e9 + 300]}, ValueError, "fit float32"),
        ({"weights": [1, 1], "values": [1e-50, 2e-50]}, ValueError, "fit float32"),
        ({"weights": [1], "values": [1e39]}, ValueError, "fit float32"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        js.discrete_table(**options)


def test_bad_traced_weights_mark_only_their_own_draws():
    weights = jnp.array([[0, 1], [0, 0], [-1, 2], [np.nan, 1], [np.inf, 1]])
    x = jax.jit(lambda w: js.discrete(js.seed(0), js.discrete_table(w))[1])(weights)
    assert x.tolist() == [1] + [-(2**31)] * 4


@pytest.mark.parametrize("values", [[0.1, 0.3], [1e11, 6.02e23], [0.3, 0.1 + 0.2], [np.inf, 1.0]])
def test_measures_may_lose_their_last_digits(values):
    draws = js.discrete(js.seed(0), js.discrete_table([1, 1], values), shape=50)[1]
    assert set(draws.tolist()) == set(np.float32(values).tolist())


@pytest.mark.parametrize(("value", "dtype"), [(20240101, np.float32), (257, jnp.bfloat16)])
def test_a_float_dtype_must_not_change_a_label(value, dtype):
    def draw(table):
        return js.discrete(js.seed(0), table, dtype=dtype)[1]

    table, held = (js.discrete_table([1, 1], [x, x]) for x in (value, value - 1))
    with pytest.raises(ValueError, match=str(value)):
        draw(table)
    assert np.isnan(float(jax.jit(draw)(table))) and float(jax.jit(draw)(held)) == value - 1


def test_the_transform_resolves_a_light_last_category():
    assert js.transforms.discrete([1 - 1e-8, 1 - 1e-10], [1, 1e-9]).tolist() == [0, 1]
