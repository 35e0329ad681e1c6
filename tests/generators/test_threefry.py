import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_words_equal_jax_bits(make_key):
    key = jax.random.fold_in(make_key(3), 9)
    words = jax.jit(lambda key: js.raw(js.from_key(key), (7, 11))[1])(key)
    np.testing.assert_array_equal(words, jax.random.bits(key, (7, 11), jnp.uint32))


def test_other_kinds_of_key_give_different_states():
    states = js.from_key(jax.random.split(jax.random.key(0, impl="rbg"), 3))
    assert len({int(js.raw(state)[1]) for state in states}) == 3


@pytest.mark.parametrize("start", [2**32 - 3, 2**64 - 3, 10**30])
def test_the_position_is_64_bits_wide(start):
    seed = 0x0123456789ABCDEF
    key = np.array([seed >> 32, seed % 2**32], np.uint32)
    expected = []
    for position in range(start, start + 6):
        x, y = threefry_2x32(key, np.array([(position >> 32) % 2**32, position % 2**32], np.uint32))
        expected.append(int(x ^ y))
    state, first = js.raw(js.advance(js.seed(seed), start), 4)
    assert first.tolist() + js.raw(state, 2)[1].tolist() == expected


def test_families_of_neighbouring_seeds_neither_overlap_nor_correlate():
    states = []
    for seed in (0, 1, 2, 2**32):
        parent = js.seed(seed)
        states += [parent, js.stream(js.advance(parent, 1), 0), js.stream(parent, 2**32)]
        for child in js.split(parent, 3):
            states += [child, *js.split(child, 3)]
    words = np.array([js.raw(state, 4096)[1] for state in states]).astype(np.uint64)
    pairs = words[:, :-1] << 32 | words[:, 1:]
    assert np.unique(pairs).size == pairs.size
    scores = np.corrcoef(words)[np.triu_indices(len(states), 1)] * 4096**0.5
    assert abs(scores).max() < 5
    assert stats.kstest(scores, "norm").pvalue > 1e-4


@pytest.mark.parametrize(("seed", "error"), [(-1, ValueError), (1.0, TypeError), (None, TypeError)])
def test_bad_seeds_are_refused(seed, error):
    with pytest.raises(error, match="seed"):
        js.seed(seed)


@pytest.mark.parametrize(
    ("state", "error", "hint"),
    [
        (lambda: jax.random.key(0), TypeError, "from_key"),
        (lambda: js.uniform(js.seed(0)), TypeError, "unpack"),
        (lambda: js.split(js.seed(0), 3), ValueError, "vmap"),
    ],
)
def test_the_usual_slips_get_a_hint(state, error, hint):
    with pytest.raises(error, match=hint):
        js.normal(state())


def test_no_bit_of_a_wide_seed_is_dropped():
    seeds = [0, 5, *(5 + 2**k for k in (63, 64, 65, 127, 128, 500)), 2**64]
    seeds += np.random.SeedSequence(6).spawn(3)
    assert len({tuple(js.raw(js.seed(x), 2)[1].tolist()) for x in seeds}) == len(seeds)
    low, high, *position = np.random.SeedSequence(2**64).generate_state(4)
    x, y = threefry_2x32(np.array([high, low]), np.array(position[::-1]))
    assert js.raw(js.seed(2**64))[1] == x ^ y


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_key_gives_one_state_whether_legacy_or_in_a_batch(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    expected = [repr(js.from_key(key)) for key in keys]
    assert repr(js.from_key(jax.random.key_data(keys[1]))) == expected[1]
    for batch in (js.from_key(keys), jax.vmap(js.from_key)(keys)):
        assert list(map(repr, batch)) == expected


def test_a_state_does_not_depend_on_how_jax_makes_its_bits():
    expected = js.raw(js.from_key(jax.random.key(3)), 4)[1]
    with jax.threefry_partitionable(False):
        np.testing.assert_array_equal(js.raw(js.from_key(jax.random.key(3)), 4)[1], expected)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_the_reuse_checker_sees_a_key_consumed(wrap):
    with jax.debug_key_reuse(True):
        wrap(js.from_key)(jax.random.split(jax.random.key(0)))
        with pytest.raises(jax.errors.KeyReuseError):
            wrap(lambda key: (js.from_key(key), jax.random.normal(key)))(jax.random.key(0))
