"""`backend="pallas"` gives the default's results, or says why it cannot run."""

import functools
import inspect
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxsim as js
from jaxsim._execution import mosaic, plan
from jaxsim._programs.threads import call
from jaxsim.batch.checks import agreement as _agreement
from tests.batch import test_kernel
from tests.batch.calls import (
    LONG,
    assert_alike,
    ctrl_c_after,
    paused_in,
    short_slices,
    watching,
)
from tests.compiler import forget_programs
from tests.marks import thorough, with_thorough

pytestmark = pytest.mark.usefixtures("quick_compiler", "agreed_already")

S, PALLAS = js.seed(30), {"backend": "pallas"}


def kept(function, replicas=300, state=S, **options):
    return js.replicate(state, function, replicas, keep=True, **options)[1]


def assert_as_default(run, least=0):
    found, expected = run(**PALLAS), run()
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        usual = {"float32": 2e-5, "float64": 1e-11}.get(np.asarray(x).dtype.name)
        tolerance = 0 if usual is None else max(usual, least)
        np.testing.assert_allclose(x, y, tolerance, tolerance)
    return found


@pytest.mark.parametrize("way", with_thorough(test_kernel.WAYS, "fixed", "until", "sweep"))
@pytest.mark.on_any_device
def test_a_reaction_network(way):
    assert_as_default(functools.partial(test_kernel.run, way, replicas=131))


@pytest.mark.parametrize("first, then", [("xla", "pallas"), thorough("pallas", "xla")])
@pytest.mark.on_any_device
def test_replicas_under_way_move_between_the_back_ends(first, then, tmp_path):
    path = tmp_path / "run.npz"
    with short_slices():
        with ctrl_c_after(0, "record_paused"):
            LONG["uneven"](checkpoint=path, backend=first)
        assert paused_in(path)
        with watching("record_paused") as slices:
            assert_alike(LONG["uneven"](checkpoint=path, backend=then), LONG["uneven"]())
    assert len(slices) > 2


def grow(state, x, params):
    state, z = js.normal(state, params["drift"], params["spread"])
    return state, x + z


def growth(drift=0.5, spread=1.0, **options):
    options |= {"steps": 9, "params": {"drift": drift, "spread": spread}}
    return js.simulate(S, lambda state, params: (state, 0.0), grow, 10, **options)[1]


def test_derivatives_by_differences():
    found = assert_as_default(functools.partial(growth, derivatives=["drift"]), 2e-3)
    assert found.derivative["drift"].value == pytest.approx(9, 1e-3)


def test_bytes_booleans_and_an_empty_array_in_x():
    def step(state, x):
        state, heads = js.bernoulli(state, 0.9)
        return state, (heads ^ x[0], x[1] + heads.astype(np.int8), x[2] + 1)

    def run(**options):
        options |= {"steps": 200, "snapshots": 3, "keep": True}
        first = False, np.int8(0), np.zeros(0)
        return js.simulate(S, lambda state: (state, first), step, 3, **options)[1].values

    assert_as_default(run)


def test_a_failed_draw_is_counted_and_named():
    with pytest.warns(RuntimeWarning) as caught:
        assert growth(spread=-1.0, **PALLAS).failed == 10
    assert any("normal: scale must" in str(x.message) for x in caught)


ALL = jax.P("devices")


def two_devices():
    return jax.sharding.Mesh(np.array(jax.devices()[:2]), "devices")


def growth_of_shard(drift):
    return growth(drift[0], **PALLAS).mean[None]


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: growth(backend="triton"), "backend must be one of"),
        (lambda: growth(derivatives={"drift": "pathwise"}, **PALLAS), "no pathwise derivatives"),
        (lambda: jax.grad(lambda x: growth(x, **PALLAS).mean)(0.5), "no automatic derivatives"),
        (lambda: jax.grad(jax.jit(lambda x: growth(x, **PALLAS).mean))(0.5), "no automatic"),
        (lambda: checkify.checkify(lambda x: growth(x, **PALLAS))(0.5), "under checkify"),
        (
            lambda: jax.shard_map(growth_of_shard, mesh=two_devices(), in_specs=ALL, out_specs=ALL)(
                jnp.ones(2)
            ),
            "check_vma=False",
        ),
        (lambda: lowered(lambda x: growth(x, **PALLAS), "tpu"), "needs an NVIDIA device"),
    ],
)
def test_it_never_falls_back(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def sorts(state, x):
    return state, jnp.sort(x)


def prints(state, x):
    return state, jax.debug.print("a step") or x


def draws_many(state, x):
    return (lambda state, z: (state, x + z[:3]))(*js.normal(state, shape=999))


def transforms(state, x):
    return state, lax.cond(x[0] > 0, lambda: jnp.fft.fft(x).real, lambda: x)


def needs_digamma(state, x):
    return state, jax.scipy.special.digamma(x)


@pytest.mark.parametrize(
    "step, operation",
    [
        (sorts, r"sort\(float32\[3\]\)"),
        (prints, "debug_"),
        (draws_many, ".*999 elements for each replica, and the limit is 256"),
        (transforms, ""),
        (needs_digamma, "digamma"),
    ],
)
def test_what_it_cannot_run_is_named_with_its_line_before_any_work(step, operation, tmp_path):
    # The samplers and JAX's functions have been traced before, from another line.
    jax.eval_shape(lambda x: (jnp.sort(x), js.normal(S, shape=999)), np.ones(3, np.float32))
    with watching("add") as added, pytest.raises(ValueError, match=f"run {operation}") as caught:
        js.simulate(S, lambda state: (state, jnp.ones(3)), step, 10**9, steps=9, **PALLAS)
    line = inspect.getsourcelines(step)[1] + 1
    assert f"at {__file__}:{line}, in {step.__name__}" in str(caught.value) and not added


def test_any_operation_on_parameters_alone_runs_before_the_kernel():
    def draw(state, params):
        state, row = js.discrete(state, js.discrete_table(jnp.repeat(params[0], 300)))
        return row, js.multivariate_normal(state, jnp.sort(params[0]), params)[1]

    assert_as_default(lambda **x: kept(draw, params=np.array([[2, 1.0], [1, 3]]), **x).values)


def lowered(function, platform):
    with plan.using(plan.ACCELERATOR):
        return jax.jit(function).trace(2.0).lower(lowering_platforms=(platform,))


@pytest.mark.parametrize("way", test_kernel.WAYS)
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.usually("False-clock")
def test_a_gpu_gets_two_kernels_and_no_loop(way, x64, monkeypatch):
    """No thread may wait for another once they have gone their own ways."""
    modules, original = [], mosaic._inline

    def noting_modules(build, *given):
        return original(lambda module, *x: modules.append(module) or build(module, *x), *given)

    monkeypatch.setattr(mosaic, "_inline", noting_modules)
    forget_programs()
    with jax.enable_x64(x64):
        text = lowered(lambda x: test_kernel.run(way, x, 2**20, **PALLAS), "cuda").as_text()
    assert text.count("@mosaic_gpu") == (1 if way == "replicate" else 2)
    assert not re.search(r"stablehlo\.(while|case)", text)
    _, code = str(modules[-1]).split("scf.while", 1)
    assert "div_rn" in code and not re.search(r"barrier|bar\.|shfl", code)


def test_a_gpu_that_is_too_old_is_refused(monkeypatch):
    old = SimpleNamespace(compute_capability="7.5")
    monkeypatch.setattr(mosaic, "get_default_device", lambda: old)
    with pytest.raises(ValueError, match=r"compute capability 9\.0.*this one has 7\.5"):
        lowered(lambda x: growth(x, **PALLAS), "cuda")


@pytest.fixture
def checks_run(monkeypatch):
    """Turns the check of a new model on, and lists its runs."""
    runs, original = [], _agreement._results
    monkeypatch.setattr("jaxsim.batch.methods.study.check_agreement", _agreement.check_agreement)
    monkeypatch.setattr(_agreement, "_results", lambda x: runs.append(x) or original(x))
    return runs


def test_a_new_model_is_run_both_ways_once(checks_run, mesh):
    def run(**options):
        return test_kernel.run("clock", sweep={"birth": [1.0, 2.0]}, mesh=mesh(2), **options)

    with jax.set_mesh(mesh(2)):
        run(**PALLAS)
    assert len(checks_run) == 2
    with jax.set_mesh(mesh(2)):
        run(**PALLAS, replicas=201)
    assert len(checks_run) == 2


def chaos(state):
    x = lax.fori_loop(
        0, 200, lambda _, x: 3.9 * x * (1 - x) * jnp.exp(x / 999), js.uniform(state)[1]
    )
    return x, jnp.exp(js.uniform(state)[1])


@pytest.mark.parametrize("error, agrees", [(2e-7, True), (2e-3, False)])
def test_a_device_that_errs_by_more_than_rounding_is_caught(error, agrees, checks_run, monkeypatch):
    """Rounding changes the chaotic result completely, which must not count."""

    class Inexact(call.Interpreter):
        def function(self, name, *scalars):
            found = super().function(name, *scalars)
            return found * found.dtype.type(1 + error) if name == "exp" else found

    monkeypatch.setattr(call, "Interpreter", Inexact)
    forget_programs()
    _agreement._agreed.clear()
    if agrees:
        js.replicate(S, chaos, 10, **PALLAS)
    else:
        with pytest.raises(RuntimeError, match="disagree by more than rounding in 100%"):
            js.replicate(S, chaos, 10, **PALLAS)
    assert len(checks_run) == 3


def test_a_wrong_step_is_caught_though_nothing_observed_shows_it_yet(checks_run, monkeypatch):
    class Inexact(call.Interpreter):
        def function(self, name, *scalars):
            return super().function("ceil" if name == "floor" else name, *scalars)

    def step(state, x):
        state, u = js.uniform(state)
        return state, x + jnp.floor(2 * u).astype(int)

    monkeypatch.setattr(call, "Interpreter", Inexact)
    options = {"steps": 999, "observe": lambda x: x > 500, "snapshots": [500, 999]}
    with pytest.raises(RuntimeError, match="disagree"):
        js.simulate(S, lambda state: (state, 0), step, 10, **options, **PALLAS)
