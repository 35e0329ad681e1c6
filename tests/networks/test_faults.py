"""What goes wrong while a network runs is a failed draw that names the reaction."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, INVALID = js.seed(42), np.iinfo(np.int32).min
NETWORK = js.Network(
    {
        "-> Z": 1.0,
        "A -> A + Z": "named",
        "Z -> 2 Z": lambda x, params: params["function"] * jnp.minimum(x["Z"], 1),
        "K + A -> K + A": lambda x, params: params["catalysed"],
        "-> 1000 B": "burst",
        "-> A": lambda x, params: (
            jnp.maximum(x["B"] * params["factor"], 0) / 1e9 + (x["A"] ** params["power"]) * 0.0
        ),
    }
)
FIRST = {"A": 1, "B": 2**31 - 500, "K": 0, "Z": 1}
SOUND = {"named": 1.0, "function": 1.0, "catalysed": 0.0, "burst": 0.0, "factor": 3, "power": 2}
FAULTS = [
    ({"named": -1.0}, "the rate of 'A -> A + Z' is negative"),
    ({"function": np.nan}, "the rate of 'Z -> 2 Z' is negative or not finite"),
    ({"function": np.inf}, "the rate of 'Z -> 2 Z' is negative or not finite"),
    ({"catalysed": 50.0}, "'K + A -> K + A' fired without its reactants"),
    ({"burst": 50.0}, "'-> 1000 B' made a count overflow"),
    ({"power": -2}, "the rate of '-> A' is negative or not finite, or too large"),
    ({"function": 1e37}, "the rate of 'Z -> 2 Z' is negative or not finite, or too large"),
]
each_fault = pytest.mark.parametrize(("change", "message"), FAULTS)


@each_fault
@pytest.mark.parametrize("algorithm", ["direct", "next_reaction"])
def test_in_simulate_it_spoils_its_own_row(change, message, algorithm):
    sweep = {name: [x, (SOUND | change)[name]] for name, x in SOUND.items()}
    with pytest.warns(RuntimeWarning) as caught:
        result = NETWORK.simulate(S, FIRST, 9, snapshots=[1, 2], sweep=sweep, algorithm=algorithm)[
            1
        ]
    assert result.failed.tolist() == [0, 9] and not result.unfinished.any()
    assert np.isfinite(result.mean["Z"][0]).all() and np.isnan(result.mean["Z"][1]).all()
    assert message in str(caught[0].message) and str(caught[0].message).count("->") == 1


@jax.jit(static_argnums=0)
def checked(method, params):
    return checkify.checkify(lambda: getattr(NETWORK, method)(S, FIRST, 2.0, params)[1])()


@each_fault
@pytest.mark.parametrize("method", ["advance", "leap"])
def test_one_call_raises_or_gives_invalid_counts(change, message, method):
    if method == "leap" and change == {"function": 1e37}:  # a leap has no waits to lose
        message = "'Z -> 2 Z' made a count overflow"
    with pytest.raises(ValueError, match=re.escape(message)):
        getattr(NETWORK, method)(S, FIRST, 2.0, SOUND | change)
    error, x = checked(method, SOUND | change)
    assert message in error.get() and set(map(int, x.values())) == {INVALID}
    assert checked(method, SOUND)[0].get() is None


@pytest.mark.parametrize("method", ["advance", "leap"])
def test_in_a_step_it_is_counted_and_the_counts_stay_invalid(method):
    def step(state, x, named):
        return getattr(NETWORK, method)(state, x, 0.1, SOUND | {"named": named})

    with pytest.warns(RuntimeWarning) as caught:
        result = js.simulate(S, lambda s: (s, FIRST), step, 5, inputs=[1, -1, 1.0], snapshots=3)[1]
    assert "the rate of 'A -> A + Z'" in str(caught[0].message)
    assert result.failed == 5 and result.invalid["Z"].tolist() == [0, 5, 5]


def test_one_of_many_reactions_is_named_in_one_element():
    reactions = {f"-> {i} A": "bad" if i == 37 else 1.0 for i in range(1, 45)}
    with pytest.warns(RuntimeWarning) as caught:
        js.Network(reactions).simulate(S, {"A": [0, 0]}, 3, snapshots=[1], params={"bad": [1, -1]})
    assert re.findall("'.*?'", str(caught[0].message)) == ["'-> 37 A'"]


def test_an_explosion_ends_at_the_cap():
    network = js.Network({"2 A -> 3 A": 1.0})
    with pytest.warns(RuntimeWarning, match="unfinished after 999 steps.*unless the network expl"):
        result = network.simulate(S, {"A": 9}, 3, snapshots=[50], steps=999)[1]
    assert result.unfinished == 3 and result.mean["A"] == 9 + 999
    with pytest.raises(ValueError, match="more than 999 events"):
        network.advance(S, {"A": 9}, 50, steps=999)


def test_advance_may_use_all_of_its_steps():
    network = js.Network({"A ->": 1.0})
    assert network.advance(S, {"A": 5}, 99, steps=5)[1]["A"] == 0
    assert jax.jit(lambda: network.advance(S, {"A": 6}, 99, steps=5)[1])()["A"] == INVALID


@pytest.mark.parametrize("method", ["advance", "leap"])
def test_traced_arguments_that_are_bad_give_invalid_counts(method):
    move = getattr(js.Network({"-> A": 200.0}), method)
    call = jax.jit(lambda seed, count, time: move(js.seed(seed), {"A": count}, time)[1]["A"])
    assert call(0, 2.0, 0.0) == 2
    for given in [(-1, 2.0, 1.0), (0, -2.0, 1.0), (0, 2.5, 1.0), (0, 2.0, -1.0), (0, 2.0, np.nan)]:
        assert call(*given) == INVALID
    assert move(S, {"A": jnp.int8(0)}, 0.1)[1]["A"].dtype == np.int8
    with pytest.raises(ValueError, match="'A' has outgrown its dtype, int8"):
        move(S, {"A": jnp.int8(0)}, 1.0)
