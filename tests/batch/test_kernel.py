"""A replica runs as one kernel where it can, and gives the same results where it cannot."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxsim as js
from jaxsim._execution import compiling, plan
from jaxsim._programs.mapping import Kernel
from tests.batch.calls import watching
from tests.compiler import forget_programs

S, UNDER_VMAP = js.seed(21), plan.CPU._replace(lanes=0)
CHANGES = np.array([[1, 0], [-1, 1], [0, -1]])


def react(state, x, params):
    time, counts = x
    rates = jnp.append(params["birth"], counts.astype(float))
    state, wait = js.exponential(state, rate=rates.sum())
    state, which = js.categorical(state, rates)
    return state, (time + wait, counts + jnp.asarray(CHANGES)[which])


def begin(state, params):
    return state, (0.0, jnp.array([2, 0]))


def whole_replica(state, params):
    return lax.while_loop(lambda c: c[1][0] < 3, lambda c: react(*c, params), begin(state, params))[
        1
    ]


WAYS = {
    "fixed": {"steps": 30, "snapshots": [0, 7, 30]},
    "until": {"steps": 999, "until": lambda x, params: x[0] > 3},
    "clock": {"steps": 999, "clock": lambda x: x[0], "snapshots": [0.5, 0.51, 3]},
    "sweep": {"steps": 30, "sweep": {"birth": [1.0, 2.0, 3.0]}},
    "replicate": {},
}


def run(way, birth=2.0, replicas=200, step=react, **options):
    options |= WAYS[way] | {"keep": True}
    options["params"] = {} if "sweep" in options else {"birth": birth}
    if way == "replicate":
        return js.replicate(S, whole_replica, replicas, **options)[1].values
    return js.simulate(S, begin, step, replicas, **options)[1].values


def assert_same(found, expected):
    np.testing.assert_allclose(found[0], expected[0], 1e-5)
    np.testing.assert_array_equal(found[1], expected[1])


@pytest.fixture
def kernels(monkeypatch):
    """One entry for each kernel that is traced to its end."""
    made, original = [], Kernel.kernel

    def kernel(self, *given):
        made.append(found := original(self, *given))
        return found

    monkeypatch.setattr(Kernel, "kernel", kernel)
    forget_programs()
    return made


def native_functions(function, folder):
    """The name and the LLVM code of each kernel that XLA emits."""
    jax.jit(function).lower(2.0).compile(
        {"xla_dump_to": str(folder), "xla_dump_emitter_re": "llvm"}
    )
    return {x.name.split(".", 2)[2]: x.read_text() for x in folder.glob("*ir-with-opt.ll")}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usually("fixed", "clock", "replicate")
def test_xla_makes_the_whole_loop_one_vectorised_function(way, tmp_path):
    code = native_functions(lambda birth: run(way, birth), tmp_path)
    # Only the categorical draw has float64, so this finds the step.
    (name,) = (name for name, text in code.items() if "double" in text)
    assert name.startswith("xla_metadata_call") and re.search(r"<\d+ x double>", code[name])


def test_a_draw_that_reaches_many_results_is_made_once():
    def ciphers(leaves):
        def step(state, x):
            state, z = js.normal(state)
            return state, [old * 0.5 + z * (i + 1) for i, old in enumerate(x)]

        call = lambda s: js.simulate(s, lambda s: (s, [0.0] * leaves), step, 256, steps=9)[1].mean  # noqa: E731
        text = jax.jit(call).lower(S).compile().as_text()
        return text.count(" xor(")

    assert ciphers(6) == ciphers(1) > 0


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("replicas", [1, 6, 200])
@pytest.mark.usually("1-clock", "6-fixed", "6-until", "200-sweep", "200-clock", "200-replicate")
def test_a_kernel_gives_what_vmap_gives(way, replicas, kernels):
    with plan.using(UNDER_VMAP):
        expected = run(way, replicas=replicas)
    assert not kernels
    assert_same(run(way, replicas=replicas), expected)
    assert kernels


@pytest.mark.usefixtures("quick_compiler")
def test_the_results_are_right_if_xla_ignores_the_attributes(monkeypatch, kernels):
    expected = run("until")
    monkeypatch.setattr(compiling, "xla_metadata_call", lambda **_: jax.jit)
    forget_programs()
    assert (
        "xla_cpu_small_call" not in jax.jit(lambda birth: run("until", birth)).lower(2.0).as_text()
    )
    assert_same(run("until"), expected)


def in_kernel(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


def changing(change):
    def step(state, x, params):
        state, (time, counts) = react(state, x, params)
        return state, (time + 0 * change(time, counts, params), counts)

    return lambda table: (
        js.simulate(S, begin, step, 200, steps=9, params={"birth": 2.0, "table": table})[1].mean
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda time, counts, p: p["table"][counts[0]], True),
        (lambda time, counts, p: jnp.log(jnp.sort(p["table"]))[counts[0]], True),
        (lambda time, counts, p: jnp.interp(time, p["table"], p["table"]), True),
        (lambda time, counts, p: js.gamma(S, 1 + time)[1], True),
        (
            lambda time, counts, p: js.multivariate_normal(S, time[None], p["table"][:1, None])[1][
                0
            ],
            True,
        ),
        (lambda time, counts, p: (time * p["table"]).sum(), False),
        (lambda time, counts, p: jnp.median(time * p["table"]), True),
        (lambda time, counts, p: jnp.sort(counts)[0].astype(float), True),
        (lambda time, counts, p: jnp.fft.fft(counts.astype(float)).real[0], False),
    ],
)
def test_which_steps_get_a_kernel(change, expected):
    assert in_kernel(changing(change), np.arange(1.0, 10**5)) == expected


def test_a_kernel_is_kept_on_a_mesh_and_beside_a_derivative_of_something_else(mesh):
    assert in_kernel(lambda birth: run("until", birth, mesh=mesh(2)), 2.0)
    assert in_kernel(jax.grad(lambda scale: scale * run("fixed")[0].sum()), 2.0)
    assert not in_kernel(jax.vmap(lambda birth: run("fixed", birth)), jnp.ones(2))


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("way", ["fixed", "clock"])
def test_transformations_that_come_after_the_trace_still_work(way):
    call = jax.jit(lambda birth: run(way, birth, 40))
    expected = call(2.0)
    assert_same(jax.tree.map(lambda x: x[1], jax.vmap(call)(jnp.array([1.0, 2.0]))), expected)
    exported = jax.export.deserialize(jax.export.export(call)(2.0).serialize())
    assert_same(exported.call(2.0), expected)
    checked = jax.jit(checkify.checkify(call))
    assert checked(2.0)[0].get() is None and "got -9" in checked(-11.0)[0].get()


@pytest.mark.usefixtures("quick_compiler")
def test_a_run_inside_a_replica_shows_its_failed_draws():
    def inner(state):
        step = lambda s, x: js.normal(s, x, x - 1)  # noqa: E731
        return js.simulate(state, lambda s: (s, 0.0), step, 20, steps=2)[1].count

    with pytest.warns(RuntimeWarning, match="scale must be"):
        assert js.replicate(S, inner, 3)[1].failed == 3


@pytest.mark.usefixtures("quick_compiler")
def test_arguments_that_xla_finds_empty_constant_or_unused_do_not_abort_it():
    def step(state, x, params):
        return state, (x[0] + jnp.asarray(CHANGES)[x[0] % 3, 0] + 0 * params[1], x[1])

    def call():
        options = {"steps": 4, "params": (np.zeros(0), 7, 1.0), "until": lambda x, _: x[0] < 0}
        return js.simulate(S, lambda s, _: (s, (3, jnp.zeros(0))), step, 20, **options)[1].mean[0]

    assert in_kernel(call) and jax.jit(call)() == 3


@pytest.mark.usefixtures("quick_compiler")
def test_replicas_that_were_paused_at_different_steps_resume_side_by_side(tmp_path, monkeypatch):
    def step(state, x, term):
        state, roll = js.integers(state, 0, 100)
        return state, (3 * x + roll + term) % 1009

    def call(**options):
        options |= {"inputs": np.arange(50) ** 2, "snapshots": [5, 50], "keep": True, "chunk": 150}
        return js.simulate(S, lambda s: (s, 1), step, 150, **options)[1].values

    sliced = plan.CPU._replace(round_operations=1)
    monkeypatch.setattr("jaxsim.batch.running.slices.MAX_BUDGET", 7)
    with (
        plan.using(sliced),
        watching("record_paused", stop_after(4)),
        pytest.raises(KeyboardInterrupt),
    ):
        call(checkpoint=tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as file:
        assert len(set(file["0/paused 0/6"])) > 1  # the steps left
    np.testing.assert_array_equal(call(checkpoint=tmp_path / "run.npz"), call())


def stop_after(count):
    calls = itertools.count(1)

    def act(_):
        if next(calls) == count:
            raise KeyboardInterrupt

    return act


@pytest.mark.usefixtures("quick_compiler")
def test_parameters_may_be_spread_over_devices(mesh):
    spread = jax.sharding.NamedSharding(jax.sharding.Mesh(mesh(2).devices, "a"), jax.P("a"))
    call = jax.jit(changing(lambda time, counts, p: p["table"][counts[0]]))
    table = np.arange(100.0, dtype=np.float32)
    assert_same(call(jax.device_put(table, spread)), call(table))
