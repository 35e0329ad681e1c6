"""A large network is held as tables, and gives what its code written out would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution.structure import equations
from jaxsim.networks import _scheme

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(431)
MIXED = [
    ("2 A <-> B", ("bind", 0.7)),
    ("A + B -> B + C", 0.015),
    ("3 A -> C", 1e-3),
    ("2 A + 2 C -> 4 B", 1e-5),
    ("C -> A", lambda x, params: 2 * x["C"] / (1 + x["C"])),
    ("-> 2 A", lambda x, params, t: 3 + 3 * jnp.sin(t)),
    ("B ->", "bind"),
    ("-> C", 2.0),
    ("C ->", "decay"),
]


def run(way, shape):
    network = js.Network(MIXED, events=[(0.5, {"C": 9})])
    first, params = {"A": np.full(shape, 40), "B": 0, "C": 5}, {"bind": 0.02, "decay": 0.3}
    if way == "leap":
        leap = lambda state: network.leap(state, first, 1.0, params)[1]  # noqa: E731
        return js.replicate(S, leap, 200, keep=True)[1].values
    options = {"params": params, "algorithm": way, "keep": True}
    return network.simulate(S, first, 200, snapshots=[1], **options)[1].values


@pytest.mark.parametrize("shape", [(), (2,)], ids=["scalars", "arrays"])
@pytest.mark.parametrize("way", ["direct", "next_reaction", "leap"])
def test_tables_give_the_same_paths(way, shape, monkeypatch):
    expected = run(way, shape)
    monkeypatch.setattr(_scheme, "FEW_REACTIONS", 0)
    found = run(way, shape)
    assert np.std(found["A"]) > 1
    assert all(np.mean(found[name] == expected[name]) > 0.99 for name in "ABC")


def ring(size, rate=1.0):
    return js.Network({f"X{i} -> X{(i + 1) % size}": rate for i in range(size)})


def test_a_molecule_goes_round_a_long_ring_at_its_rate():
    first = {f"X{i}": 100 * (i == 990) for i in range(1000)}

    def moves(x, params):
        return np.roll(np.arange(1000), 990) @ jnp.stack([x[name] for name in first])

    options = {"snapshots": [20], "params": {"k": 1.0}, "observe": moves}
    result = ring(1000, "k").simulate(S, first, 100, **options)[1]
    assert abs(result.mean - 2000) < 4 * result.stderr and 1200 < result.variance < 3000


@pytest.mark.parametrize("method", ["advance", "leap"])
def test_the_code_for_a_step_does_not_grow_with_the_network(method):
    def loops(size):
        move, first = getattr(ring(size), method), {f"X{i}": 1 for i in range(size)}
        jaxpr = jax.make_jaxpr(lambda: move(S, first, 1.0))().jaxpr
        return sum(x.primitive.name in ("mul", "add", "sub") for x in equations(jaxpr))

    assert loops(200) == loops(600)


@pytest.mark.parametrize("method", ["advance", "leap"])
def test_a_fault_in_a_table_names_its_reaction(method):
    reactions = {f"-> {i} A": "k" if i == 150 else 1.0 for i in range(1, 200)}
    reactions |= {"B -> A": lambda x, params: params["leak"], "-> 1000 C": "burst"}
    move, first = getattr(js.Network(reactions), method), {"A": 0, "B": 0, "C": 2**31 - 9}
    for change, message in [
        ({"k": -1.0}, "the rate of '-> 150 A'"),
        ({"leak": 50.0}, "'B -> A' fired without"),
        ({"burst": 50.0}, "'-> 1000 C' made a count overflow"),
    ]:
        with pytest.raises(ValueError, match=message):
            move(S, first, 1.0, {"k": 1.0, "leak": 0.0, "burst": 0.0} | change)


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        (((f"-> X{i}", 1.0) for i in range(10**12)), "10,000 reactions"),
        ({f"X{i} -> Y{i}": 1.0 for i in range(5001)}, "10,000 species"),
        ([("-> A", max)] * 1001, "1,000 rates that are not of mass action"),
    ],
)
def test_a_network_past_the_limits_is_refused(reactions, message):
    with pytest.raises(ValueError, match=f"at most {message}"):
        js.Network(reactions)
