"""One object of every type that a user can pickle, and what each must go on giving.

`python -m tests.released.stored FOLDER` writes the fixtures of a new release. Old ones stay as
they are.
"""

import dataclasses
import io
import json
import operator
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js
from jaxsim import diagnostics, experiments
from jaxsim import generators as g
from tests.networks.sbml import DECAY

NAMESPACES = (js, g, js.transforms, experiments, diagnostics, js.plot)


def states():
    roots = {
        "threefry": js.seed(2**40 + 1),
        "splitmix": g.splitmix(9),
        "minstd": g.minstd(7),
        "wide lcg": g.lcg(6364136223846793005, 1442695040888963407, 2**64, 1),
        "mrg32k3a": g.mrg32k3a(12345),
        "pcg64": g.pcg64(42),
    }
    return {
        **roots,
        **{f"stream of {name}": js.stream(state, 3) for name, state in roots.items()},
        "batch of states": js.split(js.seed(1), 3),
        "middle_square": g.middle_square(653217, 6),
        "mt19937": js.advance(g.mt19937(1), 700),
        "mt19937 like r": g.mt19937(42, "r"),
    }


def fitted():
    start = lambda state, _: (state, 0.0)  # noqa: E731
    step = lambda state, x, params: js.normal(state, x + params["drift"])  # noqa: E731
    score = lambda x, row, _: -((x - row) ** 2) / 2  # noqa: E731
    model = js.StateSpaceModel(start, step, score, data=[2.0, 4.0, 6.0])
    given = js.seed(5), {"drift": 1.0}, {"drift": (-9, 9)}
    fit = model.fit(*given)[1]
    posterior = model.posterior(*given, iterations=40)[1]
    return {
        "maximum": fit,
        "profile": model.interval(js.seed(5), fit, "drift")[1],
        "posterior": posterior,
        "chain draws": posterior.draws,
        "finding": posterior.findings[0],
        "state-space model": js.StateSpaceModel(
            js.normal, js.normal, operator.sub, data=[1.0, 0.0], times=[0.5, 2], step_size=0.5
        ),
    }


def objects():
    state = js.seed(5)
    economy = experiments.wealth(state, agents=5, initial=2, steps=9, replicas=3, snapshots=2)[1]
    study = js.simulate(
        state, lambda s, p: (s, 0.0), lambda s, x, u, p: js.uniform(s, x, x + u * p["a"] + p["b"]),
        20, inputs=np.ones(99), params={"a": 1.0}, sweep={"b": [0.0, 1.0]}, clock=lambda x: x,
        snapshots=[1.0, 2.5], quantiles=[0.5], derivatives=["a"],
    )[1]  # fmt: skip
    policies = js.replicate(
        state, lambda s, p: js.exponential(s)[1] * p["scale"], 50, joint=True,
        sweep=js.grid(policy={"none": 0, "close": 1}, scale=[1.0, 2.0]), where=lambda x, p: x > 0.2,
    )[1]  # fmt: skip
    score = lambda x, row: -((x - row) ** 2)  # noqa: E731
    return (
        states()
        | fitted()
        | {
            "probability": js.exceedance_probability(state, lambda s: js.normal(s)[1], 4.0)[1],
            "network with events": js.Network({"A <-> B": (0.5, "decay")}, [(0.5, {"A": 7})]),
            "network from SBML": js.read_sbml(io.StringIO(DECAY))[0],
            "policies": policies,
            "labels": policies.sweep["policy_label"],
            "grid": policies.sweep,
            "network": js.Network([("2 A -> B", 0.01), ("B ->", "decay"), ("B ->", 0.5)]),
            "filtered": js.particle_filter(state, js.normal, js.normal, score, 9, data=[1, 0])[1],
            "weights": js.discrete_table([35, 15, 0, 50]),
            "batched values": js.discrete_table([[1, 2], [3, 1]], values=[0.5, 7.0]),
            "pmf": js.discrete_table(pmf=lambda k: 0.5**k, start=1),
            "density": js.inverse_table(pdf=lambda x: 1 - abs(x), support=(-1, 1)),
            "rejection info": js.rejection(state, jnp.cos, (-1, 1), 1, info=True, shape=9)[1][1],
            "summary": js.replicate(
                state, lambda s: {"x": js.normal(s)[1]}, 9, keep=True, histogram=[-1, 0, 1]
            )[1],
            "simulation": js.simulate(
                state, js.normal, js.normal, 9, steps=4, snapshots=2, keep=True
            )[1],
            "study": study,
            "estimate": study.quantiles,
            "walk": experiments.walk(state, walkers=3, steps=5, dim=2, paths=True)[1],
            "wealth": economy,
            "wealth law": economy.theory,
            "integral": experiments.integrate(state, jnp.exp, 0, 1, n=64)[1],
            "battery": diagnostics.battery(state, n=2**15),
            "cycle": diagnostics.cycle(g.middle_square(2014)),
            "fit": diagnostics.goodness_of_fit([0.1, 0.4, 0.8], cdf=lambda x: x),
            "hull_dobell": diagnostics.hull_dobell(3, 2, 8),
            "spectral": diagnostics.spectral(65539, 2**31, 3),
        }
    )


def public():
    """Functions and classes pickle by name, as in a stored `functools.partial`."""
    return {
        f"{space.__name__}.{name}": value
        for space in NAMESPACES
        for name in space.__all__
        if callable(value := getattr(space, name))
    }


def _numbers(tree):
    return [float(x) for leaf in jax.tree.leaves(tree) for x in np.ravel(leaf)]


def behaviour(thing):
    """What can be drawn or read from `thing`, as JSON can hold it."""
    if isinstance(thing, js.State):
        one = thing[2] if repr(thing).count("batch") else thing
        return {"repr": repr(thing), "draws": _numbers(js.uniform(one, shape=4)[1])}
    if isinstance(thing, js.DiscreteTable):
        draws = js.discrete(js.seed(0), thing, shape=(20, 2))[1]
        return {"repr": repr(thing), "draws": _numbers([draws, thing.neglected])}
    if isinstance(thing, js.InverseTable):
        draws = js.inverse(js.seed(0), thing, shape=20)[1]
        return {"repr": repr(thing), "draws": _numbers([draws, thing.quantile(0.3), thing.error])}
    if isinstance(thing, js.Network):
        first = {"A": 90} | dict.fromkeys(thing.species[1:], 0)
        x = thing.advance(js.seed(0), first, 1.0, {"decay": 0.1, "k": 0.1, "cell": 1.0})[1]
        return {"repr": repr(thing), "draws": _numbers(x)}
    if isinstance(thing, js.StateSpaceModel):
        return {"repr": repr(thing), "draws": _numbers(thing.paths(js.seed(0), None, 2)[1])}
    if isinstance(thing, js.ChainDraws):
        return {"draws": _numbers(thing)}
    if isinstance(thing, js.Labels | js.Grid):
        columns = thing.items() if isinstance(thing, js.Grid) else [("", thing)]
        return {"values": str([(name, x.tolist()) for name, x in columns])}
    if isinstance(thing, tuple):
        names = list(thing._fields)
    else:
        names = [field.name for field in dataclasses.fields(thing)]
    names += ["gini", "top_10", "in_debt"] if isinstance(thing, experiments.Wealth) else []
    values = {name: getattr(thing, name) for name in names}
    words = ("method", "test", "failures", "name", "order", "kind", "message")
    return {name: str(x) if name in words else _numbers(x) for name, x in values.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    (folder / "names.pickle").write_bytes(pickle.dumps(public()))
    for mode in ("float32", "float64"):
        with jax.enable_x64(mode == "float64"):
            made = objects()
            (folder / f"{mode}.pickle").write_bytes(pickle.dumps(made))
            lines = (f"{json.dumps(k)}: {json.dumps(behaviour(v))}" for k, v in made.items())
            (folder / f"{mode}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
