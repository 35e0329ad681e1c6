"""Which values of a user's step are written to memory, and that this changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from jaxsim._programs.storing import worth_storing


def stored(function, *arguments):
    """The names of the operations whose results are stored."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    chosen = worth_storing(jaxpr)
    return [x.primitive.name for x in jaxpr.eqns if chosen.intersection(x.outvars)]


def smooth(x):
    return jnp.tanh(jnp.roll(x, 1) + x[::-1] - jnp.roll(x, -1))


def test_a_stencils_input_and_the_join_of_its_reads_are_stored():
    assert stored(lambda x: smooth(jnp.sin(x)), np.ones(300)) == ["sin", "sub"]
    assert stored(lambda x: smooth(jnp.sin(x)), np.ones(30)) == []
    assert stored(lambda x: (y := jnp.sin(x))[:, 0] + y[:, 1], np.ones((300, 2))) == []


def test_a_draw_is_stored_where_its_paths_to_two_results_part():
    def step(state, wait, total, uses_wait):
        wait = jnp.maximum(wait + js.exponential(state)[1], 0)
        return wait, total + (wait if uses_wait else 1)

    assert stored(lambda *x: step(*x, True), js.seed(0), 0.0, 0.0) == ["max"]
    assert stored(lambda *x: step(*x, False), js.seed(0), 0.0, 0.0) == []


@pytest.mark.usefixtures("quick_compiler")
def test_a_stencil_in_a_loop_keeps_its_values_and_its_gradient():
    def one(state, scale):
        x = scale * js.normal(state, shape=300)[1]
        return lax.fori_loop(0, 2, lambda _, x: smooth(x), x)[:5].sum()

    def ours(scale):
        return js.replicate(js.seed(0), lambda state: one(state, scale), 3)[1].mean

    def plain(scale):
        return jax.vmap(one, (0, None))(js.split(js.seed(0), 3), scale).mean()

    found, expected = (jax.jit(jax.value_and_grad(f))(0.3) for f in (ours, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_ref_that_holds_a_draw_is_not_stored():
    def fn(state):
        ref = jax.new_ref(js.normal(state)[1])
        return ref[...], 2 * ref[...]

    once, twice = js.replicate(js.seed(0), fn, 9)[1].mean
    assert twice == 2 * once != 0
