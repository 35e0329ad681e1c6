"""How long a user waits for a study: at first, after each edit, in a new process, and at scale.

Each measurement runs in a process of its own, with an empty cache. Give `--against` the folder of
another checkout to time that too, and to get the ratios.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from filters import MEASLES, measles_day, measles_score
from jax.scipy.stats import poisson

import jaxsim as js


def stepped(start, step, **fixed):
    def run(state, replicas, steps, rows=0, snapshots=None, **options):
        options |= {"sweep": {"p": np.linspace(0.8, 1, rows)}} if rows else {"params": {"p": 1.0}}
        if "clock" in fixed:
            snapshots, steps = np.linspace(0, steps, (snapshots or 4) + 1)[1:], 10**6
        elif "until" in fixed:
            steps *= 100
        options |= fixed | {"steps": steps, "snapshots": snapshots}
        return js.simulate(state, lambda s, _: (s, start), step, replicas, **options)[1]

    return run


def epidemic(state, x, params):
    state, cases = js.binomial(state, x[0], -jnp.expm1(-0.3 * params["p"] * x[1] / 10_000))
    state, recoveries = js.binomial(state, x[1], 0.1)
    return state, (x[0] - cases, x[1] + cases - recoveries)


def many_draws(state, x, params):
    for i in range(100):
        state, shock = js.normal(state, 0.0, params["p"] / (1 + i))
        x = 0.99 * x + shock
    return state, x


def bet(state, purse, params):
    state, wins = js.bernoulli(state, params["p"] / 2)
    return state, purse + jnp.where(wins, 1, -1)


def queue(state, x, params):
    rate = 0.9 * params["p"] + (x[1] > 0)
    state, wait = js.exponential(state)
    state, arrives = js.bernoulli(state, 0.9 * params["p"] / rate)
    return state, (x[0] + wait / rate, x[1] + jnp.where(arrives, 1, -1))


def network(state, replicas, steps, rows=0, snapshots=4, **options):
    own = js.Network({"S + I -> 2 I": lambda x, p: p["p"] * x["S"] * x["I"] / 400, "I -> R": 0.2})
    options |= {"sweep": {"p": np.linspace(0.8, 1, rows)}} if rows else {"params": {"p": 1.0}}
    times = np.linspace(0, steps, snapshots + 1)[1:]
    return own.simulate(state, {"S": 195, "I": 5, "R": 0}, replicas, snapshots=times, **options)[1]


def claims(state, replicas, steps, rows=0, snapshots=None, **options):
    def year(state, params):
        state, count = js.poisson(state, 8 * params["p"])
        return jnp.where(jnp.arange(30) < count, js.lognormal(state, shape=30)[1], 0).sum()

    options |= {"sweep": {"p": np.linspace(0.8, 1, rows)}} if rows else {"params": {"p": 1.0}}
    return js.replicate(state, year, replicas, **options)[1]


def one_normal(state, replicas, steps, rows=0, snapshots=None, **options):
    options |= {"sweep": {"p": np.linspace(0.8, 1, rows)}} if rows else {"params": {"p": 1.0}}
    return js.replicate(state, lambda s, p: js.normal(s, p["p"])[1], replicas, **options)[1]


def counts_filter(state, replicas, steps, **_):
    data = np.random.default_rng(0).poisson(20, steps)

    def step(state, x):
        return js.normal(state, 0.9 * x, 0.1)

    def score(x, row):
        return poisson.logpmf(row, 20 * jnp.exp(x))

    return js.particle_filter(state, js.normal, step, score, replicas, data=data)[1]


def measles(state, replicas, steps, **_):
    """The model of `filters.py`, on made-up data for so many weeks."""
    days, first = np.arange(7 * steps), {"S": 70_000, "E": 120, "I": 120, "cases": 0}
    inputs = {"people": np.full(len(days), 2.4e6), "births": np.full(len(days), 4e4)}
    inputs |= {"in term": days % 100 < 75, "is entry": days % 365 == 251}
    options = {"data": np.full(steps, 40.0), "times": days[6::7] + 1, "inputs": inputs}
    options |= {"params": MEASLES, "reset": lambda x: x | {"cases": 0}}
    model = lambda state, _: (state, first), measles_day, measles_score
    return js.particle_filter(state, *model, replicas, **options)[1]


# Each model, and the replicas of its large run.
MODELS = {
    "walk": (stepped(0.0, lambda s, x, p: js.normal(s, x, p["p"])), 2 * 10**6),
    "outbreak": (stepped(100, lambda s, x, p: js.poisson(s, p["p"] * x.astype(float))), 5 * 10**5),
    "epidemic": (stepped((9980, 20), epidemic), 3 * 10**5),
    "100 draws": (stepped(0.0, many_draws), 2 * 10**4),
    "ruin": (stepped(3, bet, until=lambda x, _: x % 10 == 0), 6 * 10**6),
    "queue": (stepped((0.0, 0), queue, clock=lambda x: x[0], observe=lambda x, _: x[1]), 5 * 10**5),
    "network": (network, 2 * 10**5),
    "claims": (claims, 5 * 10**6),
    "normal": (one_normal, 10**8),
    "filter": (counts_filter, 3 * 10**5),
    "measles": (measles, 10**4),
}


def edits(folder):
    return {
        "replicas": {"replicas": 1700},
        "steps": {"steps": 130},
        "snapshots": {"snapshots": 7},
        "rows": {"rows": 5},
        "quantiles": {"quantiles": [0.1, 0.9]},
        "histogram": {"histogram": [-10, 0, 3, 50]},
        "keep": {"keep": True},
        "joint": {"joint": True},
        "tolerance": {"tolerance": 1e3},
        "checkpoint": {"checkpoint": folder / "run.npz"},
    }


def seconds(call, repeats=1):
    def once():
        began = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def measure(name, work):
    """The seconds that each call of this `work` takes, in this process."""
    (model, large), state = MODELS[name], jax.block_until_ready(js.seed(0))
    usual = {"replicas": 1000, "steps": 100}

    def call(**options):
        return lambda: model(state, **usual | options)

    if work in ("first", "again"):
        found = {work: seconds(call())}
        return (
            found | {"tiny": seconds(call(replicas=10, steps=10), 30)} if work == "again" else found
        )
    if work == "edits":
        usual |= {"rows": 3}
        call()()
        with tempfile.TemporaryDirectory() as folder:
            own = list(edits(Path(folder)).items())
            own = {
                "filter": own[:2],
                "measles": own[:2],
                "claims": own[:1] + own[3:],
                "normal": own[:1] + own[3:],
            }.get(name, own)
            return {label: seconds(call(**options)) for label, options in own}
    if work == "jit":
        jitted = jax.jit(lambda state: model(state, **usual | {"replicas": large // 4}).mean)
        return {work: seconds(lambda: jitted(state), 4)}
    return {work: seconds(call(replicas=large), 3)}


def in_new_process(checkout, cache, name, work):
    settings = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(checkout)}
    cores = sorted(os.sched_getaffinity(0))[: 1 if work in ("one core", "jit") else 2]
    printed = subprocess.check_output(
        [sys.executable, __file__, "--measure", name, work],
        env=settings,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    return json.loads(printed)


def main():
    works = ["first", "again", "edits", "one core", "two cores", "jit"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--works", nargs="+", default=works, choices=works)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(*given.measure)))
        return
    checkouts = [Path(__file__).parents[1], *filter(None, [given.against])]
    print("| model | call | ms |" + " before | times as fast |" * bool(given.against))
    print("|---|---|--:|" + "--:|--:|" * bool(given.against))
    for name in given.models:
        with tempfile.TemporaryDirectory() as cache:
            for work in given.works:
                found = [in_new_process(x, cache, name, work) for x in checkouts]
                for label, ours in found[0].items():
                    cells = [f"{1000 * x[label]:,.1f}" for x in found]
                    cells += [f"{x[label] / ours:.2f}" for x in found[1:]]
                    print("|", " | ".join([name, label, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
