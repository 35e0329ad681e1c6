"""Equations as people type them, and errors that quote the reaction."""

import dataclasses
import pickle
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(44)
SIR = js.Network({"S + I -> 2 I": lambda x, params: params["beta"] * x["I"], "I -> R": "gamma"})
FIRST, PARAMS = {"S": 9, "I": 1, "R": 0}, {"beta": 0.0, "gamma": 1.0}


@pytest.mark.parametrize(
    ("equations", "reactants", "products"),
    [
        (["2P->D", "2 P -> D", "2*P --> D", " 2 * P→D", "P + P => 1 D"], {"P": 2}, {"D": 1}),
        (["-> A", "0 -> A", "∅ → A", "0 B -> A"], {}, {"A": 1}),
        (["A->", "A -> 0"], {"A": 1}, {}),
        (["2E2 + m_RNA->10 λ"], {"E2": 2, "m_RNA": 1}, {"λ": 10}),
        (["2 Ca2+ + NF-kB -> A*", "2Ca2+ + NF-kB->A*"], {"Ca2+": 2, "NF-kB": 1}, {"A*": 1}),
        (["X[1] + X[i+1] -> 2*X[0]"], {"X[1]": 1, "X[i+1]": 1}, {"X[0]": 2}),
        (
            ["Mg++ + Cl- -> 5-HT + 2 [Fe(CN)6]3-"],
            {"Mg++": 1, "Cl-": 1},
            {"5-HT": 1, "[Fe(CN)6]3-": 2},
        ),
        (["p53:Mdm2 -> 2 3'UTR + v1.5"], {"p53:Mdm2": 1}, {"3'UTR": 2, "v1.5": 1}),
    ],
)
def test_equations_are_read_as_people_type_them(equations, reactants, products):
    for reaction in js.Network([(equation, 1) for equation in equations])._definition.reactions:
        assert (reaction.reactants, reaction.products) == (reactants, products)


@pytest.mark.parametrize(
    ("equation", "rate", "error", "message"),
    [
        ("A = B", 1, ValueError, "one arrow"),
        ("A -> B -> C", 1, ValueError, "one arrow"),
        ("A <-> B", 1, ValueError, "each direction"),
        ("A <- B", 1, ValueError, "one arrow"),
        ("NF-kB+IkB -> C", 1, ValueError, "as in 'NF-kB + IkB'"),
        ("Ca2++Cl- -> C", 1, ValueError, "as in 'Ca2+ + Cl-'"),
        ("A* +B -> C", 1, ValueError, "cannot read 'A* +B'"),
        ("1/2A -> B", 1, ValueError, "cannot read '1/2A'"),
        ("0.5 A -> B", 1, ValueError, "cannot read '0.5 A'"),
        ("-1 A -> B", 1, ValueError, "cannot read '-1 A'"),
        ("A + -> B", 1, ValueError, "cannot read ''"),
        ("A B -> C", 1, ValueError, "cannot read 'A B'"),
        ("-> 3000000000 A", 1, ValueError, "below 2**31"),
        ("99 A -> B", 1, ValueError, "as a function"),
        ("A -> B", -1, ValueError, "not negative, got -1"),
        ("A -> B", np.nan, ValueError, "finite"),
        ("A -> B", None, TypeError, "a number, a name in params or a function"),
    ],
)
def test_a_bad_reaction_is_quoted(equation, rate, error, message):
    with pytest.raises(error, match=re.escape(message)) as caught:
        js.Network({equation: rate})
    assert repr(equation) in str(caught.value)


@pytest.mark.parametrize("arrow", ["<->", "<=>", "<-->", "⇌"])
def test_a_reversible_reaction_is_two(arrow):
    both = js.Network({f"2 H+ {arrow} H2": (3, "k"), f"{arrow}H2": [4, 5]})
    assert repr(both) == repr(
        js.Network({"2 H+ -> H2": 3, "H2 -> 2 H+": "k", "-> H2": 4, "H2 ->": 5})
    )


@pytest.mark.parametrize("equation", ["Na+K -> A", "Cl-->A"])
def test_an_equation_that_may_mean_another_key_of_x_is_refused(equation):
    with pytest.raises(ValueError, match="can be read in two ways"):
        js.Network({equation: 1}).leap(S, dict.fromkeys(["Na", "Na+", "K", "Cl", "Cl-", "A"], 1), 1)


@pytest.mark.parametrize("given", ["A -> B", {}, ["A -> B"], {"->": 1}, 3])
def test_reactions_need_rates_and_species(given):
    with pytest.raises((TypeError, ValueError), match="reaction"):
        js.Network(given)


CALLS = {
    "simulate": lambda network, x, params: network.simulate(S, x, 2, snapshots=[1], params=params),
    "advance": lambda network, x, params: network.advance(S, x, 1, params),
    "leap": lambda network, x, params: network.leap(S, x, 1, params),
}


@pytest.mark.parametrize("method", CALLS)
@pytest.mark.parametrize(
    ("x", "params", "message"),
    [
        ({"S": 9, "I": 1, "Rr": 0}, PARAMS, "'I -> R' names 'R', which is not in x; did you mean"),
        (FIRST | {"R": 0.5}, PARAMS, "'R', in the reaction 'I -> R', must be a whole number"),
        (FIRST | {"S": -1}, PARAMS, "'S', in the reaction 'S + I -> 2 I', must be a whole number"),
        (FIRST | {"S": 2**31}, PARAMS, "from 0 to 2147483647"),
        (FIRST | {"S": [1, 2], "I": [1, 2, 3]}, PARAMS, "one shape"),
        (FIRST, {"beta": 1, "gama": 1}, "'I -> R' names 'gamma', which is not in params; did you"),
        (FIRST, None, "the rate of 'S + I -> 2 I' reads 'beta', which is not in x or params"),
        (FIRST, PARAMS | {"gamma": np.ones(2)}, "the rate of 'I -> R' has the shape (2,)"),
    ],
)
def test_bad_counts_and_params_are_named(method, x, params, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        CALLS[method](SIR, x, params)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x: 1.0, "in the rate of 'A ->': rate is called as rate(x, params)"),
        (lambda x, params: 1.0 if x["A"] else 0.0, "JAX cannot trace the rate of 'A ->'"),
        (lambda x, params: None, "the rate of 'A ->' must be a real number"),
        (1e-50, "the rate of 'A ->' does not fit float32"),
    ],
)
def test_a_bad_rate_is_named(rate, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        js.Network({"A ->": rate}).advance(S, {"A": 1}, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snapshots": [2, 1]}, "snapshots must be sorted"),
        ({"snapshots": [-1, 1]}, "snapshots must be from 0"),
        ({"snapshots": 5}, "snapshots must be a list of times"),
        ({"inputs": {"u": [1, 2]}, "input_times": [1, 0]}, "input_times must be sorted"),
        ({"inputs": {"u": [1, 2]}, "input_times": [0]}, "a row for each of the 1 input_times"),
        (
            {"inputs": {"gamma": [1]}, "input_times": [0.5], "params": {"beta": 0.0}},
            "'gamma' has no value before then",
        ),
        ({"inputs": {"u": [1]}}, "inputs and input_times together"),
        ({"inputs": [1], "input_times": [0]}, "a dict of series"),
        ({"inputs": {"u": [1]}, "input_times": [0], "sweep": {"u": [2]}}, "'u' is in both"),
        ({"clock": abs}, "takes no clock"),
        ({"algorithm": "tau"}, "algorithm must be one of"),
        ({"observe": lambda: 0}, "observe is called as observe(x)"),
        ({"until": 3}, "until must be a function"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        SIR.simulate(S, FIRST, 2, **{"snapshots": [1], "params": PARAMS} | options)


@pytest.mark.parametrize("duration", [-1, np.inf, np.nan, [1, 2]])
def test_a_bad_duration_is_named(duration):
    with pytest.raises(ValueError, match="duration must be"):
        SIR.advance(S, FIRST, duration, PARAMS)


def test_params_may_be_a_dataclass_and_other_entries_of_x_are_kept():
    @dataclasses.dataclass
    class Rates:
        death: float

    network = js.Network({"A -> B": "death", "B ->": lambda x, params: x["on"] * x["B"]})
    first = {"A": jnp.int16(4), "B": 0, "on": 0.0, "note": "kept"}
    x = network.advance(S, first, 99, Rates(1.0))[1]
    assert x == first | {"A": 0, "B": 4} and x["A"].dtype == np.int16


def test_a_network_prints_and_pickles():
    network = js.Network([("A->B", 2), ("A->B", "k"), ("B ->", np.add), ("-> A", [1, 2])])
    assert repr(pickle.loads(pickle.dumps(network))).splitlines() == [
        "Network of A, B",
        "  A->B  at 2.0",
        "  A->B  at 'k'",
        "  B ->  at add(x, params)",
        "  -> A  at [1.0, 2.0]",
    ]
    assert b"networks" not in pickle.dumps(network)
