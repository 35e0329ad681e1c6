"""The approximate step, against the laws that it should draw from and the exact answer."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxsim as js
from tests.networks.master import BIND, FIRST, NETWORK, frequencies, jumps, law, p_value
from tests.oracles import LEVEL, fit

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(43)


def test_the_exits_from_a_species_are_one_multinomial_draw(dtype):
    network = js.Network({"A -> B": 0.5, "A -> C": "k", "A + K -> K": 0.1, "K -> K + N": 2.5})
    first = {"A": np.full(3, 6), "B": 0, "C": 0, "K": 3, "N": 0}
    x = js.replicate(S, lambda s: network.leap(s, first, 0.6, {"k": 1.2})[1], 9999, keep=True)
    x = {name: counts.ravel() for name, counts in x[1].values.items()}

    def expected(duration):
        chances = np.array([0.5, 1.2, 0.3]) / 2 * -np.expm1(-2 * duration)
        draw = stats.multinomial(6, [1 - chances.sum(), *chances])
        states = (k for k in itertools.product(range(7), repeat=3) if sum(k) <= 6)
        return {k: draw.pmf([*k, 6 - sum(k)]) for k in states}

    assert p_value([x["A"], x["B"], x["C"]], expected(0.6)) > LEVEL
    assert p_value([x["A"], x["B"], x["C"]], expected(0.62)) < LEVEL
    assert fit(x["N"], stats.poisson(4.5)) > LEVEL and (x["K"] == 3).all()


@pytest.mark.usefixtures("optimised")
def test_it_converges_to_the_exact_answer_as_its_step_shrinks():
    def step(state, x, params):
        state, counts = NETWORK.leap(state, x[1], 1 / params["steps"], {"bind": BIND})
        return state, (x[0] + 1, counts)

    options = {"sweep": {"steps": [2.0, 4.0, 8.0, 16.0, 256.0]}, "steps": 256, "keep": True}
    options |= {"until": lambda x, p: x[0] == p["steps"], "observe": lambda x, p: x[1]}
    x = js.simulate(S, lambda s, p: (s, (0.0, FIRST)), step, 40_000, **options)[1].values
    exact = law([7, 0, 0], (1, jumps))
    rows = [[counts[row] for counts in x.values()] for row in range(5)]
    errors = [abs(frequencies(row, exact) / 40_000 - [*exact.values()]).sum() for row in rows]
    assert all(0.3 < fine / coarse < 0.7 for coarse, fine in itertools.pairwise(errors[:4]))
    assert p_value(rows[3], exact) < LEVEL < p_value(rows[4], exact)


TANGLE = js.Network({"A + B -> C": "a", "2 A -> D": "b", "3 B + D -> 3 C": "c", "C -> A + B": "d"})


@jax.jit
def tangled(seed, counts, rates):
    x, params = dict(zip("ABCD", counts, strict=True)), dict(zip("abcd", rates, strict=True))
    return TANGLE.leap(js.seed(seed), x, 1.0, params)[1]


@settings(max_examples=200)
@given(
    st.integers(0, 99),
    st.lists(st.integers(0, 5) | st.integers(0, 10**8), min_size=4, max_size=4),
    st.lists(st.sampled_from([0.0, 1e-9, 0.3, 1e4]), min_size=4, max_size=4),
)
def test_no_count_goes_below_zero_and_nothing_is_lost(seed, counts, rates):
    a, b, c, d = map(int, tangled(seed, counts, rates).values())
    assert min(a, b, c, d) >= 0
    assert b + c == counts[1] + counts[2]
    assert (a + c + 2 * d) - (counts[0] + counts[2] + 2 * counts[3]) in range(counts[3] + 1)


def test_a_long_step_leaves_none_of_many_behind():
    x = js.Network({"A -> B": 1, "A -> C": 3}).leap(S, {"A": 10**9, "B": 0, "C": 0}, 20)[1]
    assert x["A"] == 0 and abs(int(x["B"]) - 2.5e8) < 4 * (1e9 * 3 / 16) ** 0.5
