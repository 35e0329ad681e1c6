"""A network under the options of `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._execution import plan
from jaxsim._programs import kernel
from jaxsim.batch.checkpoints import identity
from tests.batch.calls import assert_alike, ctrl_c_after, short_slices
from tests.networks.master import FIRST, NETWORK
from tests.oracles import compilations

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, QUEUE = js.seed(45), js.Network({"-> N": "arrivals", "N ->": "service"})


def study(algorithm, **options):
    options |= {"sweep": {"bind": [0.1, 0.4]}, "inputs": {"u": [1, 3]}, "input_times": [0, 1]}
    options |= {"snapshots": [0.5, 3], "quantiles": [0.1, 0.9], "keep": True, "joint": True}
    observe = {"B": lambda x: x["B"], "mean": js.time_average(lambda x, p: x["A"] * p["u"])}
    options |= {"observe": observe, "where": lambda x: x["C"] < 3, "algorithm": algorithm}
    return NETWORK.simulate(S, FIRST, 70, until=lambda x: x["C"] == 4, **options)[1]


@pytest.mark.parametrize("way", ["jit", "mesh", "resumed", "pallas", "accelerator", "vmap"])
@pytest.mark.parametrize("algorithm", ["direct", "next_reaction"])
@pytest.mark.usually("direct-resumed", "direct-pallas", "next_reaction-accelerator")
def test_every_way_to_run_gives_the_same_study(algorithm, way, mesh, tmp_path, agreed_already):
    expected = study(algorithm)
    if way == "resumed":
        with short_slices(), ctrl_c_after(0, "record_paused"):
            study(algorithm, checkpoint=tmp_path / "run.npz")
        result = study(algorithm, checkpoint=tmp_path / "run.npz")
    elif way in ("accelerator", "vmap"):
        with plan.using(plan.ACCELERATOR if way == "accelerator" else plan.CPU._replace(lanes=0)):
            result = study(algorithm, chunk=48)
    elif way == "jit":
        result = jax.jit(lambda: study(algorithm))()
    else:
        result = study(algorithm, **{"mesh": mesh(3)} if way == "mesh" else {"backend": "pallas"})
    np.testing.assert_array_equal(result.values["B"], expected.values["B"])
    assert_alike(*((x.values, x.mean, x.quantiles.value, x.selected) for x in (result, expected)))
    assert 0 < expected.selected.min() < 70


@pytest.mark.parametrize("algorithm", ["direct", "next_reaction"])
def test_derivatives_and_bands_match_a_queue_without_waiting(algorithm):
    options = {"params": {"arrivals": 6.0, "service": 0.5}, "derivatives": {"arrivals": 0.5}}
    options |= {"quantiles": [0.1, 0.9], "algorithm": algorithm}
    result = QUEUE.simulate(S, {"N": 0}, 20_000, snapshots=[2], **options)[1]
    slope, found = -np.expm1(-1) / 0.5, result.derivative["arrivals"]
    assert abs(found.value["N"] - slope) < 4 * found.stderr["N"] < 0.1 * slope
    assert result.quantiles.value["N"][0].tolist() == [*stats.poisson(6 * slope).ppf([0.1, 0.9])]


def test_a_stream_for_each_reaction_makes_a_difference_more_precise():
    gene = js.Network({"-> M": 2, "M -> M + P": 10, "M ->": "decay", "P ->": 1})

    def error(algorithm):
        options = {"sweep": {"decay": [0.25, 0.26]}, "snapshots": [30], "algorithm": algorithm}
        return gene.simulate(S, {"M": 0, "P": 0}, 1000, **options)[1].difference.stderr["P"][1]

    assert error("next_reaction") < error("direct") / 2


def test_a_time_average_finds_the_mean_length_of_a_queue():
    """With one server at load r, it is r / (1 - r). The first snapshot is the warm-up."""
    queue = js.Network({"-> N": 0.6, "N ->": lambda x, params: x["N"] > 0})
    observe = js.time_average(lambda x: x["N"])
    result = queue.simulate(S, {"N": 30}, 4000, snapshots=[300, 600], observe=observe)[1]
    assert abs(result.mean[1] - 1.5) < 4 * result.stderr[1] < 0.04 and result.mean[0] > 3


def test_the_first_counts_may_be_drawn_or_swept():
    def first(state, params):
        state, count = js.poisson(state, params["size"])
        return state, {"A": count}

    result = js.Network({"A ->": 1}).simulate(S, first, 9999, snapshots=[1], sweep={"size": [3, 8]})
    error = result[1].mean["A"][:, 0] - np.array([3, 8]) / np.e
    assert (abs(error) < 4 * result[1].stderr["A"][:, 0]).all()


@pytest.mark.parametrize("rows", [{}, {"sweep": {"k": [1.0, 2.0]}, "derivatives": ["k"]}])
def test_many_species_give_the_result_that_a_dict_would(rows):
    network = js.Network({f"X{i} -> X{i + 1}": "k" if rows else 1.0 for i in range(17)})
    first = dict.fromkeys(network.species, 2) | {"X0": [5, 1], "other": 7}
    options = rows | {"snapshots": [1, 2, 3], "keep": True, "histogram": [0, 2, 99], "joint": True}
    result = network.simulate(S, first, 40, **options)[1]
    some = network.simulate(S, first, 40, observe=lambda x: {"X10": x["X10"]}, **options)[1]
    assert [*result.mean] == sorted(first) and (result.mean["other"] == 7).all()

    def picked(node):
        return {"X10": node["X10"]} if is_counts(node) else node

    def is_counts(node):
        return isinstance(node, dict) and "X10" in node

    assert_alike(jax.tree.map(picked, result, is_leaf=is_counts), some)


@pytest.mark.parametrize("length", [1, 17])
def test_a_tolerance_does_not_wait_for_the_first_counts_or_a_catalyst(length):
    network = js.Network({f"E + X{i} -> E + X{i + 1}": 0.5 for i in range(length)})
    first = dict.fromkeys(network.species, 20) | {"E": 2}
    result = network.simulate(S, first, 20_000, snapshots=[0, 1], tolerance=1.0)[1]
    assert result.count == 256 and result.mean["E"].tolist() == [2, 2]
    assert abs(result.mean["X0"][1] - 20 / np.e) < 4 * result.stderr["X0"][1]
    assert sum(result.mean.values()).tolist() == pytest.approx([sum(first.values())] * 2)


@pytest.mark.parametrize("algorithm", ["direct", "next_reaction"])
def test_a_checkpoint_from_elsewhere_bears_rounding_but_not_another_rate(
    algorithm, tmp_path, monkeypatch
):
    def run(rate):
        network = js.Network({"-> N": rate, "N ->": 0.3})
        observe = js.time_average(lambda x: x["N"])
        options = {"observe": observe, "algorithm": algorithm, "checkpoint": tmp_path / "run.npz"}
        return network.simulate(S, {"N": 3}, 20, snapshots=[5], **options)[1].mean

    first = run(2.0)
    monkeypatch.setattr(identity, "_build", lambda *_: "another")
    with pytest.raises(ValueError, match="now give other results"):
        run(2.01)
    with pytest.warns(RuntimeWarning, match="on its probe alone"):
        assert run(2.000001) == first


def test_new_counts_constants_and_params_compile_nothing():
    def run(k):
        network, params = js.Network({"-> A": k, "A ->": "k"}), {"k": k + 0.5}
        options = {"inputs": {"k": [k, 1]}, "input_times": [0, k], "params": params}
        network.simulate(S, {"A": k}, 50, snapshots=[k], **options)
        network.advance(S, {"A": k}, k / 2, params)
        network.leap(S, {"A": k}, k / 2, params)

    run(1)
    with compilations() as seen:
        for k in range(2, 7):
            run(k)
    assert not seen


@pytest.mark.parametrize("method", ["simulate", "advance", "leap"])
def test_a_network_runs_as_one_kernel(method, monkeypatch):
    def step(state, x, params):
        return getattr(NETWORK, method)(state, x, 1.0, params)

    monkeypatch.setattr(kernel, "Vmap", lambda: pytest.fail("it runs under vmap"))
    first, options = dict.fromkeys(FIRST, np.arange(3)), {"params": {"bind": 0.3}}
    if method == "simulate":
        run = jax.jit(lambda: NETWORK.simulate(S, first, 300, snapshots=[1], **options)[1].mean)
    else:
        run = jax.jit(
            lambda: js.simulate(S, lambda s, p: (s, first), step, 300, steps=3, **options)
        )
    assert "xla_cpu_small_call" in run.lower().as_text()


def test_a_gradient_through_the_rates_is_loud():
    def by_leaps(k):
        step = lambda state, x, params: QUEUE.leap(state, x, 1.0, params)  # noqa: E731
        options = {"params": {"arrivals": k, "service": 1.0}, "steps": 2}
        return js.simulate(S, lambda s, p: (s, {"N": 0}), step, 9, **options)[1].mean["N"]

    def exactly(k):
        options = {"params": {"arrivals": k, "service": 1.0}, "snapshots": [1]}
        return QUEUE.simulate(S, {"N": 0}, 9, **options)[1].mean["N"][0]

    with pytest.warns(RuntimeWarning, match="Network"):
        jax.eval_shape(jax.grad(by_leaps), jnp.float32(1))
    with pytest.raises((TypeError, ValueError), match="clock"):
        jax.eval_shape(jax.grad(exactly), jnp.float32(1))
