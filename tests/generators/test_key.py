"""JAX keys that are drawn from a state."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.laws.cases import GENERATORS
from tests.oracles import LEVEL, same

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("kind", GENERATORS)
@pytest.mark.usually("threefry", "minstd")
def test_keys_take_one_uniform_and_their_draws_are_independent_of_it(kind):
    def draws(state, _):
        after, key = js.key(state)
        return after, (jax.random.key_data(key), jax.random.uniform(key), js.uniform(state)[1])

    first = GENERATORS[kind]()
    last, (words, theirs, ours) = jax.lax.scan(draws, first, length=2000)
    assert repr(last) == repr(js.uniform(first, shape=2000)[0])
    assert len(np.unique(words, axis=0)) == 2000
    assert stats.kstest(theirs, "uniform").pvalue > LEVEL < stats.pearsonr(theirs, ours).pvalue


def test_a_key_does_not_depend_on_the_mode_or_the_default_generator():
    key = js.key(js.seed(1))[1]
    with jax.enable_x64(), jax.default_prng_impl("rbg"):
        same(jax.random.key_data(js.key(js.seed(1))[1]), jax.random.key_data(key))
    assert jax.random.key_impl(key) == "threefry2x32"


def test_diffrax_solves_an_equation_in_each_replica():
    """An Ornstein-Uhlenbeck process, by Euler's steps."""

    def solve(state):
        noise = diffrax.VirtualBrownianTree(0, 1, 0.01, (), js.key(state)[1])
        drift, spread = diffrax.ODETerm(lambda t, y, _: -y), lambda *_: jnp.ones(())
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(spread, noise))
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.125, jnp.ones(())).ys[0]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        values = js.replicate(js.seed(0), solve, 3000, keep=True)[1].values
    deviation = np.sqrt(0.125 * (0.875 ** (2 * np.arange(8))).sum())
    assert stats.kstest(values, stats.norm(0.875**8, deviation).cdf).pvalue > LEVEL
    assert stats.kstest(values, stats.norm(0.875**8 + 0.1, deviation).cdf).pvalue < LEVEL


@pytest.mark.parametrize("name", ["normal", "split", "uniform"])
def test_a_state_given_to_random_points_to_key(name):
    with pytest.raises(TypeError, match=rf"random.{name} takes a JAX key.*jaxsim\.key\(state\)"):
        getattr(js.random, name)(js.seed(0))


def test_a_bad_state_gives_no_key():
    with pytest.raises(ValueError, match="out of range"):
        js.key(jax.jit(js.seed)(-1))
