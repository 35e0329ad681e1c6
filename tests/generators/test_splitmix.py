import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxsim as js
from jaxsim._core import limbs
from jaxsim.generators import splitmix
from tests.oracles import LEVEL, fit, frequencies_fit

pytestmark = pytest.mark.usefixtures("quick_compiler")


def reference(x, number, step=0x9E3779B97F4A7C15):
    z = (x + number * step) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def test_the_published_outputs(x64):
    state, first = js.raw(splitmix(1234567))
    assert [int(first), *js.raw(state, 2)[1].tolist()] == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]


@settings(max_examples=25)
@given(st.integers(0, 2**64 - 1), st.integers(0, 2**70))
def test_a_jump_gives_pythons_integers_in_either_mode(seed, skip):
    expected = [reference(seed, skip + i) for i in (1, 2, 3)]
    state = js.advance(splitmix(seed), skip)
    np.testing.assert_allclose(
        js.uniform(state, shape=3)[1], np.divide(expected, 2.0**64).astype(float), 2e-7
    )
    with jax.enable_x64():
        assert js.raw(state, 3)[1].tolist() == expected


def test_a_tail_gets_all_64_bits():
    # The hash keeps 0, and undoing it on 1 gives the counter whose output is 1.
    z = 1 * pow(0x94D049BB133111EB, -1, 2**64) % 2**64
    z = (z ^ z >> 27 ^ z >> 54) * pow(0xBF58476D1CE4E5B9, -1, 2**64) % 2**64
    seed = ((z ^ z >> 30 ^ z >> 60) - 0x9E3779B97F4A7C15) % 2**64
    assert js.normal(splitmix(seed))[1] == pytest.approx(stats.norm.ppf(2.0**-64), rel=1e-5)


def test_nested_streams_are_apart_and_have_sound_steps():
    cousins = jax.jit(jax.vmap(lambda state: js.split(state, 512)))(js.split(splitmix(0), 512))
    for low, high in (cousins.x, cousins.step):
        wide = np.asarray(low).astype(np.uint64) | np.asarray(high).astype(np.uint64) << np.uint64(
            32
        )
        assert np.unique(wide).size == wide.size
    assert (wide & np.uint64(1)).all() and np.bitwise_count(wide ^ wide >> np.uint64(1)).min() >= 24

    digits = np.asarray(jax.vmap(jax.vmap(lambda s: js.integers(s, 0, 8, shape=2)[1]))(cousins))
    for axis in range(3):
        pairs = np.take(digits, [0, 1], axis) if axis == 2 else digits
        first, second = np.moveaxis(pairs, axis, 0)[::2], np.moveaxis(pairs, axis, 0)[1::2]
        assert frequencies_fit(8 * first + second, np.ones(64)) > LEVEL
    one = cousins[3][5]
    expected = reference(limbs.to_int(one.x), 1, limbs.to_int(one.step))
    assert js.uniform(one)[1] == pytest.approx(expected / 2**64)


def test_retries_by_its_own_hash_keep_the_law():
    draws = js.beta(splitmix(5), 0.4, 1.1, shape=2**21)[1]
    assert fit(draws, stats.beta(0.4, 1.1)) > LEVEL > fit(draws, stats.beta(0.404, 1.1))
    program = str(jax.make_jaxpr(lambda state: js.beta(state, 0.4, 1.1))(splitmix(5)))
    assert "mixed" in program and "encrypt" not in program


def test_seeds_of_every_kind():
    assert repr(jax.jit(splitmix)(7)) == repr(splitmix(7))
    assert np.isnan(jax.jit(lambda seed: js.uniform(splitmix(seed))[1])(-1))
    assert len({repr(splitmix(x)) for x in (0, 2**64, *np.random.SeedSequence(0).spawn(2))}) == 4
    with pytest.raises(ValueError, match="seed"):
        splitmix(-1)
