"""Drawing for many steps at once gives what the plain loop does, or is not tried."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from jaxsim._core.reporting import internal
from jaxsim._execution import plan
from jaxsim.batch.stepping import ahead
from jaxsim.batch.stepping import slots as pace
from tests.batch.calls import short_slices
from tests.compiler import forget_programs

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture
def blocks(monkeypatch, tailored):
    """The length of each block of draws that is traced. The longest is short, to need several."""
    lengths, draws = [], ahead.Stepper.draws

    def watched(stepper, state, steps):
        lengths.extend([steps] * (stepper.split is not None))
        return draws(stepper, state, steps)

    monkeypatch.setattr(pace, "_SHORTEST_BLOCK", 2)
    monkeypatch.setattr(pace, "_LONGEST_BLOCK", 8)
    monkeypatch.setattr(pace, "_VECTOR", 4)
    monkeypatch.setattr(ahead.Stepper, "draws", watched)
    forget_programs()
    return lengths


def mix(x, *draws):
    return (3 * x + sum(draw.astype(int) for draw in draws)) % 1009


def fixed(state, x, term):
    state, few = js.integers(state, 0, 100, shape=3)
    state, coin = js.bernoulli(state, 0.3)
    return state, mix(x, few.sum() * term, coin)


def following_x(state, x, term):
    state, z = js.normal(state, 0.01 * x.astype(float))
    state, which = js.categorical(state, jnp.stack([1 + x, 500, term]))
    state, k = jax.jit(lambda state, x: js.integers(state, 0, 2 + x))(state, x)
    return state, mix(x, z > 5, which, k)


def sometimes_two(state, x, term):
    state, k = js.integers(state, 0, 100)
    state, more = lax.cond(k < 50, lambda: js.integers(state, 0, 100), lambda: (state, k))
    return state, mix(x, more)


def by_rejection(state, x, term):
    state, u = js.rejection(state, abs, (-1, 1), 1)
    return state, mix(x, u > 0)


def from_a_child(state, x, term):
    state, k = js.integers(js.stream(state, 1), 0, 100)
    return state, mix(x, k)


def by_an_uneven_sampler(state, x, term):
    @jax.jit
    @internal
    def sampler(state):
        state, bits = state.draw(())
        return state.skip(bits.high & 3, 3), bits.high >> 24

    state, k = sampler(state)
    return state, mix(x, k)


def by_scan(step, parent, replicas, inputs):
    def path(i):
        def one(carry, term):
            state, x = step(*carry, term)
            return (state, x), x

        return jnp.append(1, lax.scan(one, (js.stream(parent, i), jnp.ones((), int)), inputs)[1])

    return np.asarray(jax.jit(jax.vmap(path))(jnp.arange(replicas)))


def run(step, parent, inputs, replicas=2, **options):
    options |= {"inputs": inputs, "keep": True}
    return js.simulate(parent, lambda state: (state, 1), step, replicas, **options)[1].values


CASES = {
    "a shorter last block": (fixed, 23, None, js.seed),
    "a block over several snapshots": (following_x, 22, range(0, 23, 2), js.generators.splitmix),
    "several blocks to a snapshot": (fixed, 33, [11, 33], js.seed),
    "whole blocks": (following_x, 24, None, js.seed),
    "uneven snapshots": (fixed, 19, [0, 1, 7, 19], js.generators.splitmix),
}


@pytest.mark.parametrize(("step", "steps", "times", "seed"), CASES.values(), ids=CASES)
def test_it_gives_the_plain_loops_path(step, steps, times, seed, blocks):
    inputs = np.arange(steps) + 1
    found = run(step, seed(3), inputs, snapshots=times)
    assert blocks
    expected = by_scan(step, seed(3), 2, inputs)
    np.testing.assert_array_equal(found, expected[:, -1 if times is None else list(times)])


@pytest.mark.parametrize("way", ["slices", "until", "mesh", "antithetic", "accelerator", "x64"])
@pytest.mark.usually("slices", "until", "antithetic", "accelerator")
@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_it_goes_with_each_way_of_running(way, blocks, mesh):
    inputs, state = np.arange(29) + 1, js.seed(4)
    contexts = {"slices": short_slices, "x64": jax.enable_x64}
    contexts["accelerator"] = lambda: plan.using(plan.ACCELERATOR)
    options = {"mesh": {"mesh": mesh(2)}, "antithetic": {"method": way}}
    options = (options | {"until": {"until": lambda x: x < 0}}).get(way, {})
    with contexts.get(way, lambda: plan.using(plan.CPU))():
        step = fixed if way == "accelerator" else following_x
        found = run(step, state, inputs, 2, **options)
        expected = by_scan(step, state, 2, inputs)[:, -1]
    assert blocks
    if way == "antithetic":  # the first of each pair has a plain stream
        found, expected = found[:1], expected[:1]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("step", [sometimes_two, from_a_child, by_rejection, by_an_uneven_sampler])
def test_a_step_that_moves_the_state_unevenly_draws_in_its_turn(step, blocks):
    inputs = np.arange(20)
    found = run(step, js.seed(5), inputs)
    assert not blocks
    np.testing.assert_array_equal(found, by_scan(step, js.seed(5), 2, inputs)[:, -1])


def test_draws_past_the_last_step_do_not_fail(blocks):
    state, steps = js.seed(6), 11
    u = np.asarray(js.uniform(js.stream(state, 0), shape=32)[1])[::2]
    limit = float(u[:steps].max() + u[steps:].max()) / 2
    assert u[:steps].max() < limit < u[steps:].max()

    def step(state, x):
        state, own = js.uniform(state)
        return js.normal(state, 0.0, limit - own)[0], x + 1

    result = js.simulate(state, lambda s: (s, 0), step, 1, steps=99, until=lambda x: x == steps)[1]
    assert blocks == [8] and result.failed == 0 and result.mean == steps


def test_a_gradient_goes_through_a_whole_block_and_a_shorter_one(blocks):
    state, steps = js.seed(6), 11

    def total(scale):
        def step(state, x):
            state, u = js.uniform(state)
            return state, x + jnp.sqrt(scale * u)

        return js.simulate(state, lambda state: (state, 0.0), step, 1, steps=steps)[1].mean

    slope, u = jax.jit(jax.grad(total))(1.0), js.uniform(js.stream(state, 0), shape=steps)[1]
    assert blocks == [8, 3] and slope == pytest.approx(np.sqrt(u).sum() / 2, rel=1e-5)
