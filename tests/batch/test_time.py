"""`inputs` and `clock`. Their combinations with other options are in test_combinations.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from jaxsim._execution import plan
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(0)


def at_zero(state):
    return state, 0.0


def add(state, x, term):
    return state, x + term


def decay(state, x):
    """Once no one is left, the wait is infinite and the choice has no weight."""
    rates = jnp.array([0.25, 0.75]) * x[1].astype(float)
    state, wait = js.exponential(state, rate=rates.sum())
    state, kind = js.categorical(state, rates)
    return state, (x[0] + wait, x[1] - 1 + 0 * kind)


def test_a_population_that_dies_out_holds_its_value_and_no_draw_fails(dtype):
    times = np.array([0, 0.1, 0.1001, 1, 3, 50])
    options = {"steps": 99, "clock": lambda x: x[0], "snapshots": times, "keep": True}
    result = js.simulate(S, lambda s: (s, (0, 4)), decay, 20_000, **options)[1]
    assert (result.failed, result.unfinished) == (0, 0)
    np.testing.assert_array_equal(result.times, times)
    assert (result.values[0] <= times).all() and not result.values[1][:, -1].any()

    def fit(time):
        counts = np.bincount(result.values[1][:, 3], minlength=5)
        return stats.chisquare(counts, 20_000 * stats.binom.pmf(range(5), 4, np.exp(-time))).pvalue

    assert fit(1) > 1e-5 > fit(1.03)


def test_a_clock_of_integers_sees_the_last_step_at_or_before_each_time():
    options = {"inputs": [2, 0, 3, 0, 0, 9, 1], "snapshots": [0, 1.9, 2, 4.5, 5, 6]}
    step = lambda s, x, gap: (s, (x[0] + gap, x[1] + 1))  # noqa: E731
    result = js.simulate(S, lambda s: (s, (0, 0)), step, 1, clock=lambda x: x[0], **options)[1]
    assert result.mean[1].tolist() == [0, 0, 2, 2, 5, 5] and result.unfinished == 0


@pytest.mark.parametrize(
    "way", [plan.CPU._replace(slots=2, chunk_elements=2**9), thorough(plan.ACCELERATOR)]
)
def test_snapshots_are_right_whether_steps_pass_none_or_hundreds(way):
    def step(state, x):
        state, power = js.integers(state, -30, 9)
        return state, (x[0] + jnp.where(power < 0, power % 2, 1 << abs(power)), x[1] + 1)

    times = np.unique(np.random.default_rng(0).integers(0, 3000, 1500))
    options = {"steps": 999, "clock": lambda x: x[0], "snapshots": times, "keep": True}
    with plan.using(way):
        found = js.simulate(S, lambda s: (s, (0, 0)), step, 11, **options)[1].values[1]
    for replica, steps in enumerate(found):
        powers = np.asarray(js.integers(js.stream(S, replica), -30, 9, shape=999)[1])
        clock = np.cumsum(np.where(powers < 0, powers % 2, 1 << abs(powers)))
        np.testing.assert_array_equal(steps, np.searchsorted(clock, times, "right"))


@pytest.mark.parametrize("terms", [[1, np.nan], [1, -0.5], thorough([-1, 1])])
def test_a_clock_that_is_nan_or_runs_backwards_is_reported(terms):
    def run(terms):
        options = {"clock": lambda x: x[0], "snapshots": [0.5, 9], "keep": True, "steps": 2**40}
        step = lambda s, x: (s, (x[0] + terms[x[1] % 2], x[1] + 1))  # noqa: E731
        observe = lambda x: (x[0], x[1] > 0)  # noqa: E731
        return js.simulate(S, lambda s: (s, (0.0, 0)), step, 3, observe=observe, **options)[1]

    with pytest.warns(RuntimeWarning, match="clock was NaN, ran backwards.* in 3 of 3 replicas"):
        result = run(jnp.array(terms, float))
    assert np.isnan(result.mean).all() and np.isnan(result.values[0][:, 1]).all()
    if terms[0] < 0:
        error, result = jax.jit(checkify.checkify(run))(jnp.array(terms, float))
        assert "clock" in error.get() and np.isnan(result.mean).all()


def test_a_clock_that_starts_late_or_stands_still_is_reported():
    options = {"clock": lambda x: x, "inputs": np.zeros(9)}
    with pytest.warns(RuntimeWarning, match="started after the first snapshot"):
        assert np.isnan(js.simulate(S, at_zero, add, 2, snapshots=[-1, 1], **options)[1].mean).all()
    with pytest.warns(RuntimeWarning, match="2 of 2 replicas were unfinished after 9 steps"):
        js.simulate(S, at_zero, add, 2, snapshots=[0, 1], **options)


def test_steps_default_to_the_inputs_and_may_be_fewer():
    def total(**options):
        return js.simulate(S, at_zero, add, 1, inputs=[1.0, 2.0, 4.0], **options)[1].mean

    assert [total(), total(steps=2), total(steps=0)] == [7, 3, 0]


def test_a_clock_has_no_automatic_derivative():
    def mean(scale):
        options = {"clock": lambda x: x, "snapshots": [1.0], "inputs": scale * jnp.ones(9)}
        return js.simulate(S, at_zero, add, 2, **options)[1].mean[0]

    with pytest.raises(ValueError, match=r"stopping time.*derivatives=\["):
        jax.grad(mean)(0.3)


WITH_CLOCK = {"inputs": [1.0], "clock": lambda x: x}


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"inputs": {"a": [1.0]}, "steps": 2}, ValueError, r"inputs\['a'\] is too short.* 1 .* 2 "),
        ({"inputs": ([1.0], [1.0, 2.0])}, ValueError, r"same length.*inputs\[1\] has 2"),
        ({"inputs": 1.0}, ValueError, "first axis"),
        ({"inputs": {}}, ValueError, "at least one array"),
        ({}, TypeError, "needs steps"),
        ({"steps": 1}, TypeError, r"step\(state, x\) in this run, but it takes \(state, x, term\)"),
        ({"inputs": [1.0], "params": 1}, TypeError, r"start\(state, params\)"),
        ({"inputs": [1.0], "until": lambda x, p: x > 0}, TypeError, r"until\(x\)"),
        (WITH_CLOCK, ValueError, "snapshots must be a list of times on the clock"),
        (WITH_CLOCK | {"snapshots": 3}, ValueError, "must be a list of times"),
        (WITH_CLOCK | {"snapshots": [2, 1]}, ValueError, "sorted times that rise, got 1"),
        (WITH_CLOCK | {"snapshots": [1, np.nan]}, ValueError, "must be finite"),
        (WITH_CLOCK | {"snapshots": [1e39]}, ValueError, "fit the clock's float32"),
        (WITH_CLOCK | {"snapshots": [1], "clock": lambda x: x > 0}, TypeError, "one real number"),
        (WITH_CLOCK | {"snapshots": [1], "clock": lambda x, p: x}, TypeError, r"clock\(x\)"),
    ],
)
def test_bad_arguments_are_refused(options, error, text):
    with pytest.raises(error, match=text):
        js.simulate(S, at_zero, add, 2, **options)


def arrivals(first, rate, times, replicas=50):
    def step(state, x, params):
        state, wait = js.exponential(state, rate=params)
        # Every other event takes no time, which is no sign of rounding.
        return state, (x[0] + jnp.where(x[1] % 2, 0, wait), x[1] + 1)

    options = {"clock": lambda x: x[0], "snapshots": times, "params": rate, "steps": 10**6}
    options["observe"] = lambda x, params: x[1] // 2
    return js.simulate(S, lambda s, p: (s, (jnp.asarray(first), 0)), step, replicas, **options)[1]


@pytest.mark.parametrize("way", [plan.CPU, thorough(plan.ACCELERATOR)], ids=["cpu", "accelerator"])
def test_a_clock_that_loses_waits_is_reported(way):
    coarse = pytest.warns(RuntimeWarning, match="in 50 of 50 replicas, the clock's dtype is too")
    with plan.using(way):
        with coarse:
            assert arrivals(np.float32([1.7e9])[0], 1 / 60, [1.7e9 + 3600]).mean > 65
        with coarse:
            assert arrivals(np.float32(199_900), 100.0, [2e5]).mean > 10_300
        assert arrivals(np.float32(0), 100.0, [100]).mean == pytest.approx(10_000, abs=60)


def test_x64_keeps_the_waits_of_a_late_clock(x64):
    assert arrivals(1.7e9, 1 / 60, [1.7e9 + 3600]).mean == pytest.approx(60, abs=4)


def ticks(times, tick=lambda state, x, params: (state, x[0] + params["dt"]), **options):
    def step(state, x, params):
        state, time = tick(state, x, params)
        return state, (time, x[1] + 1)

    options |= {"clock": lambda x: x[0], "snapshots": times, "steps": 10**6, "keep": True}
    return js.simulate(S, lambda s, p: (s, (p.get("first", 0.0), 0)), step, 3, **options)[1].values


def test_a_snapshot_at_a_tick_sees_that_tick(dtype):
    for dt, per_unit in ((0.1, 10), (0.01, 100), (1 / 252, 252), (0.25, 4), (1 / 3, 3)):
        found = ticks([0, 1, 2, 3, 7 + 0.6 * dt], params={"dt": dt})[1]
        assert found.tolist() == [[per_unit * time for time in (0, 1, 2, 3, 7)]] * 3


def test_ticks_may_be_swept_traced_or_random(mesh):
    found = jax.jit(lambda dt: ticks([1, 2], sweep={"dt": dt}, mesh=mesh(2)))(
        jnp.array([0.1, 0.05])
    )
    assert found[1][:, 0].tolist() == [[10, 20], [20, 40]]

    def one_or_none(state, x, params):
        state, moves = js.bernoulli(state, 0.7)
        return state, x[0] + jnp.where(moves, 0.1, 0)

    np.testing.assert_allclose(ticks([1, 2], one_or_none, params={})[0], [[1, 2]] * 3, 1e-6)


def test_ticks_are_found_in_one_element_of_an_array():
    def step(state, x):
        state, z = js.normal(state)
        return state, x + jnp.array([0.1, 1, z])

    options = {"clock": lambda x: x[0], "snapshots": [1, 2, 3], "steps": 99}
    result = js.simulate(S, lambda s: (s, jnp.zeros(3)), step, 3, **options)[1]
    assert result.mean[:, 1].tolist() == [10, 20, 30]


def test_ticks_that_drift_too_far_are_reported():
    with pytest.warns(RuntimeWarning, match="adds up so many ticks.*integer"):
        ticks([1000], params={"dt": 0.01})
    with pytest.warns(RuntimeWarning, match="adds up so many ticks"):
        ticks([2021], params={"dt": 1 / 365, "first": 2020.0})
    assert ticks([2021], params={"dt": 0.25, "first": 2020.0})[1][0] == 4
    assert ticks([1e5], params={"dt": 1.0})[1][0] == 100_000
    counted = lambda state, x, params: (state, (x[1] + 1) * params["dt"])  # noqa: E731
    assert ticks([0.3, 1000], counted, params={"dt": 0.01})[1][0].tolist() == [30, 100_000]


def test_an_input_that_sets_the_rate_of_the_clock_is_reported():
    def trace(draw):
        def step(state, x, rate):
            state, wait = draw(state, rate, x[1])
            return state, (x[0] + wait, rate)

        options = {"clock": lambda x: x[0], "snapshots": [1], "inputs": np.ones(9)}
        jax.eval_shape(lambda: js.simulate(S, lambda s: (s, (0.0, 1.0)), step, 2, **options))

    def after(draw, then):
        return lambda state, rate, old: ((y := draw(state))[0], then(y[1], rate))

    for draw in (
        lambda state, rate, old: js.exponential(state, rate=2 * rate),
        jax.jit(lambda state, rate, old: js.gamma(state, old)),
        after(js.exponential, jnp.divide),
    ):
        with pytest.warns(RuntimeWarning, match="input sets the rate of a draw.*by the clock"):
            trace(draw)
    trace(after(js.exponential, jnp.add))
    trace(lambda state, rate, old: js.exponential(js.poisson(state, rate)[0]))
