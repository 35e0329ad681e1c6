"""Whole step programs against a plain loop, with XLA's optimisations on, under each mapper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching

import jaxsim as js
from tests.marks import thorough
from tests.programs import random_steps

S = js.seed(0)


# In JAX 0.10.2, XLA gets these wrong unless `overlaps.py` guards their updates.
ONCE_WRONG = [82, 90, 100, 117, 139, 288, 327]


@pytest.mark.parametrize("number", [*ONCE_WRONG, *range(9), *map(thorough, range(9, 60))])
def test_a_random_step_gives_what_a_plain_loop_gives(number):
    random_steps.check(number)


@pytest.mark.parametrize("number", [*range(5), *map(thorough, range(5, 25))])
def test_and_so_it_does_if_each_replica_runs_alone(number):
    random_steps.check(number, alone=True)


def test_a_slightly_wrong_step_would_be_noticed(monkeypatch):
    right = random_steps.IN_JAX["put"]
    monkeypatch.setitem(random_steps.IN_JAX, "put", lambda x, at, _, new: right(x, at, "set", new))
    with pytest.raises(AssertionError, match="not equal"):
        random_steps.check(0)


def delayed(x, u):
    x = x.at[0].add(u)
    return x.at[1:].set(x[:-1] * 0.9)


def delayed_in_a_call(x, u):
    x = x.at[0].add(u)
    return jax.jit(lambda x, new: x.at[1:].set(new))(x, x[:-1] * 0.9)


with_own_derivative = jax.custom_jvp(delayed)
with_own_derivative.defjvp(lambda *given: jax.jvp(delayed, *given))


@pytest.mark.parametrize(
    "shift", [delayed, delayed_in_a_call, thorough(jax.checkpoint(delayed)), with_own_derivative]
)
def test_an_update_does_not_read_what_it_has_written(shift):
    def step(state, x):
        state, u = js.uniform(state)
        return state, shift(x, u)

    first, options = np.arange(12.0) * 10, {"steps": 5, "keep": True, "chunk": 2}
    found = js.simulate(S, lambda state: (state, first), step, 8, **options)[1].values
    draws = np.asarray(jax.vmap(lambda state: js.uniform(state, shape=5)[1])(js.split(S, 8)))
    expected = np.tile(first, (8, 1))
    for u in draws.T:
        expected[:, 0] += u
        expected[:, 1:] = expected[:, :-1] * 0.9
    np.testing.assert_allclose(found, expected, 1e-5)


@pytest.mark.usefixtures("quick_compiler_once")
def test_a_langevin_sampler_finds_its_mean():
    def step(state, x):
        slope = jax.grad(lambda x: x**2 / 2 - 0.3 * x)(x)
        return js.normal(state, x - 0.1 * slope, 0.2**0.5)

    result = js.simulate(S, lambda state: (state, 5.0), step, 4000, steps=100)[1]
    assert abs(result.mean - 0.3) < 4.5 * result.stderr < 0.08


@pytest.mark.usefixtures("quick_compiler_once")
def test_the_branch_for_another_platform_is_not_compiled():
    foreign = Primitive("without_a_lowering")
    foreign.def_abstract_eval(lambda x: x)
    batching.defvectorized(foreign)

    def fn(state):
        mean = js.uniform(state)[1]
        draw = lambda x: js.poisson(state, x)[1].astype(float) * 0 + x  # noqa: E731
        return lax.platform_dependent(mean, tpu=foreign.bind, default=draw) - mean + jnp.ones(())

    assert js.replicate(S, fn, 3)[1].mean == 1
