import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsim as js
from tests.marks import thorough
from tests.oracles import LEVEL, frequencies_fit, replay

pytestmark = pytest.mark.usefixtures("quick_compiler")
METHODS = ("systematic", "stratified", "residual", "multinomial")
WEIGHTS, N = [5, 0, 2, 9, 1], 4


def enumerated(method):
    """The chance of each vector of counts, coded in base N + 1."""
    total, size = sum(WEIGHTS), len(WEIGHTS)
    ends = list(itertools.accumulate(Fraction(N * w, total) for w in WEIGHTS))
    codes, law = (N + 1) ** np.arange(size), np.zeros((N + 1) ** size)
    # Every boundary is a multiple of 1 / total, so these points stand for all uniforms.
    grid = [Fraction(2 * i + 1, 2 * total) for i in range(total)]
    strata = [[sum(end <= j + u for end in ends) for u in grid] for j in range(N)]
    copies = [i for i, w in enumerate(WEIGHTS) for _ in range(N * w // total)]
    rests = [i for i, w in enumerate(WEIGHTS) for _ in range(N * w % total)]
    samples = {
        "systematic": zip(*strata, strict=True),
        "stratified": itertools.product(*strata),
        "residual": (copies + list(x) for x in itertools.product(rests, repeat=N - len(copies))),
        "multinomial": itertools.product(np.repeat(range(size), WEIGHTS), repeat=N),
    }
    np.add.at(law, codes[np.array(list(samples[method]))].sum(1), 1)
    return law


@pytest.mark.parametrize("method", METHODS)
def test_small_cases_by_enumeration(method):
    def draw(state, logits):
        return js.resample(state, logits=logits, n=N, method=method)[1]

    logits = jnp.log(jnp.array(WEIGHTS, float)) - 90
    x = np.asarray(jax.jit(jax.vmap(draw, (0, None)))(js.split(js.seed(0), 2**16), logits))
    outcomes, law = ((N + 1) ** x).sum(1), enumerated(method)
    assert frequencies_fit(outcomes, law) > LEVEL
    law[law.argmax()] *= 1.2
    assert frequencies_fit(outcomes, law) < LEVEL
    np.testing.assert_array_equal(
        x[7], js.resample(js.stream(js.seed(0), 7), WEIGHTS, n=N, method=method)[1]
    )


def hard_weights(size):
    rng = np.random.default_rng(0)
    uneven = rng.exponential(size=size) ** 4 * (rng.random(size) < 0.5)
    uneven[-9:] = 0
    one_heavy = np.full(size, 1e-7)
    one_heavy[0] = 1.1
    return np.full(size, 0.1), uneven, one_heavy


@pytest.mark.parametrize("size", [1000, thorough(10**7, id="ten million")])
def test_a_systematic_count_is_the_floor_or_the_ceiling(size):
    draw = jax.jit(js.resample)
    for word, weights in zip((0, 2**63, 2**64 - 1), hard_weights(size), strict=True):
        single = weights.astype(np.float32)
        for call, given in ((draw, single), (js.resample, weights))[
            : 1 + (size < 10**6 or word > 2**63)
        ]:
            counts = np.bincount(call(replay([word]), given)[1], minlength=size)
            expected = size * given.astype(np.longdouble) / given.sum(dtype=np.longdouble)
            assert len(counts) == size and (abs(counts - expected) < 1 - 1e-9).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("word", [0, 2**64 - 1])
def test_extreme_words(method, word, dtype):
    weights = jnp.array([0, 3, 0, 1, 2, 0], dtype) * 7
    x = js.resample(replay([word]), weights, method=method)[1].tolist()
    assert x == ([1, 1, 1, 3, 4, 4] if method != "multinomial" else [4 if word else 1] * 6)


@pytest.mark.parametrize("method", METHODS)
def test_rows_are_resampled_apart_and_a_bad_one_is_loud(method):
    rows = np.array([[0, 1], [0, 0], [-1, 2], [np.nan, 1], [np.inf, 1], [1, 0]])
    checked = jax.jit(
        checkify.checkify(lambda w: js.resample(js.seed(0), w, n=3, method=method)[1])
    )
    error, x = checked(rows)
    assert x[:, 0].tolist() == [1, *[-(2**31)] * 4, 0] and "weights must" in error.get()
    assert js.resample(js.seed(0), [1], n=0, method=method)[1].shape == (0,)


def test_a_filter_differentiates_past_it():
    def mean(shift):
        x = js.normal(js.seed(0), shift, shape=99)[1]
        return x[js.resample(js.seed(1), logits=-x * x)[1]].mean()

    assert jax.jit(jax.grad(mean))(0.5) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({}, TypeError, "one of weights and logits"),
        ({"weights": [0, 0]}, ValueError, "all zero"),
        ({"logits": [-np.inf]}, ValueError, "all -inf"),
        ({"weights": []}, ValueError, "last axis"),
        ({"weights": [1], "method": "optimal"}, ValueError, "method"),
        ({"weights": [1], "n": -1}, ValueError, "n must"),
        ({"weights": np.ones(200), "dtype": np.int8}, ValueError, "int8"),
    ],
)
def test_refusals(options, error, text):
    with pytest.raises(error, match=text):
        js.resample(js.seed(0), **options)


def test_subnormal_weights_count():
    indices = js.resample(js.seed(0), jnp.array([2e-38, 1e-38, 1e-38]), n=800)[1]
    assert np.bincount(indices).tolist() == [400, 200, 200]
