"""Draws that are stored, or made ahead of their steps, are the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution import plan, storing
from jaxsim.batch._stepped import repeating
from tests.batch.calls import short_slices
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("shape", [(2,), (4, 5), (40,), thorough((515,))], ids=str)
def test_any_nesting_of_vmaps_gives_the_formulas_values(shape):
    def formula(given, index):
        return (given[0] * index + given[1]) ^ given[2]

    def one(a, b):
        return storing.stored(formula, (a, b, np.uint32(7)), shape)

    a, b = np.arange(3, 12, dtype=np.uint32), np.arange(100, 105, dtype=np.uint32)
    with plan.using(plan.CPU._replace(lockstep_draws=2)):
        found = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(a, b)
    index = np.arange(np.prod(shape), dtype=np.uint32)
    expected = formula((a[:, None], b[:, None, None], 7), index).reshape(5, 9, *shape)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("count", [20, thorough(600)])
def test_a_batch_of_states_draws_what_each_state_does(count):
    def draw(state, high):
        state, x = js.exponential(state, shape=count)
        return x, js.integers(state, 0, high, shape=count)[1]

    states, highs = js.split(js.seed(0), 128), jnp.arange(1, 129)
    floats, integers = jax.vmap(draw)(states, highs)
    for i in (0, 77, 127):
        x, k = draw(states[i], highs[i])
        np.testing.assert_allclose(floats[i], x, 1e-6)
        np.testing.assert_array_equal(integers[i], k)


@pytest.mark.parametrize("depends_on_x", [False, thorough(True)])
def test_a_few_long_replicas_draw_ahead_if_they_can(depends_on_x, monkeypatch):
    def step(state, x, term, params):
        state, k = js.integers(state, 0, params["top"] + (x % 2 if depends_on_x else 0))
        state, coin = js.bernoulli(state, jnp.where(k == 0, 2.0, 0.5))  # this fails now and then
        return state, (3 * x + k * term + coin.astype(int)) % 1009

    def run():
        options = {"inputs": np.arange(300), "sweep": {"top": [7, 10**6]}, "snapshots": [100, 300]}
        with pytest.warns(RuntimeWarning, match="failed in 2 of 4"):
            return js.simulate(js.seed(0), lambda s, p: (s, 1), step, 2, keep=True, **options)[
                1
            ].values

    calls, original = [], repeating._drawing_ahead
    monkeypatch.setattr(repeating, "_drawing_ahead", lambda *x: calls.append(x) or original(*x))
    with short_slices():
        sliced = run()
    assert bool(calls) != depends_on_x
    np.testing.assert_array_equal(sliced, run())
