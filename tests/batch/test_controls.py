"""Control variates, against a regression on the replicas themselves and against exact means."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, POWERS = js.seed(440), np.arange(1, 4)


def draw(state, params=None):
    u = js.uniform(state)[1]
    return {"y": jnp.exp(3 * u), "powers": u[None] ** POWERS.astype(np.float32)}


def target(mean):
    return mean["y"]


def controls(mean):
    return mean["powers"] - 1 / (POWERS + 1)


def test_it_agrees_with_least_squares_on_the_batches():
    result = js.replicate(S, draw, 6400, joint=True, keep=True)[1]
    y, x = (
        v.astype(float).reshape(100, 64, -1).mean(0)
        for v in (target(result.values), controls(result.values))
    )
    design = np.column_stack([np.ones(64), x])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, y[:, 0])
    stderr = np.sqrt(squares / 60 * np.linalg.inv(design.T @ design)[0, 0])
    again = pickle.loads(pickle.dumps(result))
    twice = lambda mean: [controls(mean), 2 * controls(mean), 0.0]  # noqa: E731
    jitted = jax.jit(lambda result: result.estimate(target, controls))
    for found in (
        result.estimate(target, controls=controls),
        again.estimate(target, twice),
        jitted(result),
    ):
        assert found.value == pytest.approx(coefficients[0], abs=2e-5)
        assert found.stderr == pytest.approx(stderr * (1 + 1.25 / 60), rel=0.01)
    assert stderr < result.stderr["y"] / 40


@pytest.mark.parametrize("method", ["plain", "antithetic", "sobol"])
def test_its_errors_cover_the_truth_even_with_many_controls(method):
    def noisy(state, params):
        u = js.uniform(state, shape=14)[1]
        return {"y": jnp.sin(5 * u).sum() + u[0] ** 2, "x": u**2}

    options = {"sweep": {"row": np.arange(400)}, "common": False, "method": method}
    result, scores = js.replicate(S, noisy, 1024, joint=True, **options)[1], []
    for row in range(400):
        own = {k: {x: y[row] for x, y in getattr(result, k).items()} for k in ("mean", "joint")}
        found = dataclasses.replace(result, **own).estimate(target, lambda x: x["x"] - 1 / 3)
        scores.append((found.value - 14 * (1 - np.cos(5)) / 5 - 1 / 3) / found.stderr)
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.99


def test_it_corrects_each_row_and_snapshot():
    step = lambda state, x, params: js.normal(state, x, params["scale"])  # noqa: E731
    observe = lambda x, params: {"y": jnp.exp(x), "x": x}  # noqa: E731
    options = {"sweep": {"scale": [0.05, 0.1]}, "snapshots": range(5), "observe": observe}
    result = js.simulate(S, lambda s, p: (s, 0.0), step, 4000, steps=4, joint=True, **options)[1]
    found = result.estimate(target, lambda mean: mean["x"])
    exact = np.exp(np.outer([0.05**2, 0.1**2], np.arange(5)) / 2)
    assert np.all(abs(found.value - exact) <= 3.5 * found.stderr)
    assert np.all(found.stderr <= result.stderr["y"] / 5)


@pytest.mark.parametrize(
    "wrong",
    [
        lambda mean: mean["powers"][0] - 0.45,
        lambda mean: [controls(mean), 1e-3],
        # Each is well within its own error, but they contradict each other.
        lambda mean: controls(mean) + np.array([0, 1e-3, 0]),
    ],
)
def test_a_wrong_control_is_loud_and_corrects_nothing(wrong):
    result = js.replicate(S, draw, 6400, joint=True)[1]
    with pytest.warns(js.JaxsimWarning, match="plainly not zero"):
        assert result.estimate(target, wrong).value == result.mean["y"]


def test_too_many_controls_are_refused():
    result = js.replicate(S, lambda state: js.normal(state, shape=40)[1], 6400, joint=True)[1]
    with pytest.raises(ValueError, match="64 batches can fit only 31"):
        result.estimate(sum, lambda mean: mean)
    assert np.isnan(jax.jit(lambda x: x.estimate(jnp.sum, lambda mean: mean))(result).value)
    with pytest.raises(ValueError, match="at least one number"):
        result.estimate(sum, lambda mean: [])
