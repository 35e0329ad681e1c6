"""Exact runs, against the master equation and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.networks import _algorithms
from tests.networks.master import BIND, FIRST, NETWORK, jumps, law, p_value
from tests.oracles import LEVEL, fit

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, PARAMS = js.seed(41), {"bind": BIND}
both_algorithms = pytest.mark.parametrize("algorithm", ["direct", "next_reaction"])


def at(values, snapshot):
    return [x[:, snapshot] for x in values.values()]


@both_algorithms
@pytest.mark.usually("float32-direct", "float64-next_reaction")
def test_the_counts_follow_the_master_equation(algorithm, dtype):
    options = {"snapshots": [0, 0.3, 2.5], "params": PARAMS, "algorithm": algorithm}
    result = NETWORK.simulate(S, FIRST, 60_001, keep=True, **options)[1]
    assert [x[0] for x in result.mean.values()] == [7, 0, 0]
    assert result.failed == result.unfinished == 0
    for i, time in [(1, 0.3), (2, 2.5)]:
        assert p_value(at(result.values, i), law([7, 0, 0], (time, jumps))) > LEVEL
    wrong = law([7, 0, 0], (0.3, functools.partial(jumps, bind=1.04 * BIND)))
    assert p_value(at(result.values, 1), wrong) < LEVEL


@both_algorithms
@pytest.mark.parametrize("way", ["step", "vmap", "scan"])
@pytest.mark.usually("step-direct", "vmap-next_reaction", "scan-direct")
def test_advance_follows_the_master_equation(way, algorithm):
    def step(state, x, duration):
        return NETWORK.advance(state, x, duration, PARAMS, algorithm=algorithm)

    if way == "step":
        options = {"inputs": [0.2, 0, 0.5], "keep": True}
        x = js.simulate(S, lambda state: (state, FIRST), step, 20_000, **options)[1].values
    elif way == "vmap":
        x = jax.vmap(lambda state: step(state, FIRST, 0.7)[1])(js.split(S, 20_000))
    else:
        x = jax.lax.scan(lambda state, _: step(state, FIRST, 0.7), S, length=20_000)[1]
    assert p_value([*x.values()], law([7, 0, 0], (0.7, jumps))) > LEVEL
    assert p_value([*x.values()], law([7, 0, 0], (0.76, jumps))) < LEVEL


def test_advance_is_the_same_alone_and_in_a_batch():
    def advance(state, duration):
        return NETWORK.advance(state, FIRST, duration, PARAMS)

    states, durations = js.split(S, 4), np.float32([0, 0.5, 9, 3])
    after, together = jax.vmap(advance)(states, durations)
    for i, duration in enumerate(durations):
        state, x = advance(states[i], duration)
        assert x == {name: counts[i] for name, counts in together.items()}
        assert repr(state) == repr(after[i]) == repr(js.uniform(states[i])[0])


@both_algorithms
def test_the_elements_of_arrays_react_on_their_own_and_may_be_coupled(algorithm):
    def infection(x, params):
        return x["S"] * (params["mixing"] @ x["I"])

    def own(s0, s1, i0, i1):
        return [
            ((s0 - 1, s1, i0 + 1, i1), s0 * (0.9 * i0 + 0.1 * i1)),
            ((s0, s1 - 1, i0, i1 + 1), s1 * (0.3 * i0 + 0.5 * i1)),
            ((s0, s1, i0 - 1, i1), 1.0 * i0),
            ((s0, s1, i0, i1 - 1), 0.4 * i1),
        ]

    network = js.Network({"S + I -> 2 I": infection, "I ->": [1.0, 0.4]})
    options = {"params": {"mixing": np.array([[0.9, 0.1], [0.3, 0.5]])}, "algorithm": algorithm}
    first = {"S": [2, 3], "I": 1}
    x = network.simulate(S, first, 30_000, snapshots=[0.8], keep=True, **options)[1].values
    assert p_value([x["S"][:, 0], x["I"][:, 0]], law([2, 3, 1, 1], (0.8, own))) > LEVEL
    assert p_value([x["S"][:, 0], x["I"][:, 0]], law([2, 3, 1, 1], (0.85, own))) < LEVEL


@both_algorithms
def test_inputs_change_at_their_very_times_even_after_no_rate_at_all(algorithm):
    """The time starts far from 0, where a float32 has steps of 64."""
    origin, network = 1e9, js.Network({"-> N": "arrivals"})
    options = {"inputs": {"arrivals": [0, 30, 0, 8]}, "input_times": [-5, *origin + np.r_[1:4]]}
    options |= {"observe": lambda x, params: (x["N"], params["arrivals"]), "algorithm": algorithm}
    times = origin + np.array([1, 1.25, 2, 3, 3.5])
    counts, rates = network.simulate(S, {"N": 0}, 20_000, snapshots=times, keep=True, **options)[
        1
    ].values
    assert rates[0].tolist() == [30, 30, 0, 8, 8]
    assert not counts[:, 0].any() and (counts[:, 2] == counts[:, 3]).all()
    for column, mean in [(1, 7.5), (2, 30), (4, 34)]:
        assert fit(counts[:, column], stats.poisson(mean)) > LEVEL
        assert fit(counts[:, column], stats.poisson(mean * 1.02)) < LEVEL


def test_before_the_first_input_the_params_hold():
    options = {"inputs": {"bind": np.linspace(1, 0, 40)}, "input_times": np.arange(40) / 40 + 0.5}
    options |= {"params": PARAMS, "snapshots": [2.0], "keep": True}
    phases = [(1 / 40, functools.partial(jumps, bind=x)) for x in options["inputs"]["bind"]]
    expected = law([7, 0, 0], (0.5, jumps), *phases, (0.5, phases[-1][1]))
    assert p_value(at(NETWORK.simulate(S, FIRST, 20_000, **options)[1].values, 0), expected) > LEVEL


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("events", [2 * 10**7, 10**8])
@both_algorithms
@pytest.mark.usually("direct-20000000")
def test_the_clock_does_not_drift(algorithm, events):
    """A float32 clock would stand still after about 2**24 events."""
    network = js.Network({"-> N": 1.0})
    count = network.advance(S, {"N": 0}, float(events), algorithm=algorithm)[1]["N"]
    assert abs(int(count) - events) < 4 * events**0.5


@pytest.mark.parametrize(("place", "tiny"), [(0, 2e-9), (1, 2e-9), (2, 2e-9), (1, 2e-11)])
def test_a_tiny_share_of_the_rate_gets_just_that_share_of_the_uniforms(place, tiny):
    """It sums the reaction's chance over all the first 32 bits that could choose it."""
    rates = [1.0, 1.0]
    rates.insert(place, tiny)
    words = np.uint32((place * 2**31 + np.arange(-12, 12)) % 2**32)
    exponentials = jnp.float32(np.linspace(1, 1.1, 10**5))
    each = jax.vmap(jax.vmap(_algorithms._by_sums, (None, 0, None)), (None, None, 0))
    reactions = each(list(jnp.float32(rates)), exponentials, words)[1]
    assert np.mean(reactions == place, 1).sum() * 2.0**-32 == pytest.approx(
        tiny / 2, rel=0.01, abs=0
    )


@pytest.mark.parametrize("scale", [1, 1e-33, 1e30])
def test_rounding_in_float32_changes_no_choice(scale):
    """Most of these uniforms lie near the end of a reaction's share, at any small distance."""
    rng, count = np.random.default_rng(5), 200_000
    rates = np.float32(
        scale * 10 ** rng.uniform(-4, 4, (32, count)) * (rng.random((32, count)) < 0.8)
    )
    ends = rates.cumsum(0, float) / rates.sum(0, float)
    near = ends[rng.integers(32, size=count), np.arange(count)]
    near += rng.normal(size=count) * 10 ** rng.uniform(-9, -3, count)
    words = (near % 1 * 2**32).astype(np.uint32)
    least, most = (((words + x) * 2.0**-32 >= ends).sum(0) for x in (-1e-3, 1.001))
    # Under vmap one doubtful member would send them all to float64.
    found = jax.lax.map(
        lambda x: _algorithms._by_sums(*x)[1], (list(rates), np.ones(count, "f"), words)
    )
    assert ((least <= found) & (found <= most)).all() and np.mean(least == most) > 0.9


def test_a_stream_loses_none_of_the_tiny_steps_of_a_slow_reaction():
    def step(streams, _):
        return streams.after([jnp.float32(1e-9)], jnp.float32(1), jnp.int32(1)), None

    first = _algorithms.NextReaction.start((np.uint32(1), np.uint32(2)), (1,))
    last = jax.lax.scan(step, first, length=10_000)[0]
    assert (first.ahead - last.ahead)[0] == pytest.approx(1e-5, rel=1e-4)


def test_large_counts_overflow_in_neither_mass_action_nor_a_function():
    network = js.Network(
        {
            "3 A -> 3 A + X": 60e-27,
            "A + B -> A + B + Y": lambda x, params: x["A"] * x["B"] * 5e-18,
            "-> Z": lambda x, params: (x["B"] + x["A"] + x["A"]) / 4e8 + (x["B"] - 1_999_999_999),
        }
    )
    first = {"A": 1e9, "B": 2 * 10**9, "X": 0, "Y": 0, "Z": 0}
    x = network.simulate(S, first, 10_000, snapshots=[1], keep=True)[1].values
    for name, mean in {"X": 10, "Y": 10, "Z": 11}.items():
        assert fit(x[name], stats.poisson(mean)) > LEVEL


@pytest.mark.parametrize("replicas", [1, 10])
def test_a_network_whose_rates_fall_to_zero_holds_its_value(replicas):
    result = js.Network({"A -> 300 B": 1}).simulate(
        S, {"A": 3, "B": 0, "N": 5}, replicas, snapshots=[99, 1e30]
    )[1]
    assert {k: x.tolist() for k, x in result.mean.items()} == {
        "A": [0, 0],
        "B": [900, 900],
        "N": [5, 5],
    }
    assert result.unfinished == 0
