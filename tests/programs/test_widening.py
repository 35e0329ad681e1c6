"""Integer arithmetic on its way to a float, against Python's integers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsim._programs.widening import without_overflow

FORMULAS = {
    "product": lambda x: x[0] * x[1] * x[2],
    "difference": lambda x: x[0] - x[1] + 1,
    "power": lambda x: x[0] ** 3,
    "sum": lambda x: (x * x).sum(),
    "dot": lambda x: x @ x,
    "prod": lambda x: x.prod(),
}
counts = st.lists(st.integers(0, 9) | st.integers(2**31 - 9, 2**31 - 1), min_size=3, max_size=3)


@jax.jit(static_argnums=0)
def widened(formula, x):
    return without_overflow(lambda: formula(x).astype(float))


@pytest.mark.parametrize("name", FORMULAS)
@given(counts)
def test_the_float_is_that_of_the_true_integer(name, x):
    value, is_lost = widened(FORMULAS[name], np.int32(x))
    assert value == pytest.approx(float(FORMULAS[name](np.array(x, object))), rel=1e-6)
    assert is_lost is None


def halved(x):
    return jnp.square(x) // 2


@pytest.mark.parametrize(("x", "expected"), [(46_340, False), (46_341, True), (2**16, True)])
def test_an_integer_that_is_used_after_it_has_wrapped_is_reported(x, expected):
    assert widened(halved, x)[1] == expected
