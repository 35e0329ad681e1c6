"""Other counts and statistics compile nothing, and `explain` says how a model runs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim.batch.checks.trial import Trials
from jaxsim.batch.stepping.pace import pace_for
from tests.batch.calls import assert_alike
from tests.compiler import forget_programs
from tests.oracles import compilations

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(40)
NETWORK = js.Network({"-> A": "rate", "A ->": 1.0})


def start(state, params):
    return state, (0.0, 0.0)


def step(state, x, *rest):
    state, wait = js.exponential(state, rate=rest[-1]["rate"])
    return state, (x[0] + wait, x[1] + wait * wait)


def stepped(replicas, steps, snapshots, **options):
    options |= {"observe": lambda x, _: x[1], "steps": steps, "snapshots": snapshots}
    return js.simulate(S, start, step, replicas, **options)


def on_a_clock(replicas, steps, snapshots, **options):
    times = np.linspace(1, 2, snapshots)
    return stepped(replicas, 20 * steps, times, clock=lambda x: x[0], **options)


def averaged(replicas, steps, snapshots, **options):
    options |= {"observe": js.time_average(lambda x, _: x[1]), "snapshots": snapshots}
    return js.simulate(S, start, step, replicas, inputs=np.ones(steps), **options)


MODELS = {
    "fixed steps": stepped,
    "until": lambda *given, **options: stepped(*given, until=lambda x, _: x[0] > 2, **options),
    "clock": on_a_clock,
    "inputs and a time average": averaged,
    "network": lambda replicas, steps, snapshots, **options: NETWORK.simulate(
        S, {"A": 3}, replicas, snapshots=np.linspace(1, steps / 20, snapshots), **options
    ),
    "replicate": lambda replicas, *_, **options: js.replicate(
        S, lambda state, params: js.exponential(state, rate=params["rate"])[1], replicas, **options
    ),
}


def call(model, replicas=200, steps=40, snapshots=2, rows=2, **options):
    sweep = {"rate": np.linspace(1.5, 2.5, rows)}
    return MODELS[model](replicas, steps, snapshots, sweep=sweep, **options)[1]


@pytest.mark.filterwarnings("ignore::jaxsim.JaxsimWarning")
@pytest.mark.parametrize("model", MODELS)
def test_other_counts_and_statistics_compile_nothing(model, tmp_path):
    call(model, checkpoint=tmp_path / "first.npz")  # this also compiles how a state is named
    edits = [{"replicas": 33}, {"replicas": 20_001}, {"steps": 333}, {"snapshots": 37}, {"rows": 9}]
    edits += [{"quantiles": [0.5]}, {"histogram": [0, 1, 5]}, {"keep": True}, {"joint": True}]
    edits += [{"tolerance": 10.0, "replicas": 10**9}, {"chunk": 70}, {"progress": True}]
    edits += [{"checkpoint": tmp_path / "second.npz"}, {"derivatives": ["rate"]}]
    for edit in edits:
        with compilations() as compiled:
            call(model, **edit)
        assert not compiled, edit
    with compilations() as compiled:
        call(model, method="antithetic")
    assert compiled


@pytest.mark.parametrize("how", [0.01, "pathwise"])
def test_the_trials_of_a_derivative_use_the_runs_own_program(how, monkeypatch):
    trials, usual = [], Trials.run
    forget_programs()
    monkeypatch.setattr(Trials, "run", lambda *given: trials.append(usual(*given)) or trials[-1])
    with compilations() as compiled:
        call("fixed steps", steps=5, derivatives={"rate": how})
    assert trials and [x for x in compiled if "run_r" in x] == ["jit(run_replicas)"]


def test_a_filter_takes_other_counts_of_rows_and_steps():
    def run(rows, spacing=2):
        options = {"data": np.zeros(rows), "times": spacing * np.arange(1, rows + 1) ** 2}
        return js.particle_filter(
            S, js.normal, js.normal, lambda x, y: -abs(x - y) / 99, 50, **options
        )

    first = run(5)[1]
    with compilations() as compiled:
        longer, _ = run(60)[1], run(7, 3)
    assert not compiled and longer.terms.shape == (60,)
    np.testing.assert_array_equal(longer.terms[:5], first.terms)
    assert_alike(jax.jit(lambda: run(5)[1].terms)(), first.terms)


def test_large_runs_share_a_tailored_program(tailored, monkeypatch):
    monkeypatch.setattr(
        "jaxsim.batch.methods.replicate.pace_for", lambda cost: pace_for(cost)._replace(chunk=64)
    )
    uniform = jax.jit(jax.vmap(lambda state: js.uniform(state)[1]))(js.split(S, 3000))
    for number, count in enumerate([800, 1025, 3000]):
        with compilations() as compiled:
            result = js.replicate(S, lambda state: js.uniform(state)[1], count, keep=True)[1]
        assert bool(compiled) == (not number)
        np.testing.assert_array_equal(result.values, np.asarray(uniform)[:count])
        np.testing.assert_allclose(result.mean, result.values.mean(dtype=float), 1e-6)


def normal(state, params=None):
    return js.normal(state, 0.0 if params is None else params["mean"])[1]


def printing(state):
    jax.debug.print("{}", z := normal(state))
    return z


MANY_ROWS = {"sweep": {"mean": np.arange(32.0)}, "steps": 1000}
WALK = lambda s, p: (s, 0.0), lambda s, x, p: js.normal(s, x + p["mean"])
EXPLAINED = {
    "compiled once.*1 thread.*in a kernel": (js.replicate, normal, 10),
    r"no kernel.*dot_general\(float32\[99\].*\) at .*test_compiled_once.py": (
        js.replicate,
        lambda state: js.normal(state, shape=99)[1] @ np.ones((99, 99), np.float32),
        100,
    ),
    "no kernel.*over 32,768 elements": (js.replicate, lambda s: js.normal(s, shape=999)[1], 99),
    "in a kernel, one replica at a time": (
        js.replicate,
        lambda s: jnp.median(js.normal(s, shape=999)[1]),
        99,
    ),
    "no kernel.*operation fft": (
        js.replicate,
        lambda s: jnp.fft.fft(js.normal(s, shape=4)[1]).real,
        99,
    ),
    "these sizes.*side effects": (js.replicate, printing, 10),
    "these sizes.*its many results.*3 threads": (js.replicate, normal, 10**10),
    "these sizes.*share each draw": (lambda *given: js.simulate(*given, **MANY_ROWS), *WALK, 10**4),
    "no kernel.*differentiated": (
        lambda *given: js.replicate(*given, params={"mean": 1.0}, derivatives={"mean": "pathwise"}),
        normal,
        10,
    ),
    "count of particles.*in a kernel": (
        lambda *given: js.particle_filter(*given, data=[1.0], times=[9]),
        js.normal,
        js.normal,
        lambda x, y: -abs(x - y),
        100,
    ),
}


@pytest.mark.parametrize("expected", EXPLAINED)
def test_explain_says_how_a_model_runs_and_compiles_nothing(expected, monkeypatch):
    monkeypatch.setenv("JAXSIM_NUM_THREADS", "3")
    run, *arguments = EXPLAINED[expected]
    with compilations() as compiled:
        text = js.explain(run, S, *arguments)
    assert re.search(expected, text, re.DOTALL) and not compiled
    assert ("no kernel" in text) != ("in a kernel" in text)


def test_explain_needs_a_run_and_leaves_nothing_behind(tmp_path):
    with pytest.raises(ValueError, match="starts no run"):
        js.explain(js.normal, S)
    js.explain(js.replicate, S, normal, 10, checkpoint=tmp_path / "run.npz")
    assert not list(tmp_path.iterdir()) and js.replicate(S, normal, 10)[1].count == 10
