"""The calls whose checkpoints the folders `version_*` hold, and ways to stop a call."""

import contextlib
import json
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution import plan
from jaxsim.batch.running.accumulator import Accumulator
from tests.batch.models import birth_or_death, extinct, founders
from tests.batch.worker import run

# Every experiment runs in slices, and those of `simulate` are a few steps long.
SLICED = plan.CPU._replace(tile=64, slots=4, round_operations=2**12)


def _simulate(replicas=24, **options):
    options = {"steps": 300, "snapshots": [0, 5, 40], "keep": True, "chunk": 8} | options
    return js.simulate(js.seed(5), founders, birth_or_death, replicas, **options)


def _study(replicas=4, **options):
    def step(state, x, chance, params):
        return birth_or_death(state, x, chance * params["scale"])

    options = {"sweep": {"scale": np.linspace(0.5, 1, 12)}, "keep": True, "chunk": 8} | options
    options |= {"clock": lambda x: x["time"], "snapshots": [1, 2, 30], "inputs": np.full(999, 0.5)}
    return js.simulate(js.seed(5), lambda s, p: founders(s), step, replicas, **options)


def _estimates(replicas=3000, **options):
    def draw(state, params):
        return js.normal(state, params["a"] * params["b"], params["b"])[1]

    options |= {
        "params": {"a": 0.5},
        "sweep": {"b": [1.0, 2.0]},
        "derivatives": ["a"],
        "chunk": 600,
    }
    return js.replicate(js.seed(5), draw, replicas, quantiles=[0.2, 0.9], **options)


def _forecast(replicas=40, **options):
    network = js.Network({"A -> 2 A": "birth", "A ->": 1.0})
    options |= {
        "sweep": js.grid(birth={"slow": 0.5, "fast": 0.9}),
        "snapshots": [1, 3],
        "chunk": 16,
    }
    options |= {"observe": js.time_average(lambda x: x["A"]), "where": lambda x: x["A"] > 0}
    start = js.starting_from({"A": [9, 20, 5]})
    return network.simulate(js.seed(5), start, replicas, joint=True, quantiles=[0.5], **options)


def _nested(replicas=24, **options):
    step = lambda state, x, params: js.normal(state, x + params["b"], params["a"])  # noqa: E731
    options |= {"sweep": js.grid(a=[1.0, 2.0], b=[0.0, 1.0, 2.0]), "common": ["a"], "chunk": 16}
    return js.simulate(js.seed(5), lambda s, p: (s, 0.0), step, replicas, steps=300, **options)


SHORT = {
    "replicate": lambda n=1001, **options: run(n, **options),
    "walk": lambda n=400, **options: js.experiments.walk(
        js.seed(5), walkers=n, steps=99, chunk=50, **options
    ),
    "wealth": lambda n=400, **options: js.experiments.wealth(
        js.seed(5), agents=4, steps=9, replicas=n, snapshots=2, chunk=50, **options
    ),
    "integrate": lambda n=400, **options: js.experiments.integrate(
        js.seed(5), jnp.exp, 0, [1, 2], n=32 * n, method="sobol", chunk=50, **options
    ),
}
LONG = {
    "walk": lambda n=24, **options: js.experiments.walk(
        js.seed(5), **{"walkers": n, "steps": 6001, "dim": 2, "chunk": 8} | options
    ),
    "wealth": lambda n=24, **options: js.experiments.wealth(
        js.seed(5), agents=4, initial=2, steps=301, debt=False,
        **{"replicas": n, "snapshots": [3, 200], "chunk": 8} | options,
    ),
    "even": _simulate,
    "uneven": lambda n=24, **options: _simulate(n, until=extinct, method="antithetic", **options),
    "sobol": lambda n=96, **options: _simulate(n, method="sobol", **options),
}  # fmt: skip
STUDIES = {"study": _study, "estimates": _estimates, "forecast": _forecast, "nested": _nested}


def header(path):
    with np.load(path) as file:
        return json.loads(file["header"].item())


def done_in(path):
    """The replicas that are done, in a run without a sweep."""
    return header(path)["parts"][0][1]


def paused_in(path):
    """For each paused chunk of such a run, its size and its work so far."""
    return header(path)["parts"][0][2]


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = dict(file)
    arrays["header"] = json.dumps(json.loads(arrays["header"].item()) | changes)
    np.savez(path, **arrays)


def on_its_probe(text, expected=True):
    """Expects the warning that a checkpoint was accepted on its probe alone."""
    warns = pytest.warns(RuntimeWarning, match=f"on its probe alone.*{text}")
    return warns if expected else contextlib.nullcontext()


def assert_alike(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(np.asarray(x, float), np.asarray(y, float), rtol=1e-5, atol=1e-7)


@contextlib.contextmanager
def watching(method, act=lambda accumulator: None):
    """Call `act` after each call of a method of `Accumulator`, and list the progress before."""
    seen, original = [], getattr(Accumulator, method)

    def watched(accumulator, *given):
        seen.append(accumulator.progress)
        original(accumulator, *given)
        act(accumulator)

    with mock.patch.object(Accumulator, method, watched):
        yield seen


@contextlib.contextmanager
def ctrl_c_after(replicas, method="add"):
    """Once that many are done; with the method "record_paused", in the middle of the next ones."""

    def press(accumulator):
        if accumulator.done >= replicas:
            raise KeyboardInterrupt

    with watching(method, press), pytest.raises(KeyboardInterrupt):
        yield


@contextlib.contextmanager
def short_slices(budget=8):
    with plan.using(SLICED), mock.patch("jaxsim.batch.running.slices.MAX_BUDGET", budget):
        yield
