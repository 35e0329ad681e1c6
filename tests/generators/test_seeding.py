import jax
import numpy as np
import pytest

import jaxsim as js
from jaxsim import generators as g
from tests.laws.cases import GENERATORS, kinds
from tests.oracles import LEVEL, frequencies_fit

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("seed", [np.array([5]), np.array([[5]]), [5], np.array([[5, 6]]), (5, 6)])
def test_the_twister_takes_arrays_as_numpy_does(seed, x64):
    assert js.uniform(g.mt19937(seed))[1] == np.random.RandomState(seed).random_sample()


@pytest.mark.parametrize("sequence", np.random.SeedSequence(2**70).spawn(4))
def test_a_seed_sequence_starts_numpys_twister(sequence):
    expected = np.random.MT19937(sequence).random_raw(700)
    np.testing.assert_array_equal(js.raw(g.mt19937(sequence), 700)[1], expected)


def test_seed_sequences_give_mrg32k3a_different_states():
    assert len({repr(g.mrg32k3a(x)) for x in np.random.SeedSequence(0).spawn(9)}) == 9


def overlap(states):
    u = np.array([js.raw(state, 64)[1] for state in states]).astype(np.uint64)
    pairs = u[:, :-1] << 32 ^ u[:, 1:]
    return pairs.size - np.unique(pairs).size


@pytest.mark.parametrize("kind", ["threefry", "minstd", "pcg64", *kinds("mrg32k3a", "wide lcg")])
def test_spawning_again_gives_fresh_streams(kind, x64):
    def generation(state, _):
        state, children = js.spawn(state, 3)
        return js.uniform(state)[0], children

    start = GENERATORS[kind]()
    parent, families = jax.lax.scan(generation, start, length=3)
    assert list(map(repr, families[0])) == list(map(repr, js.split(start, 3)))
    assert not overlap([parent, *(child for family in families for child in family)])
    if kind != "threefry":  # what spawn is for
        assert overlap([*js.split(start, 3), *js.split(js.uniform(start)[0], 3)])


def test_a_generator_without_streams_cannot_spawn():
    with pytest.raises(ValueError, match="no independent streams"):
        js.spawn(g.mt19937(1))


@pytest.mark.parametrize(("a", "c", "m"), [(615949, 979807, 2**20), (21, 7, 10**6)])
def test_a_whole_period_gives_every_integer(a, c, m):
    draw = jax.jit(lambda n: js.integers(g.lcg(a, c, m, 1), 0, n, shape=m)[1])
    for n in (m // 2 + 1, 3 * m // 4, m - 1, m, m // 3, 2 * (m // 3)):
        x = np.asarray(draw(n))
        counts = np.bincount(x)
        assert len(counts) == n and counts.min() >= 1 and counts.max() <= m // n + 2
        assert frequencies_fit(x % 6, np.bincount(np.arange(n) % 6)) > LEVEL
