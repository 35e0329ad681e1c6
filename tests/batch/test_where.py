"""Estimates over the selected replicas, against NumPy on the kept values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.batch.calls import ctrl_c_after
from tests.batch.test_quantiles import assert_exact

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, LEVELS, EDGES = js.seed(32), [0.1, 0.5, 0.9], [0, 0.5, 1, 2, 9]
close = functools.partial(np.testing.assert_allclose, rtol=2e-5, atol=1e-6)


def excess(state, params):
    """The excess is NaN in the replicas that `passes` leaves out."""
    state, z = js.normal(state, shape=2)
    return {"excess": jnp.sqrt(z[0] - params["level"]), "other": z[1] + z[0], "z": z[0]}


def passes(result, params):
    return result["z"] > params["level"]


@pytest.mark.parametrize("method", ["plain", "antithetic", "sobol"])
@pytest.mark.parametrize("way", ["jit", "mesh", "resumed", "x64", "pallas"])
@pytest.mark.usually("jit-antithetic", "resumed-plain")
def test_every_estimate_is_of_the_selected_replicas(method, way, mesh, tmp_path):
    def run(levels=(0.0, 1.0, -9.0), **options):
        options |= {"where": passes, "quantiles": LEVELS, "histogram": EDGES, "method": method}
        return js.replicate(S, excess, 4992, sweep={"level": levels}, keep=True, **options)[1]

    with jax.enable_x64(way == "x64"):
        if way == "resumed":
            with ctrl_c_after(1500):
                run(checkpoint=tmp_path / "run.npz", chunk=96)
        options = {
            "mesh": {"mesh": mesh(3), "chunk": 600},
            "resumed": {"checkpoint": tmp_path / "run.npz"},
            "pallas": {"backend": "pallas"},
        }.get(way, {})
        result = jax.jit(functools.partial(run, chunk=600))() if way == "jit" else run(**options)
    assert result.count == 4992
    for row, level in enumerate([0.0, 1.0, -9.0]):
        mask = np.asarray(result.values["z"][row]) > level
        assert result.selected[row] == mask.sum()
        for name, values in result.values.items():
            x = np.asarray(values[row])[mask]
            close(result.mean[name][row], x.mean(dtype=float))
            close(result.variance[name][row], x.var(ddof=1, dtype=float))
            close(result.difference.value[name][row], result.mean[name][row] - result.mean[name][0])
            np.testing.assert_array_equal(result.histogram[name][row], np.histogram(x, EDGES)[0])
            assert_exact(
                result.quantiles.value[name][row], result.tails.value[name][row], x, LEVELS, 1e-5
            )
            assert result.invalid[name][row] == 0
            if method == "plain":
                close(result.stderr[name][row], x.std(ddof=1, dtype=float) / len(x) ** 0.5)


def bet(state, x):
    state, gain = js.rademacher(state)
    return state, (x[0] + gain, x[1] + 1)


def gamble(replicas, **options):
    return js.simulate(S, lambda state: (state, (2, 0)), bet, replicas, **options)[1]


def test_the_time_to_a_win_given_a_win_to_a_tolerance():
    """From k of n, that time has the mean (n**2 - k**2) / 3, and the win has the chance k / n."""
    rule = {"steps": 10**4, "until": lambda x: x[0] % 40 == 0, "where": lambda x: x[0] == 40}
    result = gamble(10**6, tolerance=10.0, **rule)
    assert 9 < result.stderr[1] <= 10 and abs(result.mean[1] - 532) < 40
    assert result.selected / result.count == pytest.approx(0.05, 0.15)
    assert f"selected {result.selected:,}," in str(result)


def test_a_tolerance_waits_until_enough_are_selected():
    draw = lambda state: js.integers(state, 0, 256)[1]  # noqa: E731
    result = js.replicate(S, draw, 10**5, where=lambda x: x == 8, tolerance=9)[1]
    assert 100 <= result.selected < 130


def test_where_sees_the_last_x_even_after_the_last_snapshot():
    rule = {"steps": 10, "snapshots": [2, 5], "observe": lambda x: x[0]}
    bridge = gamble(20_000, where=lambda x: x[0] == 6, **rule)
    assert np.all(abs(bridge.mean - [2.8, 4]) < 4 * bridge.stderr)


def test_no_selected_replica_gives_nan_with_a_warning():
    options = {"where": passes, "quantiles": [0.5], "joint": True, "method": "antithetic"}
    with pytest.warns(RuntimeWarning, match="selected none of the 100 replicas in row 1"):
        result = js.replicate(S, excess, 100, sweep={"level": [0.0, 9.0]}, **options)[1]
    fields = result.mean, result.variance, result.stderr, result.quantiles, result.difference
    for x in jax.tree.leaves((fields, result.estimate(lambda mean: mean))):
        assert np.isfinite(x[0]).all() and np.isnan(x[1]).all()
    assert result.to_xarray().selected.values.tolist() == [50, 0]


def mean_of(level=0.0, **options):
    options = {"where": passes, "params": {"level": level}} | options
    return js.replicate(S, excess, 100, **options)[1].mean["other"]


@pytest.mark.parametrize(
    "attempt, kind, message",
    [
        (lambda: mean_of(1.0, derivatives=["level"]), ValueError, "Sweep two nearby values"),
        (lambda: jax.grad(mean_of)(0.0), ValueError, "how the selection moves"),
        (lambda: mean_of(where=lambda x, _: x["z"]), TypeError, "where must return one boolean"),
        (lambda: mean_of(where=lambda x: True), TypeError, r"where\(result, params\)"),
        (lambda: gamble(9, steps=2, where=lambda x: jnp.ones(2) > 0), TypeError, "any"),
    ],
)
def test_what_would_be_wrong_is_refused(attempt, kind, message):
    with pytest.raises(kind, match=message):
        attempt()


def test_a_checkpoint_knows_its_condition(tmp_path):
    mean_of(checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="another function"):
        mean_of(checkpoint=tmp_path / "run.npz", where=lambda x, _: x["z"] > 0.1)
