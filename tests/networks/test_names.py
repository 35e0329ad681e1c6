"""Rates that leave 32 bits, and the names in a sweep, in the inputs and in x."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(39)


def assert_near(result, name, expected):
    assert np.all(abs(result.mean[name] - np.array(expected)) <= 4.5 * result.stderr[name])
    assert np.all(result.stderr[name] <= 0.03 * np.array(expected))


def contacts(x):
    return x["S"] * x["I"]


RATES = {
    "hill": (lambda x, p: 99 * x["P"] ** p["n"] / (p["K"] ** p["n"] + x["P"] ** p["n"]), 49.5),
    "where": (lambda x, p: jnp.where(x["P"] > 0, contacts(x), 0) * 1e-8, 50),
    "cond": (lambda x, p: lax.cond(x["P"] > 0, lambda: contacts(x) * 1e-8, lambda: 0.0), 50),
    "floats": (lambda x, p: 99 * (x["P"] ** 10.0 / (p["K"] ** 10.0 + x["P"] ** 10.0)), 49.5),
}


@pytest.mark.parametrize("way", ["simulate", "pallas", "advance", "leap", "gradient"])
@pytest.mark.usually("simulate", "leap")
def test_a_rate_is_right_although_its_parts_pass_32_bits(way):
    network = js.Network({f"-> {name}": rate for name, (rate, _) in RATES.items()})
    x, params = (
        dict.fromkeys(RATES, 0) | {"S": 100_000, "I": 50_000, "P": 7000},
        {"n": 2, "K": 7000},
    )
    if way in ("simulate", "pallas"):
        options = {"params": params, "backend": "xla" if way == "simulate" else way}
        result = network.simulate(S, x, 200, snapshots=[1.0], **options)[1]
    elif way == "gradient":  # a derivative must be able to pass by the float64 in a rate
        step = lambda k: network.leap(S, x, 1.0, params | {"K": k})[1]["hill"].astype(float) * k  # noqa: E731
        with jax.numpy_dtype_promotion("standard"):
            assert 20 < jax.jit(jax.grad(jax.jit(step)))(7000.0) < 80
        return
    else:
        fn = lambda state, params: getattr(network, way)(state, x, 1.0, params)[1]  # noqa: E731
        result = js.replicate(S, fn, 200, params=params)[1]
    for name, (_, rate) in RATES.items():
        assert_near(result, name, rate)


DECAY = js.Network({"A -> B": "k"})


def test_a_swept_species_sets_its_first_count():
    options = {"snapshots": [0, 1], "params": {"k": np.log(2)}, "sweep": {"A": [10, 1000]}}
    for x in ({"A": 5, "B": 0}, {"B": 0}, lambda state: (state, {"A": 5, "B": 0})):
        assert_near(DECAY.simulate(S, x, 400, **options)[1], "A", [[10, 5], [1000, 500]])
    with pytest.raises(ValueError, match=r"sweep\['A'\], which sets a count, must be a whole.*2.5"):
        DECAY.simulate(S, {"B": 0}, 9, **options | {"sweep": {"A": [2.5, 3]}})


def test_a_swept_name_that_the_model_reads_stays_a_parameter():
    def first(state, params):
        return state, {"A": 2 * params["A"], "B": 0}

    options = {"snapshots": [0], "sweep": {"A": [10, 30]}}
    assert DECAY.simulate(S, first, 1, params={"k": 1.0}, **options)[1].mean["A"].tolist() == [
        [20],
        [60],
    ]
    named = js.Network({"A -> B": "A"}).simulate(S, {"A": 5, "B": 0}, 1, **options)[1]
    assert named.mean["A"].tolist() == [[5], [5]]


def test_an_input_sets_an_entry_that_no_reaction_changes():
    network = js.Network({"E -> E + P": 10.0, "-> Q": lambda x, params: x["heat"]})
    inputs = pd.DataFrame({"E": [5, 0], "heat": [20.5, 0], "day": pd.date_range("2020", periods=2)})
    options = {"snapshots": [1, 2, 4], "inputs": inputs, "input_times": [1, 2]}
    result = network.simulate(S, {"E": 1, "P": 0, "Q": 0, "heat": 10}, 400, **options)[1]
    assert result.mean["E"].tolist() == [5, 0, 0] and result.mean["heat"].tolist() == [20.5, 0, 0]
    assert_near(result, "P", [10, 60, 60]), assert_near(result, "Q", [10, 30.5, 30.5])


def test_an_input_cannot_hold_a_count_that_reactions_change():
    options = {"snapshots": [1], "inputs": {"A": [9]}, "input_times": [0], "params": {"k": 1.0}}
    with pytest.raises(ValueError, match=r"inputs\['A'\] is named after a species.*'-> A'"):
        DECAY.simulate(S, {"A": 5, "B": 0}, 9, **options)


def test_a_misspelt_name_is_reported():
    def trace(network, **options):
        jax.eval_shape(lambda: network.simulate(S, {"A": 5, "B": 0}, 9, snapshots=[1], **options))

    by_function = js.Network({"A -> B": lambda x, params: params["rate"] * x["A"]})
    for network in (by_function, js.Network({"A -> B": "rate"})):
        with pytest.warns(js.JaxsimWarning, match=r"never reads inputs\['rat'\].*mean 'rate'"):
            trace(network, params={"rate": 1.0}, inputs={"rat": [2.0]}, input_times=[0])
        with pytest.warns(js.JaxsimWarning, match=r"never reads sweep\['rat'\].*mean 'rate'"):
            trace(network, params={"rate": 1.0}, sweep={"rat": [1, 2]})
        trace(network, params={"rate": 1.0}, inputs={"rate": [2.0]}, input_times=[0.5])


def test_a_key_of_x_is_a_species_even_if_it_begins_with_a_number():
    network, x = js.Network({"1O2 -> O2": 1.0}), {"1O2": 50, "O2": 0}
    assert network.simulate(S, x, 3, snapshots=[99])[1].mean == {"1O2": [0], "O2": [50]}
    assert network.advance(S, x, 99.0)[1] == network.leap(S, x, 99.0)[1] == {"1O2": 0, "O2": 50}
    assert js.Network({"2 1O2 -> 2O2": 1.0}).species == ("1O2", "O2")
    with pytest.raises(ValueError, match="Write '1 1O2'"):
        network.simulate(S, lambda state: (state, x), 3, snapshots=[1])


def test_first_counts_may_be_rounded_or_in_a_series():
    for x in ({"A": 0.07 * 100, "B": 100 * (1 - 0.93)}, pd.Series({"A": 7, "B": 7})):
        assert DECAY.leap(S, x, 0.0, pd.Series({"k": 1.0}))[1] == {"A": 7, "B": 7}
    traced = jax.jit(lambda share: DECAY.leap(S, {"A": share * 900, "B": 0}, 0.0, {"k": 1})[1]["A"])
    assert [traced(x) for x in (0.07, 0.13, 0.53)] == [63, 117, 477] and traced(0.0701) < 0
    with pytest.raises(ValueError, match=r"whole number.*7.001"):
        DECAY.leap(S, {"A": 7.001, "B": 0}, 0.0, {"k": 1})
