"""Seeded results never change between releases, except to correct a wrong one.

The other tests show that these values are right. `python -m tests.released.test_seeded_results`
adds the pins that are missing, and leaves the others as they are.
"""

import functools
import io
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim.experiments import integrate, walk, wealth
from tests.fitting import exact
from tests.laws.cases import GENERATORS, SAMPLERS
from tests.networks.sbml import DECAY
from tests.random.calls import SAME_LAW
from tests.rare.problems import PROBLEMS

FILE = Path(__file__).parents[1] / "seeded_results.json"
PINNED = json.loads(FILE.read_text())
pytestmark = pytest.mark.usefixtures("quick_compiler")


def draws(name, x=None, kind="threefry"):
    entry = SAMPLERS[name]
    return entry.draw(GENERATORS[kind](), np.float32(x or entry.good), shape=500)[1]


def streams(kind):
    state = js.stream(GENERATORS[kind](), 3)
    return js.uniform(js.stream(state, 5) if kind != "minstd" else state, shape=4)[1]


def resampled(method):
    return js.resample(js.seed(1), np.sqrt(np.arange(300) % 7), method=method)[1]


def stand_in(name):
    return getattr(js.random, name)(jax.random.key(1), **SAME_LAW[name][0](100))


def after_replicate():
    return js.raw(js.replicate(js.seed(1), lambda s: js.uniform(s)[1], 10)[0], 3)[1] >> 12


def by_method(method):
    def uniforms(state):
        state, first = js.uniform(state, shape=3)
        return jnp.append(first, js.uniform(js.advance(state, 2000))[1])

    return js.replicate(js.seed(1), uniforms, 128, method=method, keep=True)[1].values


def study(estimate):
    def step(state, x, season, params):
        state, wait = js.exponential(state, rate=params["rate"] * season)
        state, size = js.poisson(state, params["size"])
        return state, (x[0] + wait, x[1] + size)

    options = {
        "params": {"rate": 2.0},
        "sweep": {"size": [3.0, 3.5]},
        "inputs": np.linspace(1, 2, 99),
    }
    options |= {"clock": lambda x: x[0], "snapshots": [1.0, 4.0], "observe": lambda x, params: x[1]}
    result = js.simulate(js.seed(1), lambda s, p: (s, (0.0, 0)), step, 200, **options, **estimate)[
        1
    ]
    parts = result.mean, result.quantiles, result.tails, result.difference, result.derivative
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(parts)])


def network(way, **options):
    sir = js.Network({"S + I -> 2 I": 0.01, "I ->": "k", "-> S": lambda x, p: 9 / (1 + x["I"])})
    state, x, params = js.seed(1), {"S": np.array([99, 50]), "I": 5}, {"k": 0.3}
    if way != "simulate":
        return np.stack(jax.tree.leaves(getattr(sir, way)(state, x, 3.0, params, **options)[1]))
    options |= {"inputs": {"k": [0.6]}, "input_times": [1.5], "params": params, "keep": True}
    options |= {"observe": {"I": lambda x: x["I"], "S": js.time_average(lambda x: x["S"])}}
    result = sir.simulate(state, x | {"S": 99}, 8, snapshots=[1, 3], **options)[1]
    return np.stack(jax.tree.leaves(result.values))


def filtered(**options):
    step, score = (
        lambda s, x: js.poisson(s, x.astype(float) + 1),
        lambda x, row: -abs(x.astype(float) - row) / 3,
    )
    options |= {"data": [4.0, np.nan, 12.0, 15.0], "times": [1, 2, 5, 6]}
    fit = js.particle_filter(js.seed(1), js.starting_from([1, 3]), step, score, 100, **options)[1]
    return np.hstack([fit.terms, fit.particles])


def with_events(way, **options):
    season = lambda x, params, t: 3 + 2 * jnp.sin(t)  # noqa: E731
    events = [([1.0, 2.0], {"A": 20}), (lambda x, params: x["B"] > 12, {"B": 0})]
    dosed = js.Network({"A <-> B": (1.0, 0.2), "-> A": season}, events)
    if way == "advance":
        x = dosed.advance(js.seed(1), {"A": 8, "B": 0}, 2.5, time=0.5)[1]
    else:
        options |= {"snapshots": [1, 3], "keep": True}
        x = dosed.simulate(js.seed(1), {"A": 5, "B": 0}, 8, **options)[1].values
    return np.stack(jax.tree.leaves(x))


def from_sbml():
    decay, x, params = js.read_sbml(io.StringIO(DECAY))
    return decay.simulate(js.seed(1), x, 8, snapshots=[5], params=params, keep=True)[1].values["A"]


def nested():
    options = {"sweep": js.grid(a=[1.0, 2.0], b=[0.0, 1.0, 2.0]), "common": ["a"], "keep": True}
    draw = lambda s, p: js.normal(s, p["b"], p["a"])[1]  # noqa: E731
    return js.replicate(js.seed(1), draw, 8, **options)[1].values


# These methods choose and resample so often that in float32 some choice would turn on rounding.
@jax.enable_x64()
def rare(name):
    found = PROBLEMS[name][0](js.seed(1), relative_tolerance=0.2)
    return np.array([found.log_value, np.log(found.stderr), found.repeats, *found.levels])


@jax.enable_x64()
def fitting(method):
    model, state = exact.model(exact.data_of(exact.params())[:6]), js.seed(1)
    if method == "evaluate":
        return np.array(jax.tree.leaves(model.evaluate(state, exact.params())[1]))
    if method == "paths":
        return model.paths(state, exact.params(), 9)[1]
    if method == "posterior":
        return model.posterior(state, exact.params(), exact.BOUNDS)[1].draws["a"]
    fit = model.fit(state, exact.params(), exact.BOUNDS)[1]
    profile = model.interval(state, fit, "a")[1]
    return np.array([fit.params["a"], fit.log_likelihood.value, profile.low, profile.high])


CASES = {name: functools.partial(draws, name) for name in SAMPLERS}
CASES |= {
    f"streams of {kind}": functools.partial(streams, kind)
    for kind in ("threefry", "splitmix", "minstd", "mrg32k3a", "pcg64")
}
CASES |= {
    "permutation": lambda: js.permutation(js.seed(1), 500)[1],
    "a few of many": lambda: js.choice(js.seed(1), 9000, replace=False, shape=200)[1],
    "by weight": lambda: js.choice(js.seed(1), 99, p=range(99), replace=False, shape=50)[1],
    **{
        f"{method} resampling": functools.partial(resampled, method)
        for method in ("systematic", "stratified", "residual", "multinomial")
    },
    **{f"random.{name}": functools.partial(stand_in, name) for name in SAME_LAW},
    "small poisson": lambda: draws("poisson", 3.0),
    "gamma on splitmix": lambda: draws("gamma", 0.5, "splitmix"),
    "wealth on splitmix": lambda: wealth(GENERATORS["splitmix"](), steps=50)[1].final,
    "large gamma": lambda: draws("gamma", 2.5),
    "wide integers on minstd": lambda: draws("integers", 2e9, "minstd") % 1024,
    "fair walk": lambda: walk(js.seed(1), walkers=9, steps=100)[1].maximum,
    "biased walk": lambda: walk(js.seed(1), walkers=9, steps=100, p=0.6)[1].maximum,
    "3-D walk": lambda: walk(js.seed(1), walkers=9, steps=100, dim=3)[1].final,
    "wealth": lambda: wealth(js.seed(1), initial=3, steps=50, replicas=2, debt=False)[1].final,
    "wealth of many": lambda: wealth(js.seed(1), agents=300, steps=50)[1].final,
    "antithetic": lambda: (
        integrate(js.seed(1), jnp.exp, 0, [1, 2], n=64, method="antithetic")[1].value
    ),
    "sobol": lambda: integrate(js.seed(1), jnp.exp, 0, [1, 2], n=64, method="sobol")[1].value,
    "antithetic replicas": lambda: by_method("antithetic"),
    "sobol replicas": lambda: by_method("sobol"),
    "stopping count": lambda: (
        js.replicate(js.seed(1), lambda s: js.normal(s)[1], 10**6, tolerance=0.01)[1].count
    ),
    "after replicate": after_replicate,
    "study": lambda: study({"quantiles": [0.1, 0.5], "derivatives": {"size": 0.2}}),
    "study of independent rows": lambda: study({"common": False}),
    **{
        f"network's {way}": functools.partial(network, way)
        for way in ("simulate", "advance", "leap")
    },
    "filter": filtered,
    "filter at a threshold": lambda: filtered(method="residual", threshold=0.5),
    "key": lambda: jax.random.key_data(js.key(js.seed(1))[1]) >> 12,
    "network by next reactions": lambda: network("simulate", algorithm="next_reaction"),
    "events in advance": lambda: with_events("advance"),
    "events": lambda: with_events("simulate"),
    "events by next reactions": lambda: with_events("simulate", algorithm="next_reaction"),
    "SBML": from_sbml,
    "common by name": nested,
    **{
        f"rare: {x}": functools.partial(rare, x)
        for x in ("10 normals", "a deadline", "an unusual start")
    },
    **{
        f"fitting: {x}": functools.partial(fitting, x)
        for x in ("evaluate", "fit and interval", "posterior", "paths")
    },
}


def outline(values):
    """The first values, and a sum that every other one moves."""
    x = np.ravel(values).astype(float)
    return [*x[:4].tolist(), float(np.arcsinh(x) @ np.sin(np.arange(len(x)) ** 2.0))]


def check_pin(name):
    found = outline(CASES[name]())
    assert name in PINNED, "add its pin: python -m tests.released.test_seeded_results"
    np.testing.assert_allclose(found[:-1], PINNED[name][:-1], rtol=2e-6, atol=1e-6)
    assert found[-1] == pytest.approx(PINNED[name][-1], abs=2e-4)


@pytest.mark.filterwarnings("ignore:an input sets the rate")  # the studies mean one for each event
@pytest.mark.parametrize("name", CASES)
def test_seeded_results_are_stable(name):
    check_pin(name)


if __name__ == "__main__":
    new = (
        f" {json.dumps(k)}: {json.dumps(outline(v()))},\n"
        for k, v in CASES.items()
        if k not in PINNED
    )
    FILE.write_text(FILE.read_text().replace("{\n", "{\n" + "".join(new), 1))
