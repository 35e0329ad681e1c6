from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim as js
from jaxsim import generators as g

pytestmark = pytest.mark.usefixtures("quick_compiler")


def sequence(a, c, m, x, count):
    return [x := (a * x + c) % m for _ in range(count)]


def fractions(state, count):
    """The 64-bit fractions as Python integers, which needs no x64."""
    state, bits = jax.jit(lambda s: s.fractions(count))(state)
    return state, [int(h) << 32 | int(lo) for h, lo in zip(bits.high, bits.low, strict=True)]


@st.composite
def recurrences(draw):
    edges = [2, 2**31 - 1, 2**31 + 1, 2**32 - 1, 2**32, 2**32 + 1, 2**63 + 1, 2**64 - 59, 2**64]
    m = draw(st.sampled_from(edges) | st.integers(2, 2**32) | st.integers(2**32, 2**64))
    residue = st.integers(0, m - 1) | st.integers(0, m - 1).map(lambda x: m - 1 - x)
    a, c = draw(residue), draw(residue)
    return a, c, m, max(draw(residue), int(c == 0))


@settings(max_examples=12)
@given(recurrences(), st.integers(0, 2**64 - 1))
def test_outputs_and_jumps_equal_python_integers(recurrence, distance):
    a, c, m, seed = recurrence
    state, got = fractions(g.lcg(a, c, m, seed), 1100)
    expected = sequence(a, c, m, seed, 1100)
    assert got == [-(-(x << 64) // m) for x in expected]

    x, step = expected[-1], (a, c)
    for bit in reversed(f"{distance:b}"):
        x = (step[0] * x + step[1]) % m if bit == "1" else x
        step = step[0] ** 2 % m, (step[0] + 1) * step[1] % m
    assert repr(js.advance(state, distance)).endswith(f"x = {x}>")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: g.lcg(1, 7, 10, 7), [4, 1, 8, 5, 2, 9, 6, 3, 0, 7]),
        (lambda: g.lcg(1203, 0, 2048, 1), [1203, 1321, 1963, 145, 355]),
        (lambda: g.randu(1), [65539, 393225, 1769499]),
        (lambda: js.advance(g.minstd(1), 9999), [1043618065]),
        (lambda: js.advance(g.minstd(1, a=48271), 9999), [399268537]),
        (lambda: g.middle_square(2014), [561, 3147, 9036, 6492, 1460, 1316, 7318]),
        (lambda: g.middle_square(653217, digits=6), [692449]),
    ],
)
def test_known_answers(make, expected):
    words = js.raw(make(), shape=(len(expected),))[1]
    assert words.dtype == np.uint32
    assert words.tolist() == expected


def test_scilab_rand(x64):
    u = js.uniform(g.lcg(843314861, 453816693, 2**31, 0), shape=2)[1]
    np.testing.assert_allclose(u, [0.2113248654641211, 0.7560438541695476], rtol=1e-15)


@pytest.mark.parametrize("m", [10, 2**31 - 1, 10**8 + 1, 2**48])
def test_the_uniform_is_the_quotient(x64, m):
    u = js.uniform(g.lcg(7, 3, m, 5), shape=500)[1]
    assert u.tolist() == [float(Fraction(x, m)) for x in sequence(7, 3, m, 5, 500)]


def test_wide_outputs_need_x64():
    state = g.lcg(6364136223846793005, 1, 2**64, 0)
    with pytest.raises(ValueError, match="x64"):
        js.raw(state)
    with jax.enable_x64():
        assert js.raw(state, 3)[1].tolist() == sequence(6364136223846793005, 1, 2**64, 0, 3)


@pytest.mark.parametrize("digits", [2, 8, 10, 18])
def test_middle_square_equals_python_integers(x64, digits):
    x = seed = 987654321987654321 % 10**digits
    expected = [x := x * x // 10 ** (digits // 2) % 10**digits for _ in range(200)]
    assert js.raw(g.middle_square(seed, digits), 200)[1].tolist() == expected


def test_middle_square_skips_far_round_its_cycle():
    words = js.raw(g.middle_square(2014), 1000)[1]
    far = js.raw(js.advance(g.middle_square(2014), 10**30), 4)[1]
    assert far.tolist() == words[800:804].tolist()  # its cycles have length 1 or 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: g.minstd(0), "seed"),
        (lambda: g.minstd(2**31 - 1), "seed"),
        (lambda: g.lcg(3, 1, 1, 0), "m must"),
        (lambda: g.lcg(3, 1, 2**64 + 1, 0), "m must"),
        (lambda: g.lcg(10, 1, 10, 0), "a must"),
        (lambda: g.middle_square(10_000), "seed"),
        (lambda: g.middle_square(1, digits=5), "even"),
        (lambda: js.split(g.middle_square(2014)), "no independent streams"),
        (lambda: js.split(g.lcg(1203, 0, 2048, 1)), "period 512"),
        (lambda: js.split(g.minstd(1), 10**6), "at most"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_bad_traced_seed_marks_only_its_own_draws():
    u = jax.vmap(lambda seed: js.uniform(g.minstd(seed))[1])(jnp.array([1, 0, -5, 2]))
    np.testing.assert_allclose(u, np.array([16807, np.nan, np.nan, 33614]) / (2**31 - 1), 1e-6)


def test_streams_do_not_overlap():
    state = g.minstd(1)
    words = jax.vmap(lambda s: js.raw(s, 4096)[1])(js.split(state, 500))
    assert np.unique(np.hstack([words.ravel(), js.raw(state, 4096)[1]])).size == 501 * 4096
