"""Replicas that start from saved values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._core import limbs
from jaxsim.batch._replicas import Replicas
from tests.oracles import compilations

pytestmark = pytest.mark.usefixtures("quick_compiler")
XS = {"a": 10 * np.arange(7), "b": np.arange(14.0).reshape(7, 2)}


def count(state, x, *params):
    return state, x | {"a": x["a"] + (params[0]["by"] if params else 1)}


def kept(start, replicas, step=count, **options):
    return js.simulate(js.seed(0), start, step, replicas, steps=2, keep=True, **options)[1].values


WAYS = {
    "one": (1, {}),
    "chunks": (100, {"chunk": 16}),
    "until": (100, {"until": lambda x: x["a"] < 0, "horizon": 2, "steps": None}),
    "mesh": (100, {"mesh": 3, "chunk": 8}),
    "antithetic": (20, {"method": "antithetic"}),
    "sobol": (64, {"method": "sobol"}),
    "pallas": (40, {"backend": "pallas", "chunk": 16}),
    "small sweep": (9, {"sweep": {"by": [1, 1]}}),
    "large sweep": (100, {"sweep": {"by": [1, 1]}}),
    "independent rows": (100, {"sweep": {"by": [1, 1]}, "common": False}),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usually("until", "mesh", "*sweep", "independent rows")
def test_replica_i_starts_from_row_i_modulo_the_rows(way, mesh):
    replicas, options = WAYS[way]
    options = {"steps": 2, "keep": True} | options
    options |= {"mesh": mesh(options["mesh"])} if "mesh" in options else {}
    found = js.simulate(js.seed(0), js.starting_from(XS), count, replicas, **options)[1].values
    rows = np.arange(replicas) % 7
    assert (found["a"] == XS["a"][rows] + 2).all() and (found["b"] == XS["b"][rows]).all()


def test_rows_are_right_past_32_bits():
    first, source = 2**40 + 5, Replicas(js.seed(0)).reading((1_000_003,))
    found = source.map(lambda _, case: case, limbs.constant(first), 3, 3)
    assert next(iter(found.values())).tolist() == [(first + i) % 1_000_003 for i in range(3)]


def test_it_can_be_called_in_a_start_of_ones_own():
    saved, other = js.starting_from(XS), jax.jit(js.starting_from([1000, 2000]))

    def start(state, params):
        state, x = saved(state, params)
        extra = jax.lax.cond(params["by"] > 0, lambda: other(state)[1], lambda: 0)
        return state, x | {"a": x["a"] + extra}

    observe = js.time_average(lambda x, params: x["a"])
    found = kept(start, 9, sweep={"by": [0, 2]}, observe=observe)
    assert found[0].tolist() == XS["a"][np.arange(9) % 7].tolist()
    assert (found[1] - found[0]).tolist() == [1003, 2003] * 4 + [1003]


def test_a_run_goes_on_from_the_last_and_new_values_compile_nothing():
    first = kept(js.starting_from(XS), 7)
    on_device = jax.device_put(first, jax.devices()[0])
    with compilations() as compiled:
        second = kept(js.starting_from(on_device), 7)
    assert not compiled and (second["a"] == XS["a"] + 4).all()


def test_the_values_count_as_random_and_have_a_derivative():
    start, step = js.starting_from(np.arange(1000.0) % 10), lambda state, x: (state, 2 * x)
    result = js.simulate(js.seed(0), start, step, 10**6, steps=1, tolerance=0.05)[1]
    assert result.count > 10_000 and result.stderr < 0.05

    def mean(xs):
        return js.simulate(js.seed(0), js.starting_from(xs), step, 4, steps=1)[1].mean

    assert jax.grad(mean)(jnp.ones(3)).tolist() == [1, 0.5, 0.5]


@pytest.mark.parametrize(
    ("method", "rows", "expected"),
    [("plain", 5001, 5001), ("plain", 7, 259), ("antithetic", 301, 602), ("sobol", 99, 3168)],
)
@pytest.mark.usually("plain-5001-*", "antithetic-*")
def test_a_tolerance_stops_only_after_whole_passes_through_sorted_rows(method, rows, expected):
    start, step = js.starting_from(np.linspace(0, 1, rows)), lambda state, x: (state, 2 * x)
    options = {"steps": 1, "tolerance": 0.1, "method": method, "chunk": 1024}
    result = js.simulate(js.seed(0), start, step, 10**6, **options)[1]
    assert result.count == expected and result.mean == pytest.approx(1, abs=1e-5)


def test_a_checkpoint_goes_on_at_the_right_row_and_knows_its_values(tmp_path):
    xs, options = {"a": np.arange(300)}, {"checkpoint": tmp_path / "run.npz"}
    kept(js.starting_from(xs), 50, **options)
    assert (kept(js.starting_from(xs), 400, **options)["a"] == np.arange(400) % 300 + 2).all()
    with pytest.raises(ValueError, match="xs"):
        kept(js.starting_from({"a": xs["a"] % 299}), 500, **options)


def test_a_network_starts_from_it():
    start, network = js.starting_from({"A": [1, 2, 3], "B": [0, 0, 5]}), js.Network({"A -> B": 9})
    found = network.simulate(js.seed(0), start, 4, snapshots=[0, 50], keep=True)[1].values
    assert found["B"].tolist() == [[0, 1], [0, 2], [5, 8], [0, 1]]


def test_bad_values_and_uses_are_refused():
    for xs, message in [
        (None, "keep=True"),
        ({"a": [1], "b": [1, 2]}, "equally long"),
        (np.zeros(0), "number of rows"),
        ({"a": 3}, "first axis of rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.starting_from(xs)
    start = js.starting_from([1, 2])
    for use in (
        lambda: start(js.seed(0)),
        lambda: js.replicate(js.seed(0), lambda s: start(s)[1], 3),
    ):
        with pytest.raises(TypeError, match="must be the start of simulate"):
            use()
