"""In a thread of a Pallas kernel, each sampler gives the draws that it gives elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.batch.test_pallas import assert_as_default, kept
from tests.laws.cases import SAMPLERS
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler", "agreed_already")

GENERATORS = {"threefry": js.seed, "splitmix": js.generators.splitmix}
# These factorise a matrix, build a table or fill a long array for each replica.
TOO_LARGE = {"multivariate_normal", "orthogonal", "discrete", "categorical of many"}


@pytest.mark.parametrize("name", [x for x in SAMPLERS if x not in TOO_LARGE])
@pytest.mark.parametrize("mode", ["threefry", "splitmix", "x64"])
@pytest.mark.usually("threefry-gamma", "splitmix-integers", "x64-poisson")
@pytest.mark.on_any_device
def test_every_sampler_gives_the_same_draws(name, mode):
    """Half the replicas have a parameter of their own, and the last row has a bad one."""
    case = SAMPLERS[name]

    def draw(state, params):
        state, is_own = js.bernoulli(state, 0.5)
        state, own = case.draw(state, jnp.where(is_own, case.good, params["x"]))
        return own, case.draw(state, case.good)[1]

    def run(**options):
        sweep = {"x": np.array([case.good, case.good if case.bad is None else case.bad], float)}
        state = GENERATORS.get(mode, js.seed)(30)
        result = jax.jit(lambda state: kept(draw, 2000, state, sweep=sweep, **options))(state)
        return result.values, result.failed

    with jax.enable_x64(mode == "x64"):
        assert_as_default(run)


@pytest.mark.parametrize("x64", [False, thorough(True)])
def test_counts_of_every_size_are_identical(x64):
    def draw(state):
        state, bits = js.integers(state, 0, 20)
        state, few = js.poisson(state, (1 << bits).astype(float) / 128)
        return few, js.binomial(state, 3 << bits, jnp.array([0.3, 0.001, 0.99]))[1]

    # On a GPU, rounding may move one of the largest counts by 1. The interpreter rounds alike.
    with jax.enable_x64(x64):
        found, expected = (kept(draw, 10**5, backend=x).values for x in ("pallas", "xla"))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
