import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim as js
from jaxsim.diagnostics import cycle, hull_dobell, period, spectral
from jaxsim.generators import lcg, middle_square, minstd, randu


def by_stepping(step, x):
    seen = {}
    while (x := step(x)) not in seen:
        seen[x] = len(seen)
    return seen[x], len(seen) - seen[x]


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ((1, 7, 10, 7), 10),
        ((1203, 0, 2048, 1), 512),
        ((23, 0, 10**8 + 1, 1), 5_882_352),
        ((16807, 0, 2**31 - 1, 1), 2**31 - 2),
        ((65539, 0, 2**31, 1), 2**29),
        ((65539, 0, 2**31, 8), 2**26),
        ((6364136223846793005, 1442695040888963407, 2**64, 0), 2**64),
    ],
)
def test_known_periods(parameters, expected):
    assert period(lcg(*parameters)) == expected


@settings(max_examples=300)
@given(st.integers(2, 3000), st.integers(0), st.integers(0), st.integers(1))
def test_cycles_and_hull_dobell_against_stepping(m, a, c, seed):
    a, c, seed = a % m, c % m, seed % m or 1
    expected = by_stepping(lambda x: (a * x + c) % m, seed)
    assert cycle(lcg(a, c, m, seed)) == expected
    assert hull_dobell(a, c, m).satisfied == (expected[1] == m)


def test_a_modulus_with_two_large_factors():
    m, a = 4294967291 * 4294967279, 3141592653589793
    found = period(lcg(a, 0, m, 1))
    assert pow(a, found, m) == 1 and math.lcm(4294967290, 4294967278) % found == 0


@pytest.mark.parametrize(
    ("seed", "digits"), [(2014, 4), (0, 4), (540, 4), (653217, 6), (20146532, 8)]
)
def test_middle_square_cycles(seed, digits):
    expected = by_stepping(
        lambda x: int(f"{x * x:0{2 * digits}}"[digits // 2 : -digits // 2]), seed
    )
    assert cycle(middle_square(seed, digits)) == expected


@pytest.mark.parametrize(
    ("a", "c", "m", "text"),
    [(5, 2, 16, "share the factor 2"), (2, 1, 9, "3 does not"), (3, 1, 16, "4 divides m")],
)
def test_the_failing_condition_is_named(a, c, m, text):
    (failure,) = hull_dobell(a, c, m).failures
    assert text in failure


@pytest.mark.parametrize(
    ("a", "m", "expected"),
    [
        (16807, 2**31 - 1, [282475250, 408197, 21682, 4439, 895]),
        (65539, 2**31, [2147221514, 118, 116, 116, 116]),
        (23, 10**8 + 1, [530, 530, 530, 530, 447]),
    ],
)
def test_known_spectral_figures(a, m, expected):
    assert [spectral(a, m, dim).nu_squared for dim in range(2, 7)] == expected


@settings(max_examples=60)
@given(st.integers(2, 150), st.integers(0), st.integers(2, 8))
def test_spectral_against_exhaustive_search(m, a, dim):
    a, reach = a % m, {2: 14, 3: 6, 4: 4, 5: 3}.get(dim, 2)
    vectors = np.indices([2 * reach + 1] * dim).reshape(dim, -1).T - reach
    lengths = (vectors**2).sum(1)[vectors @ [pow(a, i, m) for i in range(dim)] % m == 0]
    result = spectral(a, m, dim)
    assert result.nu_squared == lengths[lengths > 0].min()
    assert 0 < result.merit <= 1 + 1e-12


def test_spectral_on_the_widest_modulus_and_the_best_lattice():
    a = 6364136223846793005
    result = spectral(a, 2**64, 8)
    assert sum(h * a**i for i, h in enumerate(result.vector)) % 2**64 == 0 < result.nu_squared
    # a = 2 modulo 5 gives the square lattice, whose merit is (3/4)**(1/4).
    assert spectral(2, 5, 2).merit == pytest.approx(0.75**0.25)


def test_bad_input():
    for dim in (1, 9):
        with pytest.raises(ValueError, match="dim"):
            spectral(3, 7, dim)
    for function, state in itertools.product(
        (period, js.diagnostics.battery), (minstd(1), randu(1))
    ):
        with pytest.raises(TypeError, match="concrete"):
            jax.jit(function)(state)
