import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import random
from tests.oracles import LEVEL, fit

pytestmark = [
    pytest.mark.usefixtures("quick_compiler"),
    # Other libraries' own use of deprecated names.
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


def is_on():
    return jax.random.gamma is random.gamma


def test_it_nests_and_restores():
    before = dict(vars(jax.random))
    assert not is_on()
    with pytest.raises(KeyError), random.patch():
        with random.patch():
            assert is_on()
        assert is_on()
        raise KeyError
    assert vars(jax.random) == before


def test_it_can_be_left_on():
    first, second = random.patch(), random.patch()
    first.undo()
    first.undo()
    assert is_on()
    second.undo()
    assert not is_on()


def test_jaxsim_works_under_it():
    def draws():
        return [
            js.normal(js.from_key(jax.random.key(1, impl=x)))[1] for x in ("rbg", "threefry2x32")
        ]

    expected = draws()
    with random.patch():
        assert draws() == expected


@pytest.fixture
def patched():
    """With JAX's usual promotion rules, which other libraries rely on."""
    with random.patch(), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_numpyro_finds_a_known_posterior(patched):
    import numpyro
    from numpyro import distributions, infer

    counts = np.array([3, 7, 4, 6, 5])

    def model(counts=None):
        rate = numpyro.sample("rate", distributions.Gamma(2.0, 1.0))
        with numpyro.plate("days", 5):
            numpyro.sample("count", distributions.Poisson(rate), obs=counts)

    def guide(counts):
        shape, mean = (jnp.exp(numpyro.param(name, 1.0)) for name in "ab")
        numpyro.sample("rate", distributions.Gamma(shape, shape / mean))

    key = jax.random.key(0)
    prior = infer.Predictive(model, num_samples=2**14, parallel=True)(key)["count"][:, 0]
    assert fit(prior, stats.nbinom(2, 0.5)) > LEVEL
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO(num_particles=200))
    found = svi.run(key, 1500, counts, progress_bar=False).params
    assert np.exp(found["a"]) == pytest.approx(27, rel=0.1)
    assert np.exp(found["b"]) == pytest.approx(27 / 6, rel=0.03)


def test_blackjax_finds_a_known_posterior(patched):
    import blackjax

    proposal = blackjax.mcmc.random_walk.normal(jnp.ones(1))
    walk = blackjax.additive_step_random_walk(lambda x: (27 * x - 6 * jnp.exp(x)).sum(), proposal)

    def chain(key):
        start, keys = walk.init(jnp.ones(1)), jax.random.split(key, 200)
        return jax.lax.scan(lambda state, key: (walk.step(key, state)[0], None), start, keys)[0]

    keys = jax.random.split(jax.random.key(0), 4000)
    assert "name=encrypt" in str(jax.make_jaxpr(chain)(keys[0]))
    assert fit(np.exp(jax.jit(jax.vmap(chain))(keys).position), stats.gamma(27, 0, 1 / 6)) > LEVEL
