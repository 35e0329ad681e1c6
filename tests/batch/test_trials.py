"""An estimate that would be confidently wrong gets a warning, or an error that covers the truth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(0)


def summary(fn, replicas=4000, **options):
    return js.replicate(S, fn, replicas, **options)[1]


def covers(estimate, truth):
    return np.all(abs(estimate.value - truth) < 2.5 * estimate.stderr)


def warns(text):
    return pytest.warns(RuntimeWarning, match=text)


def prices(replicas=4000, **options):
    def step(state, x, params):
        state, z = js.normal(state)
        return state, x * (1 + params["r"] / 252 + 0.0126 * z)

    return js.simulate(S, lambda s, p: (s, 100.0), step, replicas, steps=252, **options)[1]


def mean_price(r):
    return 100 * (1 + np.asarray(r) / 252) ** 252


def slope(r):
    return 100 * (1 + np.asarray(r) / 252) ** 251


def test_a_step_that_rounding_swallows_is_reported_and_covered():
    for r, wrong in ((0.01, 91), (0.001, 151)):
        with warns("derivative of the result in 'r' is biased.*rounding.*larger step") as seen:
            found = prices(params={"r": r}, derivatives=["r"]).derivative["r"]
        assert found.value == pytest.approx(wrong, abs=1.5) and covers(found, slope(r))
        assert len(seen) == 1 and seen[0].filename == __file__
        found = prices(params={"r": r}, derivatives={"r": 0.05}).derivative["r"]
        assert covers(found, slope(r)) and found.stderr < 0.5


def test_the_ways_out_of_rounding_are_quiet():
    found = prices(params={"r": 0.001}, derivatives={"r": "pathwise"}).derivative["r"]
    assert covers(found, slope(0.001)) and found.stderr < 0.5
    with jax.enable_x64():
        found = prices(params={"r": 0.001}, derivatives=["r"]).derivative["r"]
    assert covers(found, slope(0.001)) and found.stderr < 0.5


def test_under_jit_the_error_is_widened_and_checkify_hears_of_it():
    run = checkify.checkify(lambda r: prices(params={"r": r}, derivatives=["r"]).derivative["r"])
    run = jax.jit(run)
    error, found = run(0.001)
    assert "rounding" in error.get() and covers(found, slope(0.001))
    error, found = run(2.0)
    assert error.get() is None and covers(found, slope(2.0)) and found.stderr < 3


@pytest.mark.parametrize("options", [{}, thorough({"method": "antithetic", "common": False})])
def test_every_row_of_a_sweep_covers_its_slope(options):
    rates = np.geomspace(2e-4, 3, 60)
    with warns(r"in row \d+, .*(rounding|no replica)"):
        found = prices(sweep={"r": rates}, derivatives=["r"], **options).derivative["r"]
    assert (abs(found.value - slope(rates)) < 3.5 * found.stderr).all()


def test_a_difference_that_rounding_swallows_is_reported_and_covered():
    with warns("in row 1, the difference of the result .* rounding.*further apart"):
        found = prices(sweep={"r": (rows := [0.001, 0.00101, 0.1])}).difference
    truth = mean_price(rows) - mean_price(rows[0])
    assert covers(js.Estimate(found.value[1:], found.stderr[1:]), truth[1:])
    assert found.stderr[2] < 0.05
    prices(sweep={"r": [0.01, 0.02, 0.1]})


def test_a_small_smooth_effect_is_not_taken_for_rounding():
    def fn(state, params):
        return js.normal(state, 1000)[1] + jnp.exp(params["a"])

    assert summary(fn, sweep={"a": [0.5, 3.1]}).difference.stderr[1] < 0.01


def test_a_mean_that_bends_within_the_step_is_reported_and_covered():
    def fn(state, params):
        return js.uniform(state, 0.9, 1.1)[1] * jnp.exp(params["w"][0] + 60 * (params["w"][1] - 1))

    with warns("bends within the step.*smaller step"):
        found = summary(fn, params={"w": np.ones(2)}, derivatives=["w"]).derivative["w"]
    assert covers(found, np.e * np.array([1, 60])) and found.stderr[0] < 0.01
    found = summary(fn, params={"w": np.ones(2)}, derivatives={"w": 1e-3}).derivative["w"]
    assert covers(found, np.e * np.array([1, 60])) and found.stderr[1] < 0.3


def test_a_whole_number_needs_an_integer_step():
    def run(derivatives, n=5):
        def step(state, x, params):
            state, wait = js.exponential(state)
            return state, (x[0] + wait, x[1] + 1)

        options = {"until": lambda x, p: x[1].astype(float) >= p["n"].astype(float), "steps": 99}
        options |= {"observe": lambda x, p: x[0], "params": {"n": n}, "derivatives": derivatives}
        return js.simulate(S, lambda s, p: (s, (0.0, 0)), step, 4000, **options)[1].derivative["n"]

    with warns(r"mean jumps within the step.*derivatives=\{'n': 1\}"):
        assert covers(run(["n"]), 1)
    for found in (run({"n": 1.0}), run({"n": 1}, 5.0)):
        assert covers(found, 1) and found.stderr < 0.02


def test_noise_is_not_taken_for_a_flaw():
    def fn(state, params):
        state, count = js.poisson(state, params["a"])
        z = js.normal(state, params["a"], 3)[1]
        return count, z > 4, jnp.maximum(z - 5, 0), jnp.floor(z)

    for replicas in (40, 4000):
        options = {"sweep": {"a": np.linspace(3, 6, 200)}, "common": False, "chunk": 2**15}
        found = summary(fn, replicas, derivatives={"a": 0.3}, **options).derivative["a"]
    assert np.all(found.stderr[0] < 0.025)


def knock_out(params, **options):
    def step(state, x, params):
        state, z = js.normal(state)
        spot = x[0] * jnp.exp(0.03 / 50 + 0.2 * z / 50**0.5)
        return state, (spot, x[1] & (spot > params["barrier"]))

    def observe(x, params):
        return jnp.where(x[1], jnp.maximum(x[0] - 100, 0), 0)

    options |= {"steps": 50, "observe": observe, "params": params}
    return js.simulate(S, lambda s, p: (s, (p["spot"], True)), step, 10**4, **options)[1]


def test_a_pathwise_derivative_that_misses_jumps_is_reported():
    barrier = functools.partial(knock_out, {"spot": 100.0, "barrier": 90.0})
    with warns(r"jumps in some replicas as 'spot' moves.*derivatives=\['spot'\]"):
        found = barrier(derivatives={"spot": "pathwise"}).derivative["spot"]
    right = barrier(derivatives=["spot"]).derivative["spot"]
    assert right.value - found.value > 0.2 and covers(found, right.value)
    call = knock_out({"spot": 100.0, "barrier": 0.0}, derivatives={"spot": "pathwise"})
    assert covers(call.derivative["spot"], np.exp(0.05) * stats.norm.cdf(0.35))
    assert call.derivative["spot"].stderr < 0.01


def test_steep_slopes_waves_and_a_stop_gradient_are_not_taken_for_jumps():
    def fn(state, params):
        z = js.normal(state, params["a"])[1]
        return jax.nn.sigmoid((z - 9) / 0.01), jnp.sin(9 * z), abs(z - 9), jnp.cos(5 * params["a"])

    summary(fn, 10**5, sweep={"a": [8.0, 9.0, 9.5]}, derivatives={"a": "pathwise"})

    def held(state, params):
        return params["a"] + js.poisson(state, lax.stop_gradient(params["a"]))[1].astype(float)

    found = summary(held, params={"a": 9.0}, derivatives={"a": "pathwise"}).derivative["a"]
    assert (found.value, found.stderr) == (1, 0)


@pytest.mark.parametrize(
    ("fn", "step", "text"),
    [
        (lambda z: jnp.sqrt(jnp.maximum(z, 0)), "pathwise", r"pathwise.* NaN.*derivatives=\['a'\]"),
        (lambda z: jnp.log(z + 5), 9.0, "moved by its step, some result is invalid"),
    ],
)
def test_a_derivative_that_is_nan_says_why(fn, step, text):
    with warns(text):
        found = summary(
            lambda s, p: fn(js.normal(s, p["a"])[1]), params={"a": 1.0}, derivatives={"a": step}
        )
    assert np.isnan(found.derivative["a"].value) and np.isfinite(found.mean)


def beside_a_threshold(state, params):
    state, z = js.normal(state, params["a"])
    return {"z": z, "over": z > 1, "other": js.uniform(state)[1]}


def test_a_leaf_that_never_moved_is_reported_although_another_did():
    with warns(r"in no replica did the result\['over'\] change with 'a'"):
        found = summary(beside_a_threshold, params={"a": 0.0}, derivatives={"a": 1e-5})
    value, stderr = vars(found.derivative["a"]).values()
    assert value["over"] == 0 and stderr["over"] > stats.norm.pdf(1)
    assert (value["other"], stderr["other"]) == (0, 0)


def test_a_difference_that_never_moved_is_reported():
    with warns(r"in row 1, in no replica did the result\['over'\] differ from row 0"):
        found = summary(beside_a_threshold, sweep={"a": [0, 1e-5, 0]}).difference
    assert found.stderr["over"].tolist() == [0, 1.5 / 4000, 0] and not found.stderr["other"].any()
    found = summary(beside_a_threshold, sweep={"a": [0, 1e-5, 1]}).difference
    assert found.stderr["over"][1] == 1.5 / 4000


def test_a_result_that_never_varied_is_reported():
    with warns("has shown only one value in 100,000 replicas, so its error is not known"):
        found = summary(lambda s: js.normal(s)[1] > 5, 10**5)
    assert found.mean == 0 and found.stderr == pytest.approx(1.5e-5)
    assert jax.jit(lambda: summary(lambda s: js.normal(s)[1] > 5, 10**5).stderr)() == 1.5e-5


def test_rare_events_get_an_error_and_constants_do_not():
    def fn(state):
        state, z = js.normal(state, shape=20)
        state, count = js.binomial(state, 50, 0.3)
        rare = {
            "loss": 1e6 * jnp.maximum(z[0] - 5, 0),
            "count": js.poisson(state, 1e-7)[1],
            "sum": jnp.where(z.sum() < -25, 0, 100),
            "levels": (z[0] > jnp.array([0, 5.0])).astype(float),
        }
        return rare, (count + (50 - count), 3.0, 0 * z[0], jnp.minimum(js.uniform(state)[1], -1))

    found = summary(fn)
    (rare, constant), error = found.stderr, 1.5 / 4000
    assert 1e5 * error < rare["loss"] < 3e6 * error and error <= rare["count"] <= 2 * error
    assert rare["sum"] == 100 * error and rare["levels"][1] == error
    assert not any(constant)


def test_in_a_stepped_model_too():
    def step(state, x, params):
        state, z = js.normal(state, 0, params["scale"])
        return state, {"x": x["x"] + z, "ruined": jnp.maximum(x["ruined"], (x["x"] > 30) * 7)}

    start = lambda s, p: (s, {"x": 0.0, "ruined": 0})  # noqa: E731
    options = {"steps": 25, "sweep": {"scale": [1.0, 0.0]}, "snapshots": [0, 25], "common": False}
    with jax.numpy_dtype_promotion("standard"):
        found = js.simulate(S, start, step, 1000, **options)[1].stderr
    assert found["ruined"].tolist() == [[0, 0.0105], [0, 0]]
    assert not found["x"][:, 0].any() and not found["x"][1].any()


def test_a_loop_of_the_users_is_never_given_extreme_draws():
    def until_home(state):
        def move(at):
            state, down = js.bernoulli(at[0], 0.7)
            return state, at[1] + jnp.where(down, -1, 1)

        return lax.while_loop(lambda at: at[1] > 0, move, (state, 1))[1]

    assert summary(lambda state: 1 + until_home(state)).stderr == 0
    with warns("has shown only one value"):
        summary(until_home)


def test_draws_from_an_outer_state_are_reported():
    def trace(function, *given, **options):
        jax.eval_shape(lambda: function(S, *given, 9, **options))

    with warns("fn draws from a state or key that is not its argument"):
        trace(js.replicate, lambda s: (js.normal(s)[1], js.normal(S)[1]))
    for module in (jax.random, js.random):
        with warns("fn draws from a state or key that is not its argument"):
            trace(js.replicate, lambda s, module=module: module.gamma(jax.random.key(0), 2.0))
        trace(
            js.replicate, lambda s, module=module: module.gamma(jax.random.key(js.raw(s)[1]), 2.0)
        )
    with warns("step draws from a state or key that is not its argument"):
        trace(js.simulate, js.normal, lambda s, x: (s, js.normal(S, x)[1]), steps=2)
    with warns("start draws from a state or key that is not its argument"):
        trace(js.simulate, lambda s: (s, js.normal(S)[1]), lambda s, x: (s, x), steps=2)
    # A fixed random environment is no mistake.
    trace(js.replicate, lambda s: js.normal(s, js.normal(S)[1])[1])
    trace(js.simulate, lambda s: (s, js.normal(S)[1]), js.normal, steps=2)


def test_many_rows_of_few_replicas_must_choose_whether_to_share_their_noise():
    def trace(replicas, rows, fn=lambda s, p: js.normal(s, p["a"])[1], **options):
        jax.eval_shape(lambda: summary(fn, replicas, sweep={"a": np.ones(rows)}, **options))

    with warns("all 5,000 rows share .* same 1 replica.*common=False"):
        trace(1, 5000)
    trace(1, 5000, common=True), trace(1, 5000, common=False), trace(1, 50), trace(100, 5000)
    trace(1, 5000, lambda s, p: p["a"])
