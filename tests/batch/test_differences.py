"""`difference`, `derivatives`, and the gradients that rest on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.marks import thorough, with_thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(0)
close = np.testing.assert_allclose


def summary(fn, replicas=1000, **options):
    return js.replicate(S, fn, replicas, **options)[1]


def assert_near(estimate, truth, precision):
    assert np.all(abs(estimate.value - truth) < 4.5 * estimate.stderr)
    assert np.all(estimate.stderr < precision * abs(truth))


def test_a_difference_has_the_error_of_the_paired_values():
    def fn(state, params):
        u = js.uniform(state)[1]
        return u ** params["a"], 2**30 + (9 * u ** params["a"]).astype(int), u < params["a"] / 4

    result = summary(fn, sweep={"a": [1.0, 1.1, 3.0]}, keep=True)
    for values, value, error in zip(result.values, *vars(result.difference).values(), strict=True):
        paired = values.astype(float) - values[:1]
        close(value, paired.mean(1), 1e-5)
        close(error, stats.sem(paired, 1), 1e-4)
    assert result.difference.stderr[0][1] < result.stderr[0][1] / 10


def curve(state, params):
    state, u = js.uniform(state, shape=3)
    return {"y": jnp.sin(params["w"] @ u) * params["b"], "n": (99 * params["b"] * u[0]).astype(int)}


@pytest.mark.parametrize(("common", "chunk"), [(False, None), thorough(True, 50)])
def test_a_derivative_is_the_central_difference_of_each_replica(common, chunk):
    w, rows, steps = (
        np.arange(1.0, 7).reshape(2, 3) / 9,
        np.array([1.0, -2.0, 4.0]),
        [0.1, 0.2, 0.3],
    )
    options = {"common": common, "chunk": chunk}
    found = summary(
        curve,
        200,
        params={"w": w},
        sweep={"b": rows},
        derivatives={"w": steps, "b": None},
        **options,
    ).derivative

    def values(w, rows):
        return summary(curve, 200, params={"w": w}, sweep={"b": rows}, keep=True, **options).values

    assert found["w"].value["y"].shape == (3, 2, 2, 3) and found["b"].stderr["n"].shape == (3,)
    move = np.array([[0, 0, 0], [0, 0, 0.3]])
    slopes = (values(w + move, rows)["y"] - values(w - move, rows)["y"]) / 0.6
    close(found["w"].value["y"][..., 1, 2], slopes.mean(1), 1e-4)
    close(found["w"].stderr["y"][..., 1, 2], stats.sem(slopes, 1), 1e-4)
    slopes = (values(w, rows * 1.01)["n"] - values(w, rows * 0.99)["n"]) / (0.02 * rows[:, None])
    close(found["b"].value["n"], slopes.mean(1), 1e-4)


def options_on(state, params):
    price = params["spot"] * jnp.exp(js.normal(state, 0.03, 0.2)[1])
    return {"digital": price > 100, "call": jnp.maximum(price - 100, 0)}


def test_deltas_agree_with_black_and_scholes():
    """With the rate 0.05 and the volatility 0.2, before discounting."""
    d2, call = 0.03 / 0.2, np.exp(0.05) * stats.norm.cdf(0.03 / 0.2 + 0.2)
    delta = summary(options_on, 10**6, params={"spot": 100}, derivatives=["spot"]).derivative[
        "spot"
    ]
    assert_near(
        js.Estimate(delta.value["digital"], delta.stderr["digital"]), stats.norm.pdf(d2) / 20, 0.01
    )
    options = {"params": {"spot": 100.0}, "derivatives": {"spot": "pathwise"}}
    assert_near(
        summary(lambda *x: options_on(*x)["call"], 10**6, **options).derivative["spot"], call, 0.002
    )


def test_a_derivative_passes_through_until():
    """The number of trials up to the first success has the mean 1 / p."""

    def trial(state, x, params):
        state, success = js.bernoulli(state, params["p"])
        return state, (success, x[1] + 1)

    options = {"until": lambda x, p: x[0], "observe": lambda x, p: x[1], "sweep": {"p": [0.2, 0.5]}}
    result = js.simulate(
        S, lambda s, p: (s, (False, 0)), trial, 10**5, steps=999, derivatives=["p"], **options
    )[1]
    assert_near(result.derivative["p"], np.array([-25, -4]), 0.05)


def test_a_derivative_passes_through_a_clock():
    def arrival(state, x, params):
        state, wait = js.exponential(state, rate=params["rate"])
        return state, (x[0] + wait, x[1] + 1)

    options = {"clock": lambda x: x[0], "snapshots": [1, 2, 5], "observe": lambda x, p: x[1]}
    options |= {"params": {"rate": 3.0}, "derivatives": ["rate"], "steps": 999}
    result = js.simulate(S, lambda s, p: (s, (0.0, 0)), arrival, 10**5, **options)[1]
    assert_near(result.derivative["rate"], np.array([1, 2, 5]), 0.02)


@pytest.mark.parametrize("devices", [0, 2])
def test_pathwise_derivatives_of_a_stepped_model(devices, mesh, tmp_path):
    step = lambda s, x, p: js.normal(s, x + p["move"][0] * p["b"], p["move"][1])  # noqa: E731
    options = {
        "params": {"move": [0.5, 2.0]},
        "sweep": {"b": [1.0, 3.0]},
        "steps": 4,
        "snapshots": 2,
    }
    options |= {"derivatives": {"move": "pathwise", "b": 0.5}, "keep": True}
    options |= {"mesh": mesh(devices) if devices else None, "checkpoint": tmp_path / "run.npz"}
    result = js.simulate(S, lambda s, p: (s, 0.0), step, 100, **options)[1]
    drift = np.outer([1, 3], [2, 4])
    noise = (result.mean - drift / 2) / 2
    close(result.derivative["move"].value, np.stack([drift, noise], -1), 1e-4)
    close(result.derivative["b"].value, [[1, 2], [1, 2]], 1e-4)


def test_a_count_that_does_not_depend_on_the_parameter_has_the_pathwise_derivative_zero():
    def fn(state, params):
        state, x = js.gamma(state, params["a"])
        return x, js.poisson(state, 2.0)[1]

    found = summary(fn, 10**4, params={"a": 2}, derivatives={"a": "pathwise"}).derivative["a"]
    assert found.value[0] == pytest.approx(1, abs=4 * found.stderr[0]) and found.value[1] == 0


def product(state, params):
    """The mean is p**2 * q."""
    state, count = js.poisson(state, params["p"])
    return count.astype(float) * js.normal(state, params["p"])[1] * params["q"]


def test_grad_gives_the_same_estimate_and_still_differentiates_the_other_params():
    def run(params):
        return summary(product, 10**5, params=params, derivatives=["p"])

    params = {"p": 3.0, "q": 2.0}
    eager = run(params)
    assert_near(eager.derivative["p"], 12, 0.02)
    slopes = jax.jit(jax.jacrev(lambda x: [(y := run(x)).mean, y.variance, y.stderr]))(params)
    close([slopes[0]["p"], slopes[0]["q"]], [eager.derivative["p"].value, eager.mean / 2], 1e-4)
    up, down = (run(params | {"p": p}) for p in (3.03, 2.97))
    close(slopes[1]["p"], (up.variance - down.variance) / 0.06, 1e-3)
    close(slopes[2]["p"], (up.stderr - down.stderr) / 0.06, 1e-3)


def test_a_derivative_that_is_not_estimated_is_nan_and_not_zero():
    def run(a):
        fn = lambda s, p: js.uniform(s, 0, p["a"] ** 2)[1]  # noqa: E731
        return summary(fn, 20, sweep={"a": a}, derivatives=["a"], quantiles=[0.5], keep=True)

    a = jnp.array([1.0, 2.0])
    result, change = jax.jvp(run, (a,), (jnp.array([1.0, 0.5]),))
    close(change.mean, result.mean * np.array([2, 0.5]), 1e-4)
    close(change.difference.value, change.mean - change.mean[0], 1e-4)
    assert np.isnan(change.quantiles.value).all() and np.isnan(change.values).all()
    assert np.isnan(jax.hessian(lambda a: run(a).mean[1])(a)[1, 1])


def test_the_guards_point_to_derivatives():
    with pytest.warns(RuntimeWarning, match=r"discrete draw \(poisson\).*derivatives=\["):
        jax.eval_shape(jax.grad(lambda p: summary(product, params={"p": p, "q": 1.0}).mean), 3.0)

    def stopped(params):
        options = {"until": lambda x, p: x > p["a"], "observe": lambda x, p: x * p["b"]}
        step = lambda s, x, p: (s, x + 1)  # noqa: E731
        return js.simulate(S, lambda s, p: (s, 0.0), step, 2, steps=9, params=params, **options)[
            1
        ].mean

    assert jax.grad(lambda b: stopped({"a": 2.5, "b": b}))(1.0) == 3
    with pytest.raises(ValueError, match=r"stopping time.*derivatives=\["):
        jax.grad(lambda a: stopped({"a": a, "b": 1.0}))(2.5)


def coin(state, params):
    return js.bernoulli(state, params["p"])[1]


def test_a_step_that_leaves_the_domain_gives_nan_and_a_warning():
    with pytest.warns(RuntimeWarning, match="'p' moved by its step.*smaller step.*bernoulli: p"):
        result = summary(coin, 10**5, sweep={"p": [0.5, 0.999]}, derivatives=["p"])
    assert np.isnan(result.derivative["p"].value).tolist() == [False, True]
    assert not result.failed.any() and result.mean[1] == pytest.approx(0.999, abs=1e-3)
    closer = summary(coin, 10**5, sweep={"p": [0.5, 0.999]}, derivatives={"p": 5e-4})
    assert_near(closer.derivative["p"], 1, 0.15)
    with pytest.warns(RuntimeWarning, match="no replica's result changed with 'p'"):
        summary(coin, 10**5, sweep={"p": [0.5, 0.9]}, derivatives={"p": 1e-7})


def test_a_traced_parameter_at_zero_gives_nan_unless_it_has_a_step():
    def slope(a, derivatives):
        fn = lambda s, p: js.normal(s, p["a"])[1]  # noqa: E731
        return summary(fn, params={"a": a}, derivatives=derivatives).mean

    assert np.isnan(jax.jit(jax.grad(lambda a: slope(a, ["a"])))(0.0))
    assert jax.jit(jax.grad(lambda a: slope(a, {"a": 0.1})))(0.0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("fn", "p", "derivatives", "text"),
    [
        (coin, 0.0, ["p"], r"1% of its value, which is 0.0.*derivatives=\{'p': 0.01\}"),
        (coin, 0.5, {"p": -1.0}, "must be positive"),
        (coin, 0.5, {"p": 1e-12}, "change its value"),
        (coin, 0.5, {"p": [0.1, 0.2]}, "does not broadcast"),
        (coin, 0.5, {"p": "score"}, 'a step or "pathwise"'),
        (coin, 0.5, ["q"], r"names 'q', but params and sweep have \['p'\]"),
        (coin, True, ["p"], "one real number or array"),
        (coin, 0.5, {"p": "pathwise"}, r"reaches a discrete draw \(bernoulli\)"),
        (lambda s, p: js.uniform(s)[1] < p["p"], 0.5, {"p": "pathwise"}, r"is discrete \(bool\)"),
    ],
)
def test_bad_requests_are_refused(fn, p, derivatives, text):
    with pytest.raises((TypeError, ValueError), match=text):
        summary(fn, params={"p": p}, derivatives=derivatives)


def test_a_pathwise_derivative_is_refused_with_until():
    options = {"params": {"a": 1.0}, "derivatives": {"a": "pathwise"}, "until": lambda x, p: x > 1}
    with pytest.raises(ValueError, match=r"pathwise.*stopping time"):
        js.simulate(
            S, lambda s, p: (s, 0.0), lambda s, x, p: (s, x + p["a"]), 2, steps=3, **options
        )


COUNTS = {
    "poisson": (js.poisson, [0.3, 9.9, 47.0, 1e4], lambda a: a),
    "binomial": (
        lambda s, a, **k: js.binomial(s, 1000, a, **k),
        [0.002, 0.3, 0.4999, 0.98],
        lambda a: 1000 * a,
    ),
    "geometric": (js.geometric, [0.01, 0.6], lambda a: 1 / a),
    "bernoulli": (js.bernoulli, [0.1, 0.4999], lambda a: a),
}


@pytest.mark.parametrize("name", with_thorough(COUNTS, "geometric", "bernoulli"))
def test_a_small_change_of_a_parameter_moves_few_counts_and_those_by_little(name):
    """No coupling can move the draws by less, on average, than their mean moves."""
    sampler, values, mean = COUNTS[name]
    draw = jax.jit(lambda a: sampler(S, a, shape=10**5)[1].astype(int))
    for a in values:
        moves, shift = np.asarray(draw(a * 1.001) - draw(a)), abs(mean(a * 1.001) - mean(a))
        assert abs(moves).mean() < 1.05 * shift + 5 * (shift / 10**5) ** 0.5
        assert abs(moves).max() <= max(1, 15 * shift + 1)
