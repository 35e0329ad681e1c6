"""Grids, labels, and `params` that have fields."""

import dataclasses
import datetime
import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, POLICIES = js.seed(34), {"none": 0.0, "close schools": 1.0}


def run(sweep, **options):
    def total(state, params):
        return params["a"] + 10 * jnp.sum(params.get("b", 0.0)) + js.uniform(state)[1] / 1000

    return js.replicate(S, total, 10, sweep=sweep, **options)[1]


def test_a_grid_has_a_dimension_for_each_name_even_after_jit_and_export():
    rows = js.grid(b=[1.0, 2.0, 3.0], a=POLICIES)
    assert rows["b"].tolist() == [1, 1, 2, 2, 3, 3] and rows["a"].tolist() == [0, 1] * 3
    exported = jax.export.deserialize(jax.export.export(jax.jit(run))(rows).serialize())
    for result in (pickle.loads(pickle.dumps(run(rows))), exported.call(rows)):
        data = result.to_xarray()
        assert data["mean"].dims == ("b", "a") and data.a_value.values.tolist() == [0, 1]
        assert data["mean"].sel(b=2, a="close schools") == pytest.approx(21, abs=0.01)
        assert "close schools, b=3" in str(result)
    assert jax.tree.map(lambda x: x[:4], result).to_xarray()["mean"].dims == ("sweep",)


def test_a_grid_of_vectors_and_one_that_was_changed():
    rows = js.grid(a=[1.0, 2.0], b=np.eye(3))
    assert run(rows).to_xarray().b_value.dims == ("b", "b_axis_0")
    rows["a"] = np.arange(6.0)
    assert run(rows).to_xarray()["mean"].dims == ("sweep",)


@pytest.mark.parametrize("values", [{}, {"a": []}, {"a": 1.0}, {"a": [[1], [1, 2]]}])
def test_a_grid_needs_values(values):
    with pytest.raises(ValueError, match="grid needs"):
        js.grid(**values)


NAMES, DATES = list(POLICIES), [datetime.date(2020, 3, 1), datetime.date(2020, 4, 1)]


@pytest.mark.parametrize(
    "sweep, name, shown",
    [
        ({"policy": NAMES, "a": [0.0, 1.0]}, "policy", "close schools"),
        ({"day": DATES, "a": [0.0, 1.0]}, "day", "2020-04-01"),
        (pd.DataFrame({"a": [0.0, 1.0]}, NAMES), "index", "close schools"),
        (pd.DataFrame({"a": [0.0, 1.0], "p": pd.Categorical(NAMES)}), "p", "close schools"),
        (pd.DataFrame({"a": [0.0, 1.0]}, pd.Index([7, 9], name="site")), "site", "site=9"),
        (pd.DataFrame({"a": [0.0, 1.0]}, pd.to_datetime(DATES)), "index", "2020-04-01"),
    ],
)
def test_labels_name_the_rows(sweep, name, shown):
    result = run(sweep)
    assert shown in str(result) and "a=" not in str(result)
    assert result.to_xarray()["mean"].sel(sweep=result.sweep[name][1]) == result.mean[1]
    assert js.plot.sweep(result).axes[0].get_xlabel() == name


def test_a_model_cannot_read_a_label_and_labels_must_fit():
    with pytest.raises(TypeError, match=r"sweep\['a'\] holds no numbers"):
        run({"a": NAMES, "b": [1.0, 2.0]})
    with pytest.raises(ValueError, match=r"sweep\['name'\] has 2"):
        run({"name": NAMES, "a": [1.0]})
    assert list(run(pd.DataFrame({"a": [0.0, 1.0]}, [4, 2])).sweep) == ["a"]


def test_the_plots_of_grids_and_labels():
    result = run(js.grid(a=[2.0, 1.0], b=[1.0, 2.0, 3.0]))
    panel = js.plot.sweep(result).axes[0]
    assert (panel.get_ylabel(), panel.get_xlabel()) == ("a", "b")
    assert panel.collections[0].get_array().round().tolist() == [[11, 21, 31], [12, 22, 32]]
    assert len(js.plot.sweep(result, "b").axes[0].containers) == 2
    panel = js.plot.sweep(run(js.grid(b=[1.0, 2.0, 3.0], a=POLICIES))).axes[0]
    assert [x.get_text() for x in panel.get_legend().get_texts()] == NAMES
    options = {"sweep": {"policy": NAMES, "a": [0.0, 1.0]}, "steps": 2, "snapshots": 2}
    step = lambda state, x, params: js.normal(state, x + params["a"])  # noqa: E731
    walks = js.simulate(S, lambda state, _: (state, 0.0), step, 10, **options)[1]
    legend = js.plot.trajectories(walks).axes[0].get_legend()
    assert [x.get_text() for x in legend.get_texts()] == NAMES


class Tuple(NamedTuple):
    a: float
    b: float
    size: str = "3"


@dataclasses.dataclass(frozen=True)
class Plain:
    a: float
    b: float
    size: int = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered:
    a: float
    b: float
    size: int = dataclasses.field(default=3, metadata={"static": True})


class Module(eqx.Module):
    a: float
    b: float
    size: int = eqx.field(static=True)

    def __init__(self, a, b):
        self.a, self.b, self.size = a, b, 3


def product(state, params):
    return params.a * params.b**2 + 0 * js.uniform(state, shape=int(params.size))[1].sum()


@pytest.mark.parametrize("kind", [Tuple, Plain, Registered, Module])
def test_sweep_and_derivatives_name_fields(kind):
    def fn(state, params):
        assert type(params) is kind
        return product(state, params)

    options = {"params": kind(9.0, 3.0), "sweep": {"a": [1.0, 2.0]}, "derivatives": ["a", "b"]}
    result = js.replicate(S, fn, 10, **options)[1]
    np.testing.assert_allclose(result.mean, [9, 18])
    np.testing.assert_allclose(result.derivative["a"].value, [9, 9], 1e-4)
    np.testing.assert_allclose(result.derivative["b"].value, [6, 12], 1e-4)
    with pytest.raises(ValueError, match=rf"names 'c', but {kind.__name__} has the fields \['a'"):
        js.replicate(S, fn, 10, params=kind(9.0, 3.0), sweep={"c": [1.0]})


def test_a_field_of_a_field_and_a_static_one():
    options = {"params": Tuple(Module(9.0, 3.0), 0.0), "sweep": {"a.b": [1.0, 2.0]}}
    result = js.replicate(S, lambda s, params: product(s, params.a), 10, **options)[1]
    assert result.mean.tolist() == [9, 36] and "a.b=2" in str(result)
    with pytest.raises(ValueError, match="'size', which is static"):
        js.replicate(S, product, 10, params=Module(9.0, 3.0), sweep={"size": [1, 2]})


@pytest.mark.parametrize(
    "use",
    [
        lambda state, n: js.normal(state, shape=n)[1],
        lambda state, n: jnp.zeros(n),
        lambda state, n: jnp.arange(n),
        lambda state, n: jnp.ones(9)[:n],
        lambda state, n: jnp.array([1 for _ in range(n)]),
    ],
)
def test_a_swept_shape_gets_the_two_ways_out(use):
    with pytest.raises(TypeError, match=r"sweep\['n'\] differs.*mask.*loop in Python"):
        sweep = {"a": [1, 2], "n": [3, 4], "z": [1.0, 2.0]}
        js.replicate(S, lambda s, params: use(s, params["n"]).sum(), 10, sweep=sweep)


def count(state, x, params):
    return state, x + 1


def test_a_clock_may_take_params():
    options = {"steps": 99, "snapshots": [1.0, 6.0], "sweep": {"tick": [0.5, 2.0]}}
    options["clock"] = lambda x, params: x.astype(float) * params["tick"]
    result = js.simulate(S, lambda state, _: (state, 0), count, 3, **options)[1]
    assert result.mean.tolist() == [[2, 12], [0, 3]]


def test_a_replica_that_reaches_its_horizon_is_not_unfinished():
    def run(**options):
        options |= {"until": lambda x, params: x == params["end"], "sweep": {"end": [3, 9]}}
        return js.simulate(S, lambda state, _: (state, 0), count, 2, **options)[1]

    result = run(horizon=5)
    assert result.mean.tolist() == [3, 5] and not result.unfinished.any()
    with pytest.warns(RuntimeWarning, match="give horizon"):
        assert run(steps=5).unfinished.tolist() == [0, 2]
    with pytest.raises(TypeError, match="not both"):
        run(steps=5, horizon=5)
