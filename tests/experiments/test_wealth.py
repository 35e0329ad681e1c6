import collections
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.experiments import gini, top_share, wealth
from tests.laws.cases import GENERATORS, kinds
from tests.oracles import LEVEL, fit, frequencies_fit, host_calls

FIGURES = ("above_start", "top_20", "top_10", "in_debt", "gini")


def minute(amounts, recipients, debt, at_once=True):
    after = list(amounts)
    for giver, recipient in enumerate(recipients):
        if debt or (amounts if at_once else after)[giver] > 0:
            after[giver] -= 1
            after[recipient] += 1
    return tuple(after)


@pytest.mark.parametrize("debt", [True, False])
def test_a_classical_generator_follows_the_textbook_loop(debt):
    m, x, start, histories = 2**31 - 1, 7, (0, 1, 2, 0, 5), []
    for _ in range(3):
        histories.append([start])
        for _ in range(131):
            recipients = [5 * (x := 16807 * x % m) // m for _ in start]
            histories[-1].append(minute(histories[-1][-1], recipients, debt))
    times = [0, 1, 64, 130]
    state, result = wealth(
        js.generators.minstd(7),
        agents=5,
        initial=start,
        steps=131,
        replicas=3,
        debt=debt,
        snapshots=times,
    )
    np.testing.assert_array_equal(result.final, np.array(histories)[:, -1])
    np.testing.assert_array_equal(result.snapshots, np.array(histories)[:, times])
    assert repr(state) == repr(js.generators.minstd(x))


def enumerated(start, steps, at_once):
    law = {start: 1.0}
    for _ in range(steps):
        following = collections.Counter()
        for (amounts, chance), recipients in itertools.product(law.items(), np.ndindex(3, 3, 3)):
            following[minute(amounts, recipients, False, at_once)] += chance / 27
        law = following
    return [law.get((a, b, 3 - a - b), 0) for a in range(4) for b in range(4)]


def test_the_no_debt_rule_against_an_enumerated_system():
    start = (0, 1, 2)
    result = wealth(js.seed(0), agents=3, initial=start, steps=5, replicas=100_000, debt=False)[1]
    outcomes = np.asarray(result.final) @ [4, 1, 0]
    assert frequencies_fit(outcomes, enumerated(start, 5, at_once=True)) > LEVEL
    assert frequencies_fit(outcomes, enumerated(start, 5, at_once=False)) < LEVEL


def test_the_exact_law_with_debt_and_the_known_figures():
    result = wealth(js.seed(0), replicas=400)[1]
    received = np.asarray(result.final)[:, ::4] + 9900
    assert fit(received, stats.binom(10**6, 0.01), 16) > LEVEL
    assert fit(received, stats.binom(10**6, 0.01001), 16) < LEVEL
    # Means and deviations over 200,000 runs of the multinomial law.
    known = [(0.4973, 0.03), (0.4775, 0.023), (0.2734, 0.016), (15.62, 2.7)]
    for name, (mean, deviation) in zip(FIGURES, known, strict=False):
        values = np.asarray(getattr(result, name))
        assert abs(values.mean() - mean) < 4.5 * deviation / 20
        assert values.std() == pytest.approx(deviation, rel=0.16)
        assert getattr(result.theory, name) == pytest.approx(mean, abs=deviation / 100)


@pytest.mark.parametrize(("initial", "steps"), [(5, 1500), (20, 400), (90, 3000), (500, 100)])
def test_theory_without_debt_matches_a_run(initial, steps):
    result = wealth(js.seed(1), agents=300, initial=initial, steps=steps, replicas=64, debt=False)[
        1
    ]
    law = result.theory
    assert law.values @ law.probabilities == pytest.approx(initial, rel=1e-3)
    for name in FIGURES:
        assert np.mean(getattr(result, name)) == pytest.approx(getattr(law, name), abs=0.012)


@pytest.mark.parametrize("agents", [1, 2, 257, 1025, 70_000])
def test_wealth_is_conserved(agents):
    result = wealth(
        js.seed(0), agents=agents, initial=1, steps=10, replicas=2, debt=False, snapshots=2
    )[1]
    snapshots = np.asarray(result.snapshots)
    assert result.times.tolist() == [5, 10] and (snapshots[:, -1] == result.final).all()
    assert (snapshots.sum(2) == agents).all() and snapshots.min() >= 0
    assert agents < 100 or snapshots[:, -1, -50:].sum() > 30  # the last agents receive too


@pytest.mark.parametrize("kind", kinds())
def test_replicas_do_not_depend_on_their_number(kind):
    start, model = GENERATORS[kind](), {"agents": 6, "initial": 2, "steps": 9, "debt": False}
    state, first = wealth(start, **model, replicas=2)
    second = wealth(state, **model, replicas=2)[1]
    whole = wealth(start, **model, replicas=4, chunk=2)[1]
    np.testing.assert_array_equal(np.vstack([first.final, second.final]), whole.final)
    assert not host_calls(lambda: wealth(start, **model, replicas=5, snapshots=3)[1].gini)


def test_jit_devices_snapshots_and_x64_change_nothing(mesh):
    def run(initial, **options):
        return wealth(js.seed(0), initial=initial, steps=150, replicas=11, debt=False, **options)[1]

    expected, traced = np.asarray(run(3).final), jax.jit(lambda x: run(x, chunk=4))
    np.testing.assert_array_equal(traced(3).final, expected)
    assert np.isnan(traced(-1).gini).all() and np.isnan(traced(-1).above_start).all()
    with jax.enable_x64():
        np.testing.assert_array_equal(run(3, mesh=mesh(4), snapshots=7).final, expected)


def test_an_overflow_is_loud():
    everything_to_the_first = js.generators.lcg(1, 1, 2**64, 0)
    with pytest.raises(ValueError, match="overflows int32"):
        wealth(everything_to_the_first, agents=2**15, initial=2**30 - 1, steps=2**15 + 9)


def test_the_measures_against_their_definitions():
    x = np.random.default_rng(0).integers(-20, 100, (4, 25))
    gaps = abs(x[:, :, None] - x[:, None]).mean((1, 2))
    np.testing.assert_allclose(gini(x), gaps / (2 * x.mean(1)), rtol=1e-5)
    top = np.sort(x)[:, -3:] @ [0.5, 1, 1]
    np.testing.assert_allclose(top_share(x, 0.1), top / x.sum(1), rtol=1e-5)
    assert np.isnan(gini([1, -1]))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"agents": 0}, "agents"),
        ({"replicas": 0}, "replicas"),
        ({"initial": 1.5}, "initial"),
        ({"initial": 2**31}, "initial"),
        ({"initial": [1, 2]}, "initial"),
        ({"initial": -1, "debt": False}, "without debt"),
        ({"snapshots": [5, 3]}, "snapshots"),
        ({"snapshots": [10_001]}, "snapshots"),
        ({"agents": 10**6, "replicas": 10**8}, "memory"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(ValueError, match=text):
        wealth(js.seed(0), **options)


@pytest.mark.parametrize(
    ("initial", "debt"), [([100] * 3, False), ([100] * 10, False), ([1000, 0, 0, 0], True)]
)
def test_theory_is_withheld_where_it_would_be_wrong(initial, debt):
    law = wealth(js.seed(0), agents=len(initial), initial=initial, debt=debt)[1].theory
    assert np.isnan([law.top_10, law.top_20, law.gini]).all()
    assert np.isnan(law.above_start) != debt
