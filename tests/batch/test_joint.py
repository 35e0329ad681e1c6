"""`joint=True` and `estimate`, against the same sums worked out from the kept values."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsim as js
from tests.batch.calls import ctrl_c_after

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, BATCHES = js.seed(31), {"plain": (64, 1), "antithetic": (64, 2), "sobol": (32, 1)}


def walk(state, x, params):
    state, z = js.normal(state, params["drift"])
    return state, (x[0] + z, x[1] + z * z)


def run(replicas=1000, **options):
    options = {"steps": 6, "snapshots": 2, "sweep": {"drift": [1.0, 1.5]}, "joint": True} | options
    return js.simulate(S, lambda state, _: (state, (0.0, 1e4)), walk, replicas, **options)[1]


def mixture(mean):
    """Across leaves, rows and snapshots."""
    return mean[0][1, 1] - 2 * mean[0][0, 0] + mean[1][1, 0] / 4


def error_by_batches(values, method="plain"):
    batches, run = BATCHES[method]
    sizes = np.bincount(numbers := np.arange(len(values)) // run % batches) / len(values)
    residuals = np.bincount(numbers, values - values.mean()) / len(values)
    return np.sqrt((residuals**2).sum() / (1 - (sizes**2).sum()))


def of_each_replica(result):
    return mixture([np.moveaxis(np.asarray(x, float), 1, -1) for x in result.values])


@pytest.mark.parametrize("method", BATCHES)
@pytest.mark.parametrize("way", ["chunks", "jit", "mesh", "resumed"])
@pytest.mark.usually("chunks-antithetic", "jit-sobol", "resumed-plain")
def test_the_error_is_that_of_the_batches_however_it_is_run(method, way, mesh, tmp_path):
    options = {"method": method, "keep": True, "chunk": 140}
    if way == "resumed":
        with ctrl_c_after(200):
            run(992, **options, checkpoint=tmp_path / "run.npz")
        options |= {"checkpoint": tmp_path / "run.npz", "chunk": 333}
    options |= {"mesh": mesh(3)} if way == "mesh" else {}
    if way == "jit":
        found, result = jax.jit(lambda: (lambda x: (x.estimate(mixture), x))(run(992, **options)))()
    else:
        result = pickle.loads(pickle.dumps(run(992, **options)))
        found = result.estimate(mixture)
    values, widening = of_each_replica(result), 1.1 if method == "sobol" else 1
    assert found.value == pytest.approx(values.mean(), 1e-6)
    assert found.stderr == pytest.approx(error_by_batches(values, method) * widening, 5e-3)


def draws(state):
    state, z = js.normal(state, shape=2)
    big = 2**30 + js.integers(state, 0, 9)[1]
    return {"zero": z[0], "far": 5 + z[1], "sum": 5 + z.sum(), "big": big, "never": z[0] > 9}


def test_a_few_replicas_give_the_usual_error_and_one_gives_none():
    result = js.replicate(S, draws, 10, joint=True)[1]
    errors = result.estimate(lambda mean: mean).stderr
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-5), errors, result.stderr)
    assert result.stderr["never"] > 0
    single = js.replicate(S, draws, 1, joint=True)[1].estimate(lambda mean: mean["far"] ** 2)
    assert np.isfinite(single.value) and np.isnan(single.stderr)


@pytest.fixture(scope="module")
def result(quick_compiler):
    return js.replicate(S, draws, 10_000, joint=True)[1]


@pytest.mark.parametrize(
    "fn",
    [
        lambda mean: mean["far"] / mean["zero"],
        lambda mean: {"deep": jnp.stack([mean["far"], abs(mean["zero"])])},
        lambda mean: mean["zero"] > 0,
        lambda mean: jnp.maximum(mean["far"], 5),
        lambda mean: jnp.sqrt(abs(mean["zero"])),
        lambda mean: mean["far"] / mean["never"],
    ],
)
def test_a_function_that_is_not_smooth_at_the_mean_is_loud(fn, result):
    with pytest.warns(RuntimeWarning, match="far from linear"), np.errstate(all="ignore"):
        result.estimate(fn)
    error, found = checkify.checkify(jax.jit(lambda x: x.estimate(fn)))(result)
    assert "far from linear" in error.get() and np.isnan(jax.tree.leaves(found.stderr)).any()


def test_smooth_functions_are_quiet_and_keep_their_precision(result):
    def fn(mean):
        return {
            "cancels": mean["sum"] - mean["far"] - mean["zero"],
            "constant": 3,
            "clear of a kink": jnp.log(jnp.maximum(mean["far"], 1)),
            "large": jnp.asarray(mean["big"]) - 2**30,
        }

    found = result.estimate(fn)
    assert found.stderr["cancels"] < 1e-7 and found.stderr["constant"] == 0
    assert found.stderr["clear of a kink"] == pytest.approx(0.002, 0.25)
    assert found.stderr["large"] == pytest.approx((80 / 12) ** 0.5 / 100, 0.25)
    traced = jax.jit(lambda x: x.estimate(fn).stderr)(result)
    assert traced["cancels"] < 1e-6 and not np.isnan(jax.tree.leaves(traced)).any()


def test_what_is_missing_is_named(result, tmp_path):
    with pytest.raises(ValueError, match="pass joint=True"):
        js.replicate(S, draws, 10)[1].estimate(abs)
    with pytest.raises(TypeError, match="real numbers"):
        result.estimate(lambda mean: "text")
    js.replicate(S, draws, 10, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="joint was None and is now True"):
        js.replicate(S, draws, 10, joint=True, checkpoint=tmp_path / "run.npz")
