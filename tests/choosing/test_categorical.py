import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.oracles import LEVEL, frequencies_fit, replay

pytestmark = pytest.mark.usefixtures("quick_compiler")

INF, INVALID = np.inf, -(2**31)


def by_numpy(state, weights, shape):
    with jax.enable_x64():
        u = np.asarray(js.uniform(state, shape=shape)[1])
    sums = np.cumsum(weights, -1, np.longdouble)
    return (sums <= u[..., None] * sums[..., -1:]).sum(-1)


# Each way of searching: one by one, by bisection, and by one, two and three levels of blocks.
@pytest.mark.parametrize(
    ("size", "draws"), [(1, 3), (8, 30), (49, 30), (49, 1), (300, 2), (5000, 1)]
)
@pytest.mark.usually(
    "float32-1-3",
    "float32-8-30",
    "float32-49-1",
    "float32-300-2",
    "float32-5000-1",
    "float64-49-30",
)
def test_a_draw_is_the_inverse_of_its_rows_cdf(size, draws, dtype):
    rng, state = np.random.default_rng(size), js.seed(size)
    weights = (rng.exponential(size=(40, size)) * (rng.random((40, size)) < 0.7)).astype(dtype)
    weights[:, size // 2] += 1
    expected = by_numpy(state, weights, (draws, 40))

    @jax.jit
    def both(w):
        return [
            js.categorical(state, **given, shape=(draws, 40))[1]
            for given in ({"weights": w}, {"logits": jnp.log(w)})
        ]

    np.testing.assert_array_equal(both(weights), [expected, expected])


@pytest.mark.parametrize("size", [6, 60, 600])
def test_extreme_words_never_find_a_zero_weight(size):
    logits = np.full((4, size), -INF, np.float32)
    logits[:, 1], logits[:, -2], logits[:, 2] = 3e38, 3e38, -3e38
    state = replay([0, 2**63 - 2**12, 2**63, 2**64 - 1])
    x = jax.jit(lambda x: js.categorical(state, logits=x)[1])(logits)
    assert x.tolist() == [1, 1, size - 2, size - 2]


@pytest.mark.parametrize("size", [3, 60])
def test_a_light_category_between_heavy_ones_keeps_its_chance(size):
    weights = jnp.zeros(size).at[:3].set(jnp.array([1, 2e-10, 1]))
    state = replay([2**63 + int(x * 2**64) for x in (-0.6e-10, -0.4e-10, 0.4e-10, 0.6e-10)])
    assert js.categorical(state, weights, shape=4)[1].tolist() == [0, 1, 1, 2]


def test_ten_million_weights_do_not_drift():
    weights = np.full(10**7, 0.1, np.float32)
    weights[::2], weights[1] = 0, 5e5
    x = np.asarray(js.categorical(js.seed(0), jnp.asarray(weights), shape=2**20)[1])
    shares = weights.astype(float).reshape(100, -1).sum(1)
    assert (x % 2).all() and frequencies_fit(x // 10**5, shares) > LEVEL
    shares[50:] *= 1.05
    assert frequencies_fit(x // 10**5, shares) < LEVEL


@pytest.mark.parametrize(
    "given",
    [
        {"weights": [1e-300, 0, 3e-300]},
        {"weights": [0.5e308, 0, 1.5e308]},
        {"weights": np.array([1e38, 0, 3e38], jnp.bfloat16)},
        {"weights": np.array([2**29, 0, 3 * 2**29], np.int32)},
        {"logits": [1e9, -INF, 1e9 + np.log(3)]},
    ],
)
def test_any_scale(given):
    if isinstance(given.get("weights"), np.ndarray):
        given = jax.device_put(given)
    assert frequencies_fit(js.categorical(js.seed(0), **given, shape=2**14)[1], [1, 0, 3]) > LEVEL


@pytest.mark.parametrize(("size", "draws"), [(2, 1), (60, 1), (60, 9)])
def test_a_bad_row_spoils_only_itself(size, draws):
    rows = np.array([[0, 1], [0, 0], [-1, 2], [np.nan, 1], [INF, 1]], np.float32)
    weights = np.pad(rows, ((0, 0), (0, size - 2)))
    draw = jax.jit(lambda given: js.categorical(js.seed(0), **given, shape=(draws, 5))[1])
    with np.errstate(all="ignore"):
        for name, values in (("weights", weights), ("logits", np.log(weights))):
            assert draw({name: values}).tolist() == [[1] + [INVALID] * 4] * draws
            for row in (*values[1:], jnp.asarray(values[2])):
                with pytest.raises(ValueError, match=name):
                    js.categorical(js.seed(0), **{name: row})


@pytest.mark.parametrize("vmapped", [False, True])
def test_memory_is_not_the_product_of_weights_and_draws(vmapped):
    def draw(state, logits):
        if vmapped:
            return jax.vmap(lambda s: js.categorical(s, logits=logits)[1])(js.split(state, 10**5))
        return js.categorical(state, logits=logits, shape=10**5)[1]

    program = jax.jit(draw).lower(js.seed(0), jnp.zeros(10**5)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 600 * 10**5


@pytest.mark.parametrize("kind", ["int32", "uint32", "int8"])
def test_many_whole_logits_are_those_logits_as_floats(kind):
    logits = jnp.arange(49, dtype=kind)[None].repeat(30, 0) // 20
    found, expected = (
        js.categorical(js.seed(0), logits=x)[1] for x in (logits, logits.astype(float))
    )
    np.testing.assert_array_equal(found, expected)
