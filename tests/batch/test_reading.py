"""A result printed, and as an xarray Dataset."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")


@functools.cache
def study():
    def step(state, x, params):
        return js.normal(state, x + params["drift"], params["scale"])

    return js.simulate(
        js.seed(0), lambda s, p: (s, jnp.zeros(2)), step, 100, steps=30, snapshots=3, keep=True,
        observe=lambda x, p: {"place": x, "total": x.sum()}, params={"scale": np.array([1.0, 2.0])},
        sweep={"drift": [0.1, 0.2, 0.4, 0.8]}, quantiles=[0.1, 0.9], derivatives=["scale"],
        histogram=[-99, 0, 99],
    )[1]  # fmt: skip


def test_a_plain_result_prints_each_estimate_to_the_place_of_its_error():
    estimate = js.Estimate(
        {"x": np.array([12345.678]), "y": np.array([np.nan])},
        {"x": np.array([432.1]), "y": np.array([np.nan])},
    )
    result = js.Summary(
        1000, {"x": np.float64(0.123456), "y": np.float64(3e-10)}, None,
        {"x": np.float64(0.00789), "y": np.float64(1.23e-11)}, {"x": 0, "y": 2}, None, None,
        failed=7, quantiles=estimate, levels=np.array([0.5]),
    )  # fmt: skip
    assert [line.split() for line in str(result).splitlines()] == [
        ["Summary", "of", "1,000", "replicas"],
        ["estimate", "of", "value", "stderr"],
        ["mean", "x", "0.1235", "0.0079"],
        ["mean", "y", "3.00e-10", "1.2e-11"],
        ["quantile", "0.5", "x", "12346", "432"],
        ["quantile", "0.5", "y", "nan", "nan"],
        ["failed", "7,", "invalid", "2"],
    ]


def test_a_study_prints_a_short_table():
    text = repr(study())
    assert text.startswith("Simulation of 100 replicas in each of 4 rows")
    assert text.endswith("unfinished 0, failed 0, invalid 0") and len(text.splitlines()) < 70
    line = next(
        x for x in text.splitlines() if x.startswith("mean") and "total" in x and "=0.8" in x
    )
    assert "step 30" in line
    assert float(line.split()[-2]) == pytest.approx(study().mean["total"][3, 2], abs=0.06)
    assert all(word in text for word in ("quantile 0.9", "difference", "d/d scale"))
    assert "tail 0" not in text and "not shown: tails" in text
    assert text.index("mean") < text.index("difference") < text.index("quantile")
    assert repr(pickle.loads(pickle.dumps(study()))) == text


def test_a_result_prints_under_and_after_a_transformation():
    def run(seed):
        result = js.replicate(js.seed(seed), lambda s: js.uniform(s)[1], 9)[1]
        assert "count=9" in repr(result)
        return result

    batch = jax.vmap(run)(jnp.arange(2))
    assert "member 1" in repr(batch) and batch.to_xarray()["mean"].dims == ("batch_0",)
    assert "count=9" in repr(jax.eval_shape(run, 0))
    assert jax.tree.map(lambda x: x[1], study()).to_xarray().total_mean.dims == ("time",)


def test_a_dataset_names_its_dimensions_and_goes_on_to_pandas():
    result = study()
    data = result.to_xarray()
    assert data.total_quantiles.dims == ("sweep", "time", "quantile")
    assert data.place_derivative_scale_stderr.dims == (
        "sweep",
        "time",
        "place_axis_0",
        "scale_axis_0",
    )
    assert data.total_values.dims == ("sweep", "replica", "time") and data.failed.dims == ("sweep",)
    assert data.total_histogram.dims == ("sweep", "time", "total_bin")
    chosen = data.swap_dims(sweep="drift").sel(drift=0.2, time=20, quantile=0.9)
    assert chosen.total_tails == result.tails.value["total"][1, 1, 1]
    frame = data[["total_mean", "total_stderr", "total_difference"]].to_dataframe().reset_index()
    row = frame.query("drift == 0.4 and time == 30")
    assert len(frame) == 12 and row.total_stderr.item() == result.stderr["total"][2, 2]


def test_no_name_in_a_dataset_hides_another():
    def fn(state, params):
        u = js.uniform(state)[1] * params["bin"]
        return {"cost": u, "cost_difference": 5 * u, "w": jnp.stack([u] * 3) * params["w"].sum()}

    options = {"params": {"w": np.ones(2)}, "derivatives": ["w"], "histogram": [0, 1, 2]}
    sweep = {"bin": [1.0, 2.0], "cost": np.ones((2, 4)), "w_mean": [0, 0]}
    result = js.replicate(js.seed(0), fn, 9, sweep=sweep, **options)[1]
    data = result.to_xarray()
    assert len(data.data_vars) == 3 * 9 + 1
    np.testing.assert_array_equal(data.cost_difference_stderr, result.stderr["cost_difference"])
    np.testing.assert_array_equal(data["cost.difference_stderr"], result.difference.stderr["cost"])
    assert data.w_derivative_w.dims == ("sweep", "w_axis_0", "parameter_w_axis_0")
    assert data.w_mean.shape == (2, 3) and data.sweep_w_mean.shape == (2,)
