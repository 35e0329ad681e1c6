import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from jaxsim.batch import Job
from jaxsim.batch.arguments.params import params_from
from jaxsim.batch.methods.replicate import FunctionRunner, _trace
from jaxsim.batch.running.devices import Devices
from jaxsim.batch.running.rounds import Round, pack_range, run_round
from jaxsim.batch.stepping.replicas import Replicas
from tests.laws.cases import GENERATORS, kinds
from tests.marks import thorough
from tests.oracles import compilations, host_calls

EDGES = [-1.0, 0.0, 0.5, 1.0, 4.0]


def model(state):
    state, z = js.normal(state)
    x = z * np.arange(1, 7, dtype=np.float32).reshape(2, 3)
    state, die = js.integers(state, 0, 6)
    return {"x": x, "die": die, "coin": js.bernoulli(state, 0.1)[1]}


def assert_summarises(summary, values, rtol=1e-5):
    for name, x in values.items():
        x = np.asarray(x, float)
        np.testing.assert_allclose(summary.mean[name], x.mean(0), rtol, atol=1e-7 * x.std())
        np.testing.assert_allclose(summary.stderr[name], stats.sem(x), rtol)
        if abs(x).max() > 1e-15 and abs(x).max() < 1e15:
            np.testing.assert_allclose(summary.variance[name], x.var(0, ddof=1), rtol)


@pytest.mark.parametrize(
    ("devices", "chunk", "traced"),
    [
        (0, None, False),
        (2, 100, True),
        (4, 7, False),
        thorough(4, None, True),
    ],
)
def test_replica_i_is_stream_i_however_it_is_run(devices, chunk, traced, mesh):
    def run(state):
        options = {"chunk": chunk, "mesh": mesh(devices) if devices else None}
        return js.replicate(state, model, 1003, keep=True, histogram=EDGES, **options)

    _, summary = (jax.jit(run) if traced else run)(js.seed(0))
    values = jax.jit(jax.vmap(model))(js.split(js.seed(0), 1003))
    jax.tree.map(np.testing.assert_array_equal, summary.values, values)
    assert summary.count == 1003
    assert_summarises(summary, values)
    np.testing.assert_array_equal(summary.histogram["die"], np.histogram(values["die"], EDGES)[0])
    np.testing.assert_array_equal(
        summary.histogram["x"][1, 2], np.histogram(values["x"][:, 1, 2], EDGES)[0]
    )


def test_fewer_replicas_than_devices_on_an_explicit_mesh():
    def loop(state):
        return lax.fori_loop(0, 3, lambda i, x: x + js.uniform(js.stream(state, i))[1], 0.0)

    with jax.set_mesh(mesh := jax.make_mesh((2, 2), ("a", "b"))):
        summary = js.replicate(js.seed(0), loop, 1, mesh=mesh)[1]
    assert summary.mean == pytest.approx(float(loop(js.stream(js.seed(0), 0))))
    assert np.isnan(summary.variance)


def awkward(state):
    z = js.normal(state)[1]
    return {
        "offset": 1e4 + z,
        "large integer": 2**30 + 77 + (z > 0).astype(jnp.int32),
        "small integer": jnp.floor(z).astype(jnp.int32),
        "rare": z > 4,
        "tiny": 1e-30 * jnp.exp(z),
        "huge": 1e34 * jnp.exp(z),
        "half": z.astype(jnp.bfloat16),
    }


@pytest.mark.parametrize("traced", [False, True])
def test_moments_stay_right_in_float32(traced):
    def run(state):
        return js.replicate(state, awkward, 1_200_007, keep=True, chunk=1000 if traced else None)[1]

    summary = (jax.jit(run) if traced else run)(js.seed(0))
    assert_summarises(summary, summary.values)


def test_a_billion_values_do_not_drift():
    summary = js.replicate(js.seed(0), lambda s: 1e4 + js.rademacher(s, dtype=float)[1], 10**9)[1]
    assert abs(summary.mean - 1e4) < 4 * 10**-4.5
    assert summary.variance == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("first", [2**32 - 4, 5 * 2**32 - 4])
def test_replicas_past_two_to_the_32(first, mesh):
    def word(state):
        return js.raw(state)[1]

    replicas, params = Replicas(js.seed(0)), params_from(None, None, True, None)
    job = Job.giving(
        np.uint32(0),
        FunctionRunner.of(_trace(word, None, params, replicas), params, replicas),
        (),
        keep=True,
    )
    values = run_round(job, pack_range(first, 12, 3), Round(3, 2, Devices(mesh(2)))).values
    expected = [word(js.stream(js.seed(0), first + i)) for i in range(12)]
    np.testing.assert_array_equal(np.ravel(values), expected)


def test_one_compilation_serves_a_ragged_end_and_a_new_seed():
    def draw(state):
        return js.uniform(state)[1]

    js.replicate(js.seed(0), lambda s: 2 * js.uniform(s)[1], 1000, chunk=300)
    with compilations() as compiled:
        js.replicate(js.seed(0), draw, 1000, chunk=300)
        js.replicate(js.seed(1), draw, 1234, chunk=300)
    assert len(compiled) == 1


def test_memory_is_flat_under_jit():
    def memory(replicas):
        run = jax.jit(lambda state: js.replicate(state, model, replicas, chunk=4096))
        return run.lower(js.seed(0)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**10) < 1.1 * memory(10**5)


@pytest.mark.parametrize("kind", kinds("threefry", "minstd", "mrg32k3a"))
def test_the_returned_state_gives_fresh_replicas(kind):
    def run(state):
        return js.replicate(state, lambda s: js.uniform(s, shape=2)[1], 50, keep=True)

    start = GENERATORS[kind]()
    state, first = run(start)
    np.testing.assert_array_equal(first.values[49], js.uniform(js.stream(start, 49), shape=2)[1])
    both = np.vstack([first.values, run(state)[1].values])
    assert len(np.unique(both)) == 200
    assert not host_calls(run, start)


def test_gradients_pass_through():
    def mean(scale):
        return js.replicate(js.seed(0), lambda s: js.normal(s, 0, scale)[1] ** 2, 10**5, chunk=999)[
            1
        ].mean

    value, slope = jax.jit(jax.value_and_grad(mean))(3.0)
    assert slope == pytest.approx(2 * float(value) / 3, rel=1e-5)


def test_invalid_results_are_counted_and_reported():
    def faulty(state):
        z = js.normal(state)[1]
        return {"fine": z, "nan": jnp.log(z), "marked": js.integers(state, 0, jnp.sign(z))[1]}

    with pytest.warns(RuntimeWarning, match=r"\['(nan|marked)'\] is NaN|a draw failed"):
        summary = js.replicate(js.seed(0), faulty, 1000, keep=True, chunk=300)[1]
    negative = (summary.values["fine"] < 0).sum()
    assert summary.invalid == {"fine": 0, "nan": negative, "marked": negative}
    assert np.isnan([summary.mean["nan"], summary.mean["marked"]]).all()
    assert np.isfinite(summary.mean["fine"])
    checked = checkify.checkify(
        lambda s: js.replicate(s, lambda s: jnp.log(js.normal(s)[1]), 9, chunk=2)[1].mean
    )
    assert "is NaN" in jax.jit(checked)(js.seed(0))[0].get()


def test_a_progress_bar_appears_on_request_only(capsys):
    plain = js.replicate(js.seed(0), model, 500, chunk=100)[1]
    assert not capsys.readouterr().err
    shown = js.replicate(js.seed(0), model, 500, chunk=100, progress=True)[1]
    assert "/500" in capsys.readouterr().err
    jax.tree.map(np.testing.assert_array_equal, plain, shown)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"replicas": 0}, ValueError, "replicas"),
        ({"replicas": 1e3}, TypeError, "integer"),
        ({"chunk": 0}, ValueError, "chunk"),
        ({"mesh": 2}, TypeError, "Mesh"),
        ({"fn": js.normal}, TypeError, "without the state"),
        ({"fn": lambda s: None}, TypeError, "must return"),
        ({"fn": lambda s: float(js.normal(s)[1])}, TypeError, "cannot trace fn"),
        ({"histogram": 10}, ValueError, "edges"),
        ({"histogram": [1, 0]}, ValueError, "rise"),
        ({"histogram": {"y": EDGES}}, ValueError, "structure"),
        ({"replicas": 10**14, "keep": True}, ValueError, "memory"),
        ({"state": "mt19937"}, ValueError, "no independent streams"),
        ({"state": "minstd", "replicas": 10**7}, ValueError, "number of streams"),
    ],
)
def test_bad_input(options, error, text):
    state = GENERATORS[options.get("state", "threefry")]()
    with pytest.raises(error, match=text):
        js.replicate(**{"fn": model, "replicas": 10} | options | {"state": state})


def test_what_cannot_work_under_jit_says_so():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda s: js.replicate(s, model, 10, progress=True))(js.seed(0))


def test_a_function_whose_surroundings_changed_is_traced_again():
    settings = {}

    def draw(state):
        return js.normal(state, settings["loc"], 0)[1]

    def height(x):
        return x[0] * 0 + settings["loc"]

    for settings["loc"] in (1.0, 2.0):
        assert js.replicate(js.seed(0), draw, 10)[1].mean == settings["loc"]
        assert js.experiments.integrate(js.seed(0), height, 0, 1, n=8)[1].value == settings["loc"]
