"""What a model in SBML means, and which models are refused."""

import io
import math
import pickle

import jax
import libsbml
import numpy as np
import pytest

import jaxsim as js
from jaxsim.networks import _scheme
from tests.networks.master import law, p_value
from tests.networks.sbml import DECAY, document, event, reaction, read, rule, species

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(432)
DILUTE = {"hasOnlySubstanceUnits": False}
IDLE = [species("A", 0)], [reaction("idle", {}, {"A": 1}, "0")]


def in_level_2(text):
    converted = libsbml.readSBMLFromString(text)
    assert converted.setLevelAndVersion(2, 4, False)
    return libsbml.writeSBMLToString(converted)


@pytest.mark.parametrize("way", ["level 3", "level 2", "tables"])
def test_a_model_in_concentrations_follows_the_master_equation(way, monkeypatch):
    def expected(volume):
        def jumps(a, b, c):
            return [
                ((a - 1, b - 1, c + 1), 0.8 * a * b / volume),
                ((a + 1, b + 1, c - 1), 0.5 * c),
                ((a, b - 1, c), 0.3 * (2.5 / volume) * b / (1 + (a + c) / volume)),
            ]

        return law((6, 4, 0), (2, jumps))

    text = document(
        [
            species("A", initialConcentration=1.5, **DILUTE),
            species("B", 9, **DILUTE),
            species("C", 0, **DILUTE),
            species("E", 2.5, boundaryCondition=True, **DILUTE),
            species("both", **DILUTE),
        ],
        [
            reaction(
                "bind",
                {"A": 1, "B": 1},
                {"C": 1},
                "cell * (net(B, A, k) - C / 2)",
                True,
                {"k": 0.8},
            ),
            reaction("loss", {"B": 1, "E": 1}, {}, "cell * k * E * B / (1 + both)", True),
        ],
        size=4,
        params={"k": 0.3},
        rules=[rule("assignment", "A + C", variable="both")],
        initial={"B": "A - 0.5"},
        functions={"net": "lambda(A, B, r, r * A * B)"},
    )
    monkeypatch.setattr(_scheme, "FEW_REACTIONS", 0 if way == "tables" else 128)
    network, x, params = js.read_sbml(io.StringIO(in_level_2(text) if way == "level 2" else text))
    assert x == {"A": 6, "B": 4, "C": 0, "E": 2.5, "both": 6}
    assert params == {"cell": 4, "k": 0.3, "bind_k": 0.8}
    found = network.simulate(S, x, 40_000, snapshots=[2], params=params, keep=True)[1].values
    columns = [found[name][:, 0] for name in "ABC"]
    assert p_value(columns, expected(4)) > 1e-3 > p_value(columns, expected(4.2))
    assert np.array_equal(found["both"], found["A"] + found["C"])


def rates(law, reactants, products, x, **options):
    """Those of each direction of a reversible reaction."""
    own = [species(name, count) for name, count in x.items()]
    network, x, params = read(own, [reaction("r", reactants, products, law, True)], **options)
    definition, counts = network._definition, np.array([x[name] for name in network.species])
    kinetics = js.networks._kinetics.kinetics_of(definition, {}, params)
    return [float(rate) for rate in kinetics.rates(counts, {}, np.float32(2))[0]]


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("2 * A - 3 * B", [10, 21]),
        ("-3 * B + A * 2", [10, 21]),
        ("cell * (2 * A - B) / (1 + A + B) * 13", [10, 7]),
        ("-(B - A * (A - 1) / 2)", [10, 7]),
        ("(1 - 0.5) * A - B^2 - B * time", [2.5, 63]),
        ("piecewise(A - B, time > 1, 0)", [5, 7]),
        ("A * (A - 1) * (A - 2)", [60]),
        ("A * (9 - B)", [10]),
        ("A * (1 - B / (2 * A))", [5, 3.5]),
        ("4", [4]),
    ],
)
def test_a_reversible_law_is_split(law, expected):
    assert rates(law, {"A": 1}, {"B": 1}, {"A": 5, "B": 7}) == pytest.approx(expected)


@pytest.mark.parametrize("law", ["A - 3", "ln(A / B)", "(A - B)^3", "A * (9 - B) - B"])
def test_a_law_that_hides_its_two_directions_is_refused(law):
    with pytest.raises(ValueError, match="cannot be split into forward minus back: r"):
        rates(law, {"A": 1}, {"B": 1}, {"A": 5, "B": 7})


def test_volumes_and_avogadros_number_do_not_leave_float32():
    law = "k * k * A * avogadro^2 / cell"
    found = rates(law, {"A": 1}, {}, {"A": 5}, size=1e-10, params={"k": 1e-28})
    assert found == pytest.approx([1e-46 * 5 * 6.02214179e23**2], 1e-5)


FORMULAS = {
    "ceil(-p) + floor(p) + abs(-p)": 2.5,
    "log(p) + log(3, p) + ln(p)": math.log10(2.5) + math.log(2.5, 3) + math.log(2.5),
    "sqrt(p) + root(3, -p) + p^-2 + 2^p": 2.5**0.5 - 2.5 ** (1 / 3) + 0.16 + 2**2.5,
    "sec(p) + coth(p) + arccsc(p)": 1 / math.cos(2.5) + 1 / math.tanh(2.5) + math.asin(0.4),
    "factorial(2 * p) + quotient(-9, p) + rem(-9, p)": 120 - 3 - 1.5,
    "min(p, 1, 7) + max(p, 9) + pi * exponentiale": 10 + math.pi * math.e,
    "piecewise(1, p > 3, 2, lt(1, p, 3), 3)": 2,
    "xor(true, p == 2.5, !(p != 2.5)) + implies(p > 9, false) + (p && 0)": 2,
    "p - (1 - p) - 4 / (2 / p) / 5": 3,
}


def test_formulas_have_their_values_in_numpy_and_in_jax():
    names = {f"v{i}": formula for i, formula in enumerate(FORMULAS)}
    options = {"params": {"p": 2.5} | dict.fromkeys(names), "initial": names}
    network, x, params = read(*IDLE, **options, events=[event("e", "time > 1", names)])
    later = network.advance(S, x | dict.fromkeys(names, 0.0), 2.0, params)[1]
    for found in (x, later):
        assert [found[name] for name in names] == pytest.approx(list(FORMULAS.values()), 1e-5)


@pytest.mark.parametrize("in_amounts", [True, False])
@pytest.mark.parametrize("attribute", ["initialAmount", "initialConcentration"])
def test_initial_assignments_see_each_other(attribute, in_amounts):
    own = species("B", hasOnlySubstanceUnits=in_amounts, **{attribute: 10})
    options = {"params": {"p": None, "q": 1}, "initial": {"p": "B + q", "q": "cell", "cell": "2"}}
    _, x, params = read([*IDLE[0], own], IDLE[1], size=7, **options)
    amount = 10 if attribute == "initialAmount" else 20
    assert x["B"] == amount and params["p"] == 2 + (amount if in_amounts else amount / 2)


def test_events_keep_the_rules_of_sbml():
    events = [
        event("late", "time >= 1", {"A": "10 * A + 1"}, early=False, priority="1"),
        event("first", "time >= 1", {"A": "2", "p": "5"}, priority="3"),
        event("dropped", "time >= 1 && p == 0", {"A": "0"}, persistent=False, priority="2"),
        event("early", "time >= 1", {"q": "p + 1"}, priority="0"),
        event("at_0", "A >= 0", {"r": "r + 1"}, initial=False),
        event("never", "A >= 0", {"r": "r + 10"}),
        event("after", "time > 2", {"B": "3"}),
        event("grow", "time >= 3", {"cell": "8"}),
    ]
    own = [*IDLE[0], species("B", 0, **DILUTE)]
    network, x, params = read(own, IDLE[1], size=2, params=dict.fromkeys("pqr", 0), events=events)
    mean = network.simulate(S, x, 1, snapshots=[0, 1, 2, 3], params=params)[1].mean
    assert {name: x.tolist() for name, x in mean.items()} == {
        "A": [0, 21, 21, 21],
        "B": [0, 0, 0, 6],
        "cell": [2, 2, 2, 8],
        "p": [0, 5, 5, 5],
        "q": [0, 1, 1, 1],
        "r": [1, 1, 1, 1],
    }


def test_a_law_or_an_event_that_spoils_a_count_is_named():
    network, x, _ = read([species("A", 3)], [reaction("leak", {"A": 1}, {}, "5")])
    with pytest.raises(ValueError, match="'leak: A ->' fired without its reactants"):
        network.advance(S, x, 9.0)
    network, x, _ = read(*IDLE, events=[event("halve", "time > 1", {"A": "(A + 1) / 2"})])
    with pytest.raises(ValueError, match="the event 'halve' made a count negative, fractional"):
        network.advance(S, x, 9.0)


def test_every_cause_of_a_refusal_is_listed_with_its_ids():
    with pytest.raises(ValueError, match="cannot be simulated exactly") as caught:
        read(
            [
                species("A", 0.5),
                species("B", 1e-20),
                species("C"),
                species("D", -1),
                species("E", 1e30),
            ],
            [
                reaction("half", {"A": 0.5}, {}, "unset"),
                reaction("lawless", {"A": 1}, {}, None),
                reaction("lagged", {"A": 1}, {}, "delay(A, 1)"),
                reaction("typo", {"A": 1}, {}, "kk"),
            ],
            params={"p": 1, "unset": None, "a": 1, "b": 1, "c": 1, "d": 1, "tiny": 1e-60},
            rules=[
                rule("rate", "1", variable="p"),
                rule("algebraic", "p - 1", id="balance"),
                rule("assignment", "b", variable="a"),
                rule("assignment", "a", variable="b"),
            ],
            initial={"c": "d", "d": "c"},
            events=[
                event("slow", "time > 1", {"A": "1"}, delay="2"),
                event("one", "time > 1", {"A": "1"}, priority="1"),
                event("two", "time > 1", {"A": "2"}, priority="1"),
            ],
        )
    causes = dict(line[2:].rsplit(": ", 1) for line in str(caught.value).splitlines()[1:])
    for cause, ids in {
        "fractional amounts": "A, B",
        "without a first amount": "C",
        "negative": "D",
        "amounts over": "E",
        "rate rules": "p",
        "algebraic rules": "balance",
        "stoichiometries": "half",
        "without a value": "unset",
        "without a kinetic law": "lawless",
        "delays in formulas": "lagged",
        "'kk', which is not defined": "typo",
        "defined in a circle": "a, b",
        "initial assignments in a circle": "c, d",
        "do not fit float32": "tiny",
        "events with delays": "slow",
        "equal priority": "one, two",
    }.items():
        assert [x for own, x in causes.items() if cause in own] == [ids], cause


def test_a_network_is_pickled_as_its_file_and_runs_under_jit():
    network, x, params = js.read_sbml(io.StringIO(DECAY))
    stored = pickle.dumps(network)
    assert b"networks" not in stored
    again = jax.jit(lambda params: pickle.loads(stored).advance(S, x, 5.0, params)[1])(params)
    assert again == network.advance(S, x, 5.0, params)[1] and 40 < again["A"] < 80
