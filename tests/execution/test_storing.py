"""Work that is stored, tiled or deferred gives the same values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution import deferring, layout, plan, storing, tiles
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


@pytest.mark.parametrize("size", [12, 13, 39])
def test_tiles_cover_every_element(size):
    a, b = np.arange(size, dtype=np.int32)[None], np.array([[1], [-3]], np.int32)
    found = tiles.in_tiles(lambda a, rest: a * rest[0] + rest[1], (a, (b, b[:1])), a.dtype, 24)
    np.testing.assert_array_equal(found, a * b + 1)


def test_a_deferred_function_is_traced_once_and_sees_every_vmap():
    shapes = []

    def function(a, b):
        shapes.append((a.shape, b.shape))
        return a * b

    def one(a, b):
        return deferring.deferred(function, (a, b), a.dtype, 1)

    a, b = np.arange(6, dtype=np.int32).reshape(3, 2), np.arange(5, dtype=np.int32)
    found = jax.jit(jax.vmap(jax.vmap(one, (1, None)), (None, 0)))(a, b)
    np.testing.assert_array_equal(found, a.T * b[:, None, None])
    assert shapes == [((1, 2, 3), (5, 1, 1))]


@pytest.mark.parametrize("count", [0, 3])
def test_a_batch_may_be_empty_and_may_be_mapped_after_x64_has_ended(count):
    @jax.jit
    def draws(state):
        with jax.enable_x64():
            state, z = js.normal(state, shape=70)
            state, few = js.gamma(state, 1 + z[:3] ** 2)
            return jnp.append(z, few).astype(np.float32), js.permutation(state, 4)[1].astype("i4")

    states = js.split(js.seed(0), 3)
    found = jax.vmap(draws)(states[:count])
    assert [x.shape for x in found] == [(count, 73), (count, 4)]
    if count:
        kept = js.replicate(js.seed(0), draws, 3, keep=True)[1].values
        for own, by_engine, alone in zip(found, kept, draws(states[2]), strict=True):
            np.testing.assert_allclose([own[2], by_engine[2]], [alone] * 2, 1e-6)


def test_running_sums_of_any_length():
    rows = [np.arange(1, size + 1, dtype=np.int32) for size in (1, *range(8, 19))]
    for row, sums in zip(
        rows, jax.jit(lambda x: list(map(layout.running_sum, x)))(rows), strict=True
    ):
        np.testing.assert_array_equal(sums, row.cumsum())
