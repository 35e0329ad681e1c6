"""Time averages, against sums over the whole path in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution import plan
from tests.batch.calls import ctrl_c_after, short_slices

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, TIMES, STEPS = js.seed(46), np.array([0, 0.2, 0.21, 0.22, 4, 9.5]), 60


def start(state):
    return state, {"time": 0.0, "level": 1}


def event(state, x):
    state, wait = js.exponential(state, rate=2.0)
    state, move = js.rademacher(state)
    return state, {"time": x["time"] + wait, "level": x["level"] + move}


@pytest.fixture(scope="module")
def paths():
    options = {"steps": STEPS, "snapshots": range(STEPS + 1), "keep": True}
    return js.simulate(S, start, event, 37, **options)[1].values


def integral(times, levels, end):
    return np.diff(np.minimum([*times, np.inf], end).astype(float)) @ levels


@pytest.mark.parametrize("way", ["plain", "until", "accelerator", "pallas", "resumed", "jit"])
@pytest.mark.usually("plain", "until", "accelerator")
def test_on_a_clock_each_x_counts_for_as_long_as_it_lasts(way, paths, tmp_path, agreed_already):
    def run(**options):
        observe = {"now": lambda x: x["level"], "mean": js.time_average(lambda x: [x["level"]])}
        options |= {"steps": STEPS, "clock": lambda x: x["time"], "snapshots": TIMES, "keep": True}
        return js.simulate(S, start, event, 37, observe=observe, **options)[1].values

    options = {
        "until": {"until": lambda x: x["level"] == 3},
        "pallas": {"backend": "pallas"},
        "resumed": {"checkpoint": tmp_path / "run.npz"},
    }.get(way, {})
    if way == "resumed":
        with short_slices(), ctrl_c_after(0, "record_paused"):
            run(**options)
    with plan.using(plan.ACCELERATOR if way == "accelerator" else plan.CPU):
        found = jax.jit(run)() if way == "jit" else run(**options)
    for i, (times, levels) in enumerate(zip(paths["time"], paths["level"], strict=True)):
        if way == "until":
            levels = np.where(np.maximum.accumulate(levels) >= 3, 3, levels)
        expected = np.diff([integral(times, levels, end) for end in TIMES]) / np.diff(TIMES)
        np.testing.assert_allclose(found["mean"][0][i], [1, *expected], atol=1e-5)
        assert (found["now"][i] == levels[np.searchsorted(times, TIMES, "right") - 1]).all()


@pytest.mark.parametrize("snapshots", [None, [0, 1, 7, 60], 4])
def test_without_a_clock_it_is_the_mean_after_each_step(snapshots, paths):
    options = {"steps": STEPS, "snapshots": snapshots, "keep": True}
    result = js.simulate(S, start, event, 37, observe=js.time_average(lambda x: x), **options)[1]
    ends = [STEPS] if snapshots is None else result.times
    for name, path in paths.items():
        windows = zip([0, *ends], ends, strict=False)
        expected = np.stack([path[:, min(a + 1, b) : b + 1].mean(1) for a, b in windows], 1)
        np.testing.assert_allclose(result.values[name].reshape(37, -1), expected, rtol=1e-5)


def test_without_snapshots_it_ends_with_the_replica():
    options = {"steps": 99, "until": lambda x, p: x == p["end"], "sweep": {"end": [0, 3, 8]}}
    observe = js.time_average(lambda x, params: x * params["end"])
    result = js.simulate(
        S, lambda s, p: (s, 0), lambda s, x, p: (s, x + 1), 2, observe=observe, **options
    )
    assert result[1].mean.tolist() == [0, 6, 36]


def test_the_last_interval_counts_even_if_it_never_ends():
    def fail(state, x):
        return state, (x[0] + jnp.where(x[1], 7.0, np.inf), False)

    options = {"clock": lambda x: x[0], "snapshots": [4, 20, 50], "steps": 9}
    observe = js.time_average(lambda x: ~x[1])
    result = js.simulate(S, lambda s: (s, (0.0, True)), fail, 2, observe=observe, **options)[1]
    np.testing.assert_allclose(result.mean, [0, 13 / 16, 1])


def test_a_clock_of_ticks_starts_each_window_at_its_snapshot():
    options = {"clock": lambda x: x[0], "snapshots": [1, 2], "steps": 99}
    start, tick = lambda s: (s, (0.0, 0)), lambda s, x: (s, (x[0] + 0.1, x[1] + 1))
    result = js.simulate(S, start, tick, 2, observe=js.time_average(lambda x: x[1]), **options)[1]
    np.testing.assert_allclose(result.mean, [4.5, 14.5], rtol=1e-5)


@pytest.mark.usefixtures("optimised")
def test_a_long_average_does_not_drift_in_float32():
    observe = js.time_average(lambda x: x)
    result = js.simulate(S, lambda s: (s, 0.1), lambda *x: x, 1, steps=3 * 10**7, observe=observe)
    assert result[1].mean == pytest.approx(0.1, rel=1e-6)


def test_it_has_a_gradient():
    def mean(slope):
        step, observe = lambda s, x: (s, x + slope), js.time_average(jnp.square)
        return js.simulate(S, lambda s: (s, 0.0), step, 2, steps=3, observe=observe)[1].mean

    assert jax.grad(mean)(2.0) == pytest.approx(2 * 2 * (1 + 4 + 9) / 3)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="fn must be a function"):
        js.time_average(3)
    with pytest.raises(TypeError, match="must be observe itself or an entry of a dict"):
        js.simulate(S, start, event, 2, steps=2, observe=lambda x: js.time_average(abs))
