"""Sums of two floats, against exact fractions."""

from fractions import Fraction

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsim._core.double_word import DoubleWord

sizes = st.floats(1e-6, 1e12)


def exact(x):
    return Fraction(float(x.high)) + Fraction(float(x.low))


@jax.jit
def combined(a, b, term):
    return a + term, a - b, a < b, a <= b


@given(sizes, st.sampled_from([0, 1e-12, -1e-12, 0.5]), sizes)
def test_it_keeps_twice_the_digits(first, share, term):
    a, b, term = DoubleWord.of(first), DoubleWord.of(first * (1 + share)), np.float32(term)
    total, difference, is_below, is_at_most = combined(a, b, term)
    assert abs(exact(a) - Fraction(first)) <= first * 2**-47
    assert abs(exact(total) - exact(a) - Fraction(float(term))) <= first * 2**-47 + term * 2**-23
    assert abs(float(difference) + first * share) <= first * (2**-45 + abs(share) * 2**-22)
    assert (is_below, is_at_most) == (exact(a) < exact(b), exact(a) <= exact(b))


@given(st.integers(-(2**31), 2**31 - 1))
def test_a_traced_integer_is_kept_whole(number):
    assert exact(jax.jit(DoubleWord.of)(np.int32(number))) == number
