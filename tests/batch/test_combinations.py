"""The options of `simulate` in seeded random combinations, against the plain Python loop."""

import contextlib
import functools
import itertools
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution import plan
from jaxsim.batch.stepping.replicas import Replicas
from tests.batch.calls import short_slices
from tests.marks import thorough

STEPS, EDGES, LEVELS = 14, [-99, 1, 4, 99], [0.25, 0.5]
INPUTS = {"gain": np.arange(STEPS + 2) % 3, "wait": np.arange(STEPS + 2) % 2 * 0.5}
ROWS = {"top": np.array([3, 5, 4, 7, 2]), "limit": np.array([6, 9, 0, 12, 5])}


def start(state, params):
    state, size = js.integers(state, 0, params["top"])
    return state, {"size": size, "time": 0.0}


def step(state, x, *rest):
    """The times are multiples of a quarter, so that rounding cannot move a snapshot."""
    *inputs, params = rest
    gain, wait = (inputs[0]["gain"], inputs[0]["wait"]) if inputs else (1, 0.25)
    state, move = js.integers(state, 0, params["top"])
    time = x["time"] + wait + move.astype(float) * params["pace"]
    return state, {"size": x["size"] + move - gain, "time": time}


def until(x, params):
    return x["size"] >= params["limit"]


def observe(x, params):
    return {"size": x["size"] + params["top"], "both": jnp.stack([x["time"], 2 * x["time"]])}


@functools.cache
def jitted(function):
    return jax.jit(function)


def plain_loop(state, params, options):
    """One replica's result, and whether it is unfinished."""
    times, has_clock = options.get("snapshots"), "clock" in options
    state, x = jitted(start)(state, params)
    path, ended = [jax.device_get(x)], False
    for t in range(STEPS):
        if ended := "until" in options and bool(until(path[-1], params)):
            break
        inputs = [jax.tree.map(lambda y, t=t: y[t], INPUTS)] * ("inputs" in options)
        state, x = jitted(step)(state, path[-1], *inputs, params)
        if ended := has_clock and bool(x["time"] > times[-1]):
            break
        path.append(jax.device_get(x))
    ended |= bool(until(path[-1], params)) if "until" in options else not has_clock
    if times is None:
        chosen = path[-1]
    elif has_clock:
        chosen = [[x for x in path if x["time"] <= time][-1] for time in times]
    else:
        chosen = [path[min(time, len(path) - 1)] for time in times]
    seen = [jitted(observe)(x, params) for x in ([chosen] if times is None else chosen)]
    return (seen[0] if times is None else stacked(seen)), not ended


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def states_of(parent, method, count):
    """Plain replicas have streams. The other methods' states are checked in test_methods.py."""
    if method == "plain":
        return [js.stream(parent, i) for i in range(count)]
    source = Replicas.of(parent, method, count)
    batch = jax.jit(lambda x: x.map(lambda s, _: s, (np.uint32(0),) * 2, count, count))(source)
    batch = jax.device_get(batch)
    return [jax.tree.map(lambda x, i=i: x[i], batch) for i in range(count)]


def combination(seed):
    rng = random.Random(seed)
    options = {
        "method": rng.choice(["plain", "plain", "plain", "antithetic", "antithetic", "sobol"])
    }
    if rng.random() < 0.8:
        rows = rng.choice([1, 2, 5])
        options |= {"sweep": {k: x[:rows] for k, x in ROWS.items()}, "common": rng.random() < 0.5}
    options |= {"inputs": INPUTS} if rng.random() < 0.6 else {}
    options |= {"until": until} if rng.random() < 0.5 else {}
    if rng.random() < 0.45:
        options |= {"clock": lambda x: x["time"], "snapshots": [0, 0.25, 0.3, 1.5, 1.75, 4, 7.5]}
    elif rng.random() < 0.6:
        options["snapshots"] = rng.choice([[0, 1, 9, STEPS], [7, STEPS]])
    options["chunk"] = rng.choice([None, 1, 7, 40])
    how = {
        "replicas": 32 if options["method"] == "sobol" else rng.choice([2, 6, 20, 70]),
        "devices": rng.choice([0, 0, 3]),
        "way": rng.choice(["plain", "jit", "vmap", "slices", "checkpoint", "accelerator"]),
        "x64": rng.random() < 0.3,
    }
    return options, how


def simulated(options, how, mesh, path):
    options = options | {"mesh": mesh(how["devices"]) if how["devices"] else None}
    options |= {"steps": STEPS, "observe": observe, "keep": True, "quantiles": LEVELS}
    fixed = {} if "sweep" in options else {"top": 4, "limit": 6}

    def run(pace=0.25, replicas=how["replicas"], **more):
        more |= {"params": {"pace": pace, **fixed}, "histogram": {"size": EDGES, "both": None}}
        return js.simulate(js.seed(3), start, step, replicas, **options | more)[1]

    if how["way"] == "jit":
        return jax.jit(run)(0.25)
    if how["way"] == "vmap":
        return jax.tree.map(lambda x: x[1], jax.vmap(run)(jnp.array([0.5, 0.25])))
    if how["way"] == "checkpoint":
        run(replicas=2, checkpoint=path, chunk=5)
        return run(checkpoint=path)
    narrow = plan.ACCELERATOR._replace(slots=4, short_segment=2, burst=3)
    contexts = {"slices": short_slices, "accelerator": lambda: plan.using(narrow)}
    with contexts.get(how["way"], contextlib.nullcontext)():
        return run()


def features(seed):
    """The choices in a combination that lead to different code."""
    options, how = combination(seed)
    time = "clock" if "clock" in options else len(options.get("snapshots", ()))
    found = {name: name in options for name in ("inputs", "until")}
    found |= {"time": time, "common": options.get("common"), "method": options["method"]}
    return set((found | {name: how[name] for name in ("devices", "way", "x64")}).items())


def covering(size, seeds=()):
    """`seeds`, and a few more with which every set of `size` features occurs together."""
    sets = {x: set(itertools.combinations(sorted(features(x), key=str), size)) for x in range(600)}
    seeds, missing = list(seeds), set().union(*sets.values()).difference(*map(sets.get, seeds))
    while missing:
        seeds.append(max(sets, key=lambda x: len(sets[x] & missing)))
        missing -= sets[seeds[-1]]
    return seeds


# The usual cases have each feature, and are compiled as a user's would be. All have each pair.
USUAL = covering(1)


@pytest.mark.parametrize("seed", [x if x in USUAL else thorough(x) for x in covering(2, USUAL)])
def test_each_replica_of_each_row_is_the_plain_loop(seed, mesh, tmp_path, request):
    if seed not in USUAL:
        request.getfixturevalue("quick_compiler_once")
    assert_is_the_plain_loop(*combination(seed), mesh, tmp_path)


@pytest.mark.parametrize("seed", [50, *map(thorough, USUAL)])
@pytest.mark.usefixtures("quick_compiler_once", "agreed_already")
def test_and_so_it_is_with_pallas(seed, mesh, tmp_path):
    """The usual case has a mesh, under which a loop's body is traced twice."""
    options, how = combination(seed)
    assert_is_the_plain_loop(options | {"backend": "pallas"}, how, mesh, tmp_path)


def assert_is_the_plain_loop(options, how, mesh, tmp_path):
    with jax.enable_x64(how["x64"]):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(unfinished|too few replicas|in no replica did)")
            if "until" not in options:
                warnings.filterwarnings("ignore", ".*never reads sweep..limit")
            result = simulated(options, how, mesh, tmp_path / "run.npz")
        sweep, expected = options.get("sweep", {"top": [4], "limit": [6]}), []
        for row in range(len(sweep["top"])):
            params = {"pace": 0.25} | {name: int(x[row]) for name, x in sweep.items()}
            parent = js.seed(3) if options.get("common", True) else js.stream(js.seed(3), row)
            states = states_of(parent, options["method"], how["replicas"])
            expected.append(stacked([plain_loop(state, params, options) for state in states]))
    values, unfinished = stacked(expected)
    if "sweep" not in options:
        result = jax.tree.map(lambda x: np.asarray(x)[None], result)

    same, close = (
        np.testing.assert_array_equal,
        functools.partial(np.testing.assert_allclose, rtol=2e-5, atol=1e-5),
    )
    same(result.unfinished, unfinished.sum(1))
    same(result.failed, 0 * unfinished.sum(1), strict=False)
    for name, x in values.items():
        assert result.values[name].shape == x.shape
        same(result.values[name], x)
        close(result.mean[name], x.mean(1))
        close(result.variance[name], x.var(1, ddof=1))
        quantiles = np.quantile(x, LEVELS, axis=1, method="inverted_cdf")
        same(result.quantiles.value[name], np.moveaxis(quantiles, 0, -1))
        if options.get("common"):
            close(result.difference.value[name], (x - x[:1]).mean(1))
    assert (result.difference is None) == (not options.get("common"))
    counts = np.apply_along_axis(lambda x: np.histogram(x, EDGES)[0], 1, values["size"])
    same(result.histogram["size"], np.moveaxis(counts, 1, -1))
    if "snapshots" in options:
        close(result.times, [options["snapshots"]] * len(unfinished))
