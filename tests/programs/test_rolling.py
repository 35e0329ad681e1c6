"""Like draws share one loop in a kernel, and give what they would one by one."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(12)


def lines(fn, **options):
    def call():
        return js.simulate(S, lambda s: (s, 50), fn, 64, steps=3, **options)[1].mean

    return jax.jit(call).lower().as_text().count("\n")


def thinned(count, chained):
    def step(state, x):
        total, trials = x, x
        for i in range(count):
            state, kept = js.binomial(
                state, trials, 0.5 / (1 + i) if i % 2 else 1 / (2.0 + x.astype(float))
            )
            total, trials = total + kept, kept if chained else x
        return state, total

    return step


def test_independent_draws_are_compiled_once_and_chained_ones_are_not():
    two = lines(thinned(2, False))
    assert lines(thinned(8, False)) < 1.2 * two and lines(thinned(3, True)) > 1.3 * two


def test_a_table_for_shared_parameters_is_still_made_before_the_kernel():
    def step(state, x):
        for chance in (0.1, 0.2, 0.3):
            state, count = js.binomial(state, 10, chance)
            x += count
        return state, x

    assert lines(step) > 1.5 * lines(lambda state, x: js.binomial(state, 10, 0.1))


# Each draws whole numbers, from a state and two earlier ones.
DRAWS = [
    lambda s, a, b: js.binomial(s, a % 60, 0.3),
    lambda s, a, b: js.binomial(s, a % 60, (b % 8).astype(float) / 8),
    lambda s, a, b: js.poisson(s, (a % 30).astype(float)),
    lambda s, a, b: js.integers(s, 0, 2 + a % 9),
    lambda s, a, b: js.integers(s, 0, 7),
    lambda s, a, b: js.integers(s, 0, 9),
    lambda s, a, b: ((y := js.integers(s, 0, 5, shape=3))[0], y[1].sum()),
    lambda s, a, b: (s, js.integers(S, 0, 2 + a % 9)[1]),
    lambda s, a, b: lax.cond(a % 2 == 0, lambda: js.integers(s, 0, 7), lambda: (s, b)),
]


@pytest.mark.parametrize("seed", [0, 1, *map(thorough, range(2, 8))])
def test_seeded_steps_give_what_plain_vmap_gives(seed):
    rng = random.Random(seed)
    weights = [3, 3, 2, 9, 9, 9, 2, 3, 1] if seed % 2 else [0, 0, 0, 9, 9, 9, 9, 3, 1]
    plan = [
        (
            rng.choices(DRAWS, weights)[0],
            *(rng.randrange(i + 1) * (rng.random() < 0.15) for _ in "ab"),
        )
        for i in range(40)
    ]

    def step(state, x):
        values = [x]
        for draw, a, b in plan:
            state, new = draw(state, values[a], values[b])
            values.append(new)
        return state, sum((i + 1) * value for i, value in enumerate(values)) % 1009

    def plain(state):
        return lax.scan(lambda at, _: (step(*at), None), (state, jnp.int32(41)), length=3)[0][1]

    found = js.simulate(S, lambda s: (s, jnp.int32(41)), step, 70, steps=3, keep=True)[1].values
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(plain))(js.split(S, 70)))
