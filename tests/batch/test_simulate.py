import contextlib
import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from jaxsim._execution import plan
from tests.batch.models import (
    at_times,
    birth_or_death,
    every_step,
    extinct,
    founders,
    origin,
    wander,
)
from tests.laws.cases import GENERATORS, kinds
from tests.marks import thorough
from tests.oracles import LEVEL, compilations, fit, host_calls, same

pytestmark = pytest.mark.usefixtures("quick_compiler")

STEPS, COUNT, TIMES = 40, 333, [0, 1, 2, 7, 30]
# Few slots, and slices of a few steps.
NARROW = plan.CPU._replace(slots=4, chunk_elements=256, round_operations=2**12)


@functools.cache
def paths(stops):
    loop = every_step(founders, birth_or_death, STEPS, extinct if stops else None)
    return js.replicate(js.seed(0), loop, COUNT, keep=True)[1].values


def unfinished(expected):
    return pytest.warns(RuntimeWarning, match=f"^{expected} of .* unfinished after 40 steps")


def run(state, **options):
    return js.simulate(state, founders, birth_or_death, COUNT, steps=STEPS, keep=True, **options)[1]


def test_the_first_replicas_are_those_of_a_python_loop():
    for replica in range(6):
        state, x = founders(js.stream(js.seed(0), replica))
        for _ in range(STEPS):
            if extinct(x):
                break
            state, x = birth_or_death(state, x)
        for name, path in paths(True).items():
            same(path[replica, -1], np.asarray(x[name], path.dtype))


@pytest.mark.parametrize("stops", [False, True])
@pytest.mark.parametrize(
    ("devices", "chunk", "how", "times"),
    [
        (0, None, "usual", None),
        (2, None, "narrow", TIMES),
        (2, 100, "jit", TIMES),
        thorough(0, 1, "narrow", None),
    ],
)
def test_each_replica_is_the_plain_loop(stops, devices, chunk, how, times, mesh):
    options = {"chunk": chunk, "mesh": mesh(devices) if devices else None, "snapshots": times}
    call = functools.partial(run, until=extinct if stops else None, **options)
    left = (paths(stops)["size"][:, -1] > 0).sum() if stops else 0
    with (
        plan.using(NARROW if how == "narrow" else plan.CPU),
        unfinished(left) if stops and how != "jit" else contextlib.nullcontext(),
    ):
        result = (jax.jit(call) if how == "jit" else call)(js.seed(0))
    expected = at_times(paths(stops), -1 if times is None else times)
    jax.tree.map(same, result.values, expected)
    assert (result.count, result.unfinished) == (COUNT, left)
    np.testing.assert_array_equal(result.times, times)
    same(result.mean["events"], expected["events"].mean(0))
    same(result.stderr["time"], stats.sem(expected["time"].astype(float)))


def test_slices_on_an_explicit_mesh():
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    with jax.set_mesh(mesh), plan.using(NARROW), pytest.warns(RuntimeWarning, match="unfinished"):
        result = run(js.seed(0), until=extinct, mesh=mesh)
    jax.tree.map(same, result.values, at_times(paths(True), -1))


@pytest.mark.parametrize("kind", kinds("minstd", "pcg64"))
def test_other_generators_and_the_returned_state(kind):
    def far(x):
        return abs(x[0]) == 3

    state = GENERATORS[kind]()
    after, result = js.simulate(state, origin, wander, 50, steps=200, until=far, keep=True)
    expected_after, expected = js.replicate(
        state, every_step(origin, wander, 200, far), 50, keep=True
    )
    jax.tree.map(same, result.values, at_times(expected.values, -1))
    assert repr(after) == repr(expected_after)


@pytest.mark.usefixtures("optimised")
def test_ruin_follows_theory_with_no_practical_limit_on_steps():
    def bet(state, x):
        state, won = js.bernoulli(state, 0.49)
        return state, (x[0] + jnp.where(won, 1, -1), x[1] + 1)

    result = js.simulate(
        js.seed(0), lambda s: (s, (10, 0)), bet, 40_000, steps=10**12,
        until=lambda x: x[0] % 20 == 0, histogram=([0, 10, 20], None),
    )[1]  # fmt: skip

    def wins(p):
        return (1 - ((1 - p) / p) ** 10) / (1 - ((1 - p) / p) ** 20)

    tests = (stats.binomtest(int(result.histogram[0][1]), 40_000, wins(p)) for p in (0.49, 0.492))
    assert [test.pvalue > LEVEL for test in tests] == [True, False]
    assert abs(result.mean[1] - (10 - 20 * wins(0.49)) / 0.02) < 4 * result.stderr[1]


def test_a_run_crosses_the_ends_of_short_legs(monkeypatch):
    monkeypatch.setattr("jaxsim.batch.arguments.snapshots._LONGEST", 6)
    with plan.using(NARROW), unfinished((paths(True)["size"][:, -1] > 0).sum()):
        result = run(js.seed(0), until=extinct, snapshots=4)
    jax.tree.map(same, result.values, at_times(paths(True), [10, 20, 30, 40]))


@pytest.mark.parametrize(("steps", "left"), [(0, 5), (2, 5), (3, 0)])
def test_a_replica_that_ends_on_its_last_step_is_finished(steps, left):
    def call():
        return js.simulate(
            js.seed(0), lambda s: (s, 0), lambda s, x: (s, x + 1), 5, steps=steps,
            until=lambda x: x == 3,
        )[1]  # fmt: skip

    result = jax.jit(call)()
    assert (result.mean, result.unfinished) == (steps, left)


@pytest.mark.parametrize("snapshots", [None, 200])
def test_step_never_sees_an_x_that_is_over(snapshots):
    def start(state):
        return js.integers(state, 0, 3)

    def step(state, size):
        state, birth = js.bernoulli(state, 0.3 / size)
        return state, size + jnp.where(birth, 1, -1)

    def mean(state):
        options = {"steps": 200, "until": lambda size: size == 0, "snapshots": snapshots}
        return js.simulate(state, start, step, 300, **options)[1].unfinished

    with jax.numpy_dtype_promotion("standard"):
        error, left = jax.jit(checkify.checkify(mean))(js.seed(0))
    assert error.get() is None and left == 0


def test_x_may_hold_keys_states_and_python_numbers():
    def start(state):
        state, (own,) = js.spawn(state, 1)
        return state, {"own": own, "key": jax.random.key(3), "time": 0, "sum": 0, "none": None}

    def step(state, x):
        own, z = js.normal(x["own"])
        total = x["sum"] + z * x["time"]  # strict promotion allows this of a Python integer only
        key = jax.random.split(x["key"])[0]
        return state, x | {"own": own, "key": key, "time": x["time"] + 1, "sum": total}

    def observe(x):
        return x["sum"], jax.random.key_data(x["key"])

    options = {"steps": 9, "until": lambda x: x["time"] == 3, "observe": observe, "keep": True}
    values = js.simulate(js.seed(0), start, step, 4, **options)[1].values
    at = start(js.stream(js.seed(0), 2))
    jax.tree.map(same, (values[0][2], values[1][2]), observe(step(*step(*step(*at)))[1]))


@pytest.mark.parametrize("until", [None, extinct])
def test_a_sweep_shares_its_random_numbers(until):
    def sweep(chance):
        step = functools.partial(birth_or_death, chance=chance)
        options = {"steps": STEPS, "until": until, "snapshots": TIMES, "keep": True}
        return js.simulate(js.seed(0), founders, step, COUNT, **options)[1]

    result = jax.jit(jax.vmap(sweep))(jnp.array([0.1, 0.45, 0.7]))
    middle = jax.tree.map(lambda x: x[1], result.values)
    jax.tree.map(same, middle, at_times(paths(until is not None), TIMES))
    assert (np.diff(result.values["size"], axis=0) >= 0).all()
    assert until is None or (np.diff(result.unfinished) > 0).all()


def diffusion(scale, power=2, **options):
    def step(state, x):
        state, move = js.normal(state, 0, scale)
        return state, x + move

    return js.simulate(
        js.seed(0), lambda s: (s, 0.0), step, 2000, steps=9, observe=lambda x: abs(x) ** power,
        chunk=500, **options,
    )[1].mean  # fmt: skip


@pytest.mark.parametrize("snapshots", [thorough(None), [0, 2, 9]])
def test_gradients_pass_through_a_fixed_number_of_steps(snapshots):
    value, slope = jax.value_and_grad(lambda x: diffusion(x, snapshots=snapshots).sum())(3.0)
    assert slope == pytest.approx(2 * float(value) / 3, rel=1e-5)


def test_a_stopping_time_has_no_derivative_but_what_is_observed_has():
    stopped = functools.partial(diffusion, until=lambda x: x > 1)
    for derivative in (jax.grad(stopped), jax.jacfwd(stopped), jax.grad(jax.jit(stopped))):
        with pytest.raises(ValueError, match="with until has no derivative"):
            derivative(3.0)
    by_power = jax.jit(functools.partial(stopped, 1.0))
    difference = (by_power(2.01) - by_power(1.99)) / 0.02
    assert jax.grad(by_power)(2.0) == pytest.approx(float(difference), rel=2e-3)


@pytest.mark.parametrize("until", [None, extinct])
@pytest.mark.usually("extinct")
def test_memory_grows_with_neither_steps_nor_replicas(until):
    def call(state, steps, replicas):
        options = {"steps": steps, "until": until, "snapshots": 3, "chunk": 512}
        return js.simulate(state, founders, birth_or_death, replicas, **options)

    def memory(*sizes):
        program = jax.jit(call, static_argnums=(1, 2)).lower(js.seed(0), *sizes)
        return program.compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9, 10**9) < 1.1 * memory(10, 2000)
    assert not host_calls(lambda state: call(state, 10, 2000), js.seed(0))


def test_a_new_seed_does_not_compile_but_a_changed_function_does():
    settings = {"end": 2}

    def until(x):
        return abs(x[0]) == settings["end"]

    def ends(seed):
        result = js.simulate(js.seed(seed), origin, wander, 99, steps=10**6, until=until, keep=True)
        return set(abs(result[1].values[0]))

    assert ends(0) == {2}
    with compilations() as compiled:
        assert ends(1) == {2}
    settings["end"] = 4
    assert ends(1) == {4} and not compiled


def test_steps_may_draw_from_streams_of_a_state_that_stands_still():
    def step(state, x):
        return state, (x[0] + js.normal(js.stream(state, x[1]))[1], x[1] + 1)

    values = js.simulate(js.seed(0), origin, step, 5000, steps=4, keep=True)[1].values[0]
    assert fit(values, stats.norm(0, 2)) > LEVEL > fit(values, stats.norm(0, 2.3))


def stale(state, x):
    return state, (x[0] + js.rademacher(state)[1], x[1])


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"step": lambda s, x: x}, TypeError, r"step must return \(state, x\).*did not"),
        ({"step": lambda s, x: s}, TypeError, "the state alone"),
        ({"step": lambda s, x: (x, s)}, TypeError, "other way round"),
        ({"step": lambda s, x: (s, *x)}, TypeError, "3 values"),
        ({"step": lambda s, x: None}, TypeError, "returned nothing"),
        ({"start": lambda s: (0, 0)}, TypeError, "start must return"),
        ({"step": stale}, ValueError, "step draws, but returns the state that it was given"),
        ({"start": lambda s: stale(s, (0, 0))}, ValueError, "start draws, but"),
        ({"step": lambda s, x: (s, list(x))}, TypeError, r"structure of x: start gives \(\*, \*\)"),
        ({"step": lambda s, x: (s, (x[0], jnp.ones(2)))}, TypeError, r"x\[1\].*float32\[2\]"),
        ({"start": lambda s: (s, np.zeros(2, int)), "step": lambda s, x: (s, x.astype(float))},
         TypeError, r"given int32\[2\] and returned float32\[2\]"),
        ({"step": lambda s, x: (s, ("a", 1))}, TypeError, "number or an array"),
        ({"step": lambda s, x: (js.split(s), x)}, TypeError, "single state"),
        ({"step": lambda s, x: (js.stream(s, 0), x), "state": "pcg64"}, TypeError, "use spawn"),
        ({"step": lambda s, x: (s, x if x[0] else (0, 0))}, TypeError, "cannot trace step"),
        ({"step": 3}, TypeError, "step must be a function"),
        ({"until": lambda x: x[0] > 1 or x[1] > 2}, TypeError, "cannot trace until"),
        ({"until": lambda x: x[0]}, TypeError, "one boolean.*comparison"),
        ({"until": lambda x: jnp.stack(x) > 1}, TypeError, r"any\(\)"),
        ({"until": lambda x: None}, TypeError, "one boolean"),
        ({"observe": lambda x: None}, TypeError, "observe must return"),
        ({"observe": lambda x: int(x[0])}, TypeError, "cannot trace observe"),
        ({"steps": -1}, ValueError, "steps"),
        ({"steps": 2**50}, ValueError, "steps"),
        ({"snapshots": [3, 11]}, ValueError, "snapshots"),
        ({"snapshots": [3, 2]}, ValueError, "rise"),
        ({"method": "latin"}, ValueError, "method"),
        ({"state": "mt19937"}, ValueError, "no independent streams"),
    ],
)  # fmt: skip
def test_bad_input(options, error, text):
    state = GENERATORS[options.get("state", "threefry")]()
    call = {"start": origin, "step": wander, "replicas": 4, "steps": 10} | options
    with pytest.raises(error, match=text):
        js.simulate(**call | {"state": state})


@pytest.mark.parametrize("snapshots", [None, thorough([0, 1, 60])])
def test_under_vmap_step_never_sees_an_x_that_is_over(snapshots):
    """A loop inside the step might never end for such an x."""

    def run(first, unit):
        def step(state, n):
            checkify.check((n > 0) & (n % unit == 0), "step saw {n}", n=n)
            return state, n - unit

        options = {"steps": 60, "until": lambda n: n == 0, "snapshots": snapshots}
        return js.simulate(js.seed(0), lambda s: (s, first), step, 3, **options)[1].unfinished

    starts, units = jnp.array([[2, 50], [0, 0]]), jnp.array([[2, 5], [3, 7]])
    error, left = jax.jit(checkify.checkify(jax.vmap(jax.vmap(run))))(starts, units)
    assert error.get() is None and not left.any()


@pytest.mark.parametrize("times", [range(10**15), range(10**15, 0, -1), [0] * 10**6])
def test_too_many_snapshots_are_refused_without_reading_them(times):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="snapshots"):
            js.simulate(js.seed(0), origin, wander, 4, steps=10, snapshots=times)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("until", [None, lambda x: x > 1])
@pytest.mark.parametrize("varying", ["seed", "scale"])
@pytest.mark.usually("seed-None", "scale-<lambda>")
def test_it_runs_inside_a_users_shard_map(until, varying, mesh):
    def mean(number):
        seed, scale = (number[0], 1.0) if varying == "seed" else (1, number[0].astype(float))
        step = functools.partial(js.normal, scale=scale)
        options = {"steps": 5, "until": until, "snapshots": [1, 2, 5]}
        return js.simulate(js.seed(seed), lambda s: (s, 0.0), step, 10, **options)[1].mean[None]

    numbers, split = jnp.arange(1, 3), jax.P("devices")
    found = jax.jit(jax.shard_map(mean, mesh=mesh(2), in_specs=split, out_specs=split))(numbers)
    same(found, jax.jit(jax.vmap(mean))(numbers[:, None])[:, 0])
