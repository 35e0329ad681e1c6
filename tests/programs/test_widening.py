"""Formulas that overflow or cancel in 32 bits, against Python's integers and floats."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxsim._execution.structure import equations
from jaxsim._programs.precision import without_cancellation, without_overflow

pytestmark = pytest.mark.usefixtures("quick_compiler")


def in_a_loop(loop):
    return lambda x: loop(lambda i, total: total + x[i] * x[i], 0 * x[0])


# Each is given as a formula in JAX, and if it differs there as one on Python's integers.
FORMULAS = {
    "product": [lambda x: x[0] * x[1] * x[2]],
    "difference": [lambda x: x[0] - x[1] + 1],
    "power": [lambda x: x[0] ** 3],
    "sum": [lambda x: (x * x).sum()],
    "dot": [lambda x: x @ x],
    "prod": [lambda x: x.prod()],
    "pairs": [lambda x: x[0] * (x[0] + 1) // 2],
    "traced power": [lambda x: x[0] ** (x[1] % 4)],
    "where": [
        lambda x: jnp.where(x[0] * x[1] > x[2], x[0] * x[1], -x[2]),
        lambda x: x[0] * x[1] if x[0] * x[1] > x[2] else -x[2],
    ],
    "extremes": [
        lambda x: jnp.minimum((x * x).max(), x[0] * 9),
        lambda x: min(max(x * x), x[0] * 9),
    ],
    "moved": [lambda x: jnp.stack([x * x, x])[0, ::-1][x[0] % 3], lambda x: x[2 - x[0] % 3] ** 2],
    "updated": [lambda x: x.at[1].add(x[0] * x[2])[1], lambda x: x[1] + x[0] * x[2]],
    "cond": [
        lambda x: lax.cond(x[2] > 3, lambda: x[0] * x[1], lambda: x[0]),
        lambda x: x[0] * x[1] if x[2] > 3 else x[0],
    ],
    "scan": [lambda x: in_a_loop(lambda f, a: lax.fori_loop(0, 3, f, a))(x), lambda x: x @ x],
    "while": [
        lambda x: in_a_loop(lambda f, a: lax.fori_loop(0, 3 + 0 * x[0], f, a))(x),
        lambda x: x @ x,
    ],
    "call": [lambda x: jax.checkpoint(jnp.multiply)(x[0], x[1]), lambda x: x[0] * x[1]],
}
counts = st.lists(st.integers(0, 9) | st.integers(2**31 - 9, 2**31 - 1), min_size=3, max_size=3)


@jax.jit(static_argnums=0)
def widened(formula, *x):
    with jax.numpy_dtype_promotion("standard"):
        return without_overflow("it", lambda: jnp.asarray(formula(*x), float))


@pytest.mark.parametrize("name", FORMULAS)
@given(counts)
def test_the_float_is_that_of_the_true_integer(name, x):
    formula, exact = FORMULAS[name][0], FORMULAS[name][-1]
    assert widened(formula, np.int32(x)) == pytest.approx(float(exact(np.array(x, object))), 1e-6)


def masked(x):
    return jnp.square(x) & 255


@pytest.mark.parametrize(
    ("formula", "x", "expected"),
    [
        (masked, [46_340], 16),
        (masked, [46_341], np.nan),
        (pow, [2, -2], np.nan),
        (pow, [2, 64], np.nan),
    ],
)
def test_an_integer_that_cannot_be_repaired_gives_nan(formula, x, expected):
    np.testing.assert_equal(float(widened(formula, *x)), expected)


RATIOS = {
    "hill": lambda p, k: p**10.0 / (k**10.0 + p**10.0),
    "integer hill": lambda p, k: p**12 / (k**12 + p**12),
    "products": lambda p, k: math.prod([1.0 * p] * 11) / (math.prod([1.0 * k] * 11) + 1),
    "underflow": lambda p, k: (1 / k) ** 11.0 * p**11.0,
    "small": lambda p, k: (p * 1e-9) ** 9 / ((k * 1e-9) ** 9 + (p * 1e-9) ** 9),
}


@pytest.mark.parametrize("name", RATIOS)
def test_a_float_that_leaves_its_range_on_the_way_does_no_harm(name, dtype):
    for p, k in [(7000, 7000), (6000, 7000), (3, 2), (0, 5), (20_000, 9000)]:
        assert widened(RATIOS[name], p, k) == pytest.approx(RATIOS[name](p, k), 2e-5)


def test_a_float_that_stays_in_range_keeps_its_last_digit():
    p, formula = np.float32([3, 17.3, 7000, 91]), RATIOS["hill"]
    found, plain = jax.vmap(lambda p: widened(formula, p, 1.1 * p))(p), jax.jit(formula)(p, 1.1 * p)
    assert (found == plain).tolist() == [True, True, False, True]


def test_what_even_float64_cannot_hold_is_loud(x64):
    assert np.isnan(widened(lambda p, k: p**80.0 / (k**80.0 + p**80.0), 7100.0, 7100.0))


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_constant_that_float32_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"too large for float32.*\(P / K\) \*\* n"):
        widened(lambda p: p**10.0 / (8000.0**10 + p**10.0), 7000.0)


def test_the_usual_formulas_get_no_second_copy():
    def has_branch(function, *x):
        return any(
            e.primitive.name == "cond" for e in equations(jax.make_jaxpr(function)(*x).jaxpr)
        )

    def score(density):
        return lambda x, y: without_cancellation(lambda: density(y, x))

    assert not has_branch(lambda *x: widened(lambda b, s, i: b * s * i / (s + i), *x), 0.1, 5, 6)
    assert not has_branch(score(jax.scipy.stats.norm.logpdf), 1.0, 2.0)
    assert has_branch(score(jax.scipy.stats.poisson.logpmf), 1.0, 2.0)
