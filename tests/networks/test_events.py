"""Events: their times, their order, their faults, and their laws against the master equation."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.networks.master import law, p_value

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(430)
IDLE = {"A -> B": 0.0}


def add(name, amount=1):
    return lambda x, params: {name: x[name] + amount}


def digit(n):
    """It appends a digit to A, which so records the order of events."""
    return lambda x, params: {"A": 10 * x["A"] + n}


@pytest.mark.parametrize("way", ["direct", "next_reaction", "advance", "pallas"])
@pytest.mark.usually("direct", "next_reaction", "advance")
def test_a_dose_and_a_reset_follow_the_master_equation(way):
    def expected(dose_time):
        def jumps(a):
            return [((a + 1 if a < 5 else 1,), 2.0), ((a - 1,), 0.4 * a)]

        found = dict.fromkeys([(a,) for a in range(6)], 0.0)
        for (a,), chance in law((0,), (dose_time, jumps)).items():
            for state, later in law((a + 2 if a < 4 else 1,), (2 - dose_time, jumps)).items():
                found[state] += chance * later
        return found

    events = [(1.5, add("A", 2)), (lambda x, params: x["A"] > 5, {"A": 1})]
    network, count = js.Network({"-> A": 2.0, "A ->": 0.4}, events=events), 40_000
    if way == "advance":
        step = lambda state, x, time: network.advance(state, x, 0.5, time=time)  # noqa: E731
        options = {"inputs": np.arange(4) / 2, "keep": True}
        values = js.simulate(S, lambda s: (s, {"A": 0}), step, count, **options)[1].values["A"]
    else:
        options = {"backend": way} if way == "pallas" else {"algorithm": way}
        result = network.simulate(S, {"A": 0}, count, snapshots=[2], keep=True, **options)[1]
        values = result.values["A"][:, 0]
    assert p_value([values], expected(1.5)) > 1e-3 > p_value([values], expected(1.3))


@pytest.mark.parametrize("name", ["A", "B"])
def test_an_event_keeps_the_kernel(name):
    network = js.Network({"A -> B": 1.0}, [(1.0, {name: 5})])
    assert "in a kernel" in js.explain(network.simulate, S, {"A": 9, "B": 0}, 999, snapshots=[2])


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("kind", ["number", "name", "condition"])
@pytest.mark.filterwarnings("ignore:.*shown only one value")
def test_a_snapshot_at_the_time_of_an_event_sees_just_its_effect(kind, x64):
    """Arrivals are so fast that an event one float early would show."""
    times = {"a": 0.3, "b": 0.7, "c": 25.0}

    def when(name):
        condition = lambda x, params, t: t >= params[name]  # noqa: E731
        return {"number": times[name], "name": name, "condition": condition}[kind]

    fast = lambda x, params, t: jnp.where((t < 1) | (t > 24.999), 3e4, 0.0)  # noqa: E731
    network = js.Network({"-> A": fast}, [(when(name), {"A": 0}) for name in times])
    snapshots = [0.2999, 0.3, 0.6999, 0.7, 24.9999, 25]
    with jax.enable_x64(x64):
        result = network.simulate(S, {"A": 0}, 300, snapshots=snapshots, params=times)[1]
    assert result.times.tolist() == snapshots
    assert result.mean["A"][1::2].tolist() == [0, 0, 0] and result.mean["A"][::2].min() > 8000


def test_events_fire_in_order_while_all_rates_are_zero():
    events = [
        (lambda x, params: x["A"] % 10 == 2, digit(9)),
        ([2, 0, 2], digit(1)),
        ("soon", digit(2)),
        (2.0, digit(3)),
        (lambda x, params: x["B"] == 0, digit(7)),
        ([], digit(8)),
    ]
    network, first = js.Network(IDLE, events), {"A": 0, "B": 0}
    options = {"snapshots": [0, 1.5, 3], "sweep": {"soon": [1, 2, np.inf]}}
    result = network.simulate(S, first, 3, **options)[1]
    assert result.mean["A"].tolist() == [[1, 129, 129113], [1, 1, 111293], [1, 1, 1113]]
    for method in (network.advance, network.leap):
        assert method(S, first, 3.0, {"soon": 1.0})[1]["A"] == 129113
        assert method(S, first, 3.0, {"soon": [2.5, 1.0]}, time=2)[1]["A"] == 29
        assert method(S, first, 0.0, {"soon": 0.0})[1]["A"] == 0


@pytest.mark.parametrize("method", ["advance", "leap"])
def test_each_event_fires_once_however_the_steps_round(method):
    events = [
        (np.arange(201) / 10, add("A")),
        (lambda x, params, t: t >= (x["B"] + 1) / 2, add("B")),
    ]
    for own, expected in ((events[:1], {"A": 201, "B": 0}), (events, {"A": 201, "B": 40})):
        move = getattr(js.Network(IDLE, own), method)

        def step(x, i):
            return move(S, x, 0.1, time=0.1 * i)[1], None  # noqa: B023

        first = {"A": jnp.int32(0), "B": jnp.int32(0)}
        assert jax.lax.scan(step, first, jnp.arange(200.0))[0] == expected
    x, move = {"A": 0, "B": 0}, getattr(js.Network(IDLE, events[:1]), method)
    for i in range(8):
        x = move(S, x, 0.1, time=0.1 * i)[1]
        assert x["A"] == i + 2


def test_changes_may_be_swept_and_may_set_any_entry_of_x():
    events = [(1, {"E": "dose", "heat": 2.5}), (2, lambda x, params, t: {"heat": x["heat"] * t})]
    network = js.Network({"E -> E + P": 10.0, "-> Q": lambda x, params: x["heat"]}, events)
    first, options = {"E": 0, "P": 0, "Q": 0, "heat": 0}, {"sweep": {"dose": [1, 3]}}
    result = network.simulate(S, first, 1000, snapshots=[1, 3], **options)[1]
    assert result.mean["E"].tolist() == [[1, 1], [3, 3]]
    assert result.mean["heat"].tolist() == [[2.5, 5]] * 2
    for name, expected in {"P": [20, 60], "Q": 7.5}.items():
        assert np.all(abs(result.mean[name][:, 1] - expected) < 4 * result.stderr[name][:, 1])


def test_a_condition_sees_the_inputs_and_a_change_may_be_an_array():
    events = [(lambda x, params: params["alarm"] > 0, add("A", np.array([1, 2])))]
    inputs = {"inputs": {"alarm": [0, 1, 0, 1]}, "input_times": [0, 1, 2, 3]}
    network = js.Network(IDLE, events)
    result = network.simulate(S, {"A": [0, 0], "B": 0}, 1, snapshots=[0.5, 1, 3], **inputs)[1]
    assert result.mean["A"].tolist() == [[0, 0], [1, 2], [2, 4]]


def test_a_change_is_exact_for_counts_that_float32_cannot_hold():
    change = lambda x, params: {"A": x["A"] + params["dose"], "B": jnp.floor(0.7 * x["B"])}  # noqa: E731
    advance = js.Network(IDLE, [(1, change)]).advance
    assert advance(S, {"A": 2**30, "B": 0}, 1.0, {"dose": 3.0})[1]["A"] == 2**30 + 3
    assert advance(S, {"A": 0, "B": 10}, 1.0, {"dose": 3.0})[1]["B"] == 7
    for count, dose in [(2**30, 0.5), (2**31 - 2, 3), (5, -6), (5, 0.5), (5, np.nan)]:
        with pytest.raises(ValueError, match=r"events\[0\] made a count negative, fractional"):
            advance(S, {"A": count, "B": 0}, 1.0, {"dose": dose})


def test_a_fault_names_its_event_and_spoils_only_its_row():
    def flip(value):
        return lambda x, params: (x["B"] == value) & (params["loops"] > 0) & (x["A"] > 0)

    events = [(flip(0), {"B": 1}), (flip(1), {"B": 0}), ("time", {"A": "dose"})]
    sweep = {"loops": [0, 1, 0, 0], "dose": [1, 1, -1, 1], "time": [1, 1, 1, np.nan]}
    network = js.Network(IDLE, events)
    for row, message in enumerate(["for ever: events[", "events[2] made", "time of events[2]"], 1):
        own = {name: [x[0], x[row]] for name, x in sweep.items()}
        with pytest.warns(RuntimeWarning) as caught:
            result = network.simulate(S, {"A": 0, "B": 0}, 3, snapshots=[2], sweep=own)[1]
        assert result.failed.tolist() == [0, 3] and message in str(caught[0].message)
        assert result.mean["A"][0] == 1 and np.isnan(result.mean["A"][1])


@pytest.mark.parametrize(
    ("events", "error", "message"),
    [
        ((5, {"A": 1}), TypeError, "a list of pairs"),
        ([(None, {"A": 1})], TypeError, "events[0] must begin with a time"),
        ([(-1, {"A": 1})], ValueError, "must not be negative"),
        ([(1, 5)], TypeError, "the change of events[0] must be a dict"),
        ([(1, lambda x, params: 5)], TypeError, "must give a dict"),
        ([(1, {"a": 1})], ValueError, "sets 'a', which is not in x"),
        ([(1, {"A": [1, 2]})], ValueError, "the shape (2,)"),
        ([("start", {"A": 1})], ValueError, "events[0] names 'start', which is not in params"),
        ([(lambda x, params: x["A"], {"A": 1})], TypeError, "one boolean"),
        ([(lambda x: x["A"] > 1, {"A": 1})], TypeError, "when(x, params)"),
        ([(1, {"A": 1})] * 201, ValueError, "at most 200 events"),
    ],
)
def test_a_bad_event_is_named(events, error, message):
    with pytest.raises(error, match=re.escape(message)):
        js.Network(IDLE, events).advance(S, {"A": 0, "B": 0}, 1.0)


def test_events_are_pickled_and_shown():
    network = js.Network({"A <-> B": (0, 0)}, events=[([1, 2], {"A": 5})])
    again = pickle.loads(pickle.dumps(network))
    assert repr(again) == repr(network) and repr(again).endswith("events[0] at [1.0, 2.0]")
    assert again.advance(S, {"A": 0, "B": 0}, 1.0)[1]["A"] == 5
