"""A draw with a bad parameter is counted and named, wherever in a replica it is made."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxsim as js
from jaxsim._execution import plan
from tests.batch.calls import ctrl_c_after, short_slices
from tests.marks import thorough, with_thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")
COUNT = 200


def failing(count, text=""):
    return pytest.warns(RuntimeWarning, match=f"^a draw failed in {count} of .*{text}")


@functools.cache
def first_uniforms():
    return np.asarray(jax.vmap(lambda s: js.uniform(s)[1])(js.split(js.seed(0), COUNT)))


def coin(state, p):
    return js.bernoulli(state, p)[1].astype(float)


def own_derivative(state, p):
    function = jax.custom_jvp(lambda state, p: coin(state, p))
    function.defjvp(lambda given, change: (coin(*given), change[1]))
    return function(state, p)


def uneven_loops(state, p):
    """The loop that has ended would have the chance 2 if it went on."""

    def loop(end):
        def body(at):
            return at[0] + 1, coin(state, jnp.where(at[0] < end, p, 2))

        return lax.while_loop(lambda at: at[0] < end, body, (0, 0.0))[1]

    return jax.vmap(loop)(jnp.array([1, 3])).sum()


def on_two_shards(state, p):
    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:2]), "shards"), jax.P("shards")
    flip = jax.shard_map(coin, mesh=mesh, in_specs=(jax.P(), split), out_specs=split)
    return flip(state, jnp.stack([p / 2, p])).sum()


# Each flips a coin that has the chance p, and no coin with a worse one.
PLACES = {
    "plain": coin,
    "jit": jax.jit(coin),
    "checkpoint": jax.checkpoint(coin),
    "checkpoint with flags": jax.checkpoint(coin, prevent_cse=(True, False)),
    "shard_map": on_two_shards,
    "vmap": lambda s, p: jax.vmap(coin, (None, 0))(s, jnp.stack([p, p / 2])).sum(),
    "scan": lambda s, p: lax.map(functools.partial(coin, s), jnp.stack([p, p / 2])).sum(),
    "cond": lambda s, p: lax.cond(p > 0.5, lambda: coin(s, p), lambda: coin(s, 2 * p)),
    "while": lambda s, p: lax.while_loop(lambda x: x < 0, lambda x: coin(s, p), -1.0),
    "condition": lambda s, p: lax.while_loop(lambda x: x < coin(s, p), lambda x: x + 1, 0.0),
    "uneven loops": uneven_loops,
    "custom_jvp": own_derivative,
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.usually(
    "plain", "checkpoint with flags", "shard_map", "scan", "cond", "uneven loops", "custom_jvp"
)
def test_failures_are_counted_inside_any_control_flow(place):
    def run(scale):
        def fn(state):
            state, u = js.uniform(state)
            return PLACES[place](state, scale * u)

        return js.replicate(js.seed(0), fn, COUNT, chunk=64)[1]

    expected = (1.25 * first_uniforms() > 1).sum()
    with failing(expected, r"bernoulli: p must be in \[0, 1\]$"):
        summary = run(1.25)
    assert summary.failed == expected and np.isfinite(summary.mean) and not summary.invalid
    assert jax.jit(jax.vmap(run))(jnp.array([1.0, 1.25])).failed.tolist() == [0, expected]


def decay(state, x):
    state, deaths = js.poisson(state, 0.9 * x.astype(float))
    return state, x - deaths


@functools.cache
def overshoots(stop_at=None):
    """By the plain loop, the replicas that take one of 4 steps from below zero."""

    def replica(state):
        x, failed = jnp.int32(5), False
        for _ in range(4):
            going = True if stop_at is None else x != stop_at
            failed |= going & (x < 0)
            state, new = decay(state, x)
            x = jnp.where(going, new, x)
        return failed

    return int(jax.jit(jax.vmap(replica))(js.split(js.seed(0), COUNT)).sum())


def decays(**options):
    options = {"steps": 4, "observe": lambda x: x > 0} | options
    return js.simulate(js.seed(0), lambda s: (s, jnp.int32(5)), decay, COUNT, **options)[1]


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize(
    ("stop_at", "snapshots", "devices"),
    [(None, None, 0), (-1, [1, 4], 0), thorough(None, [1, 4], 3), thorough(-1, None, 3)],
)
def test_a_count_that_overshoots_zero_is_reported(stop_at, snapshots, devices, mesh):
    until = None if stop_at is None else lambda x: x == stop_at
    with failing(overshoots(stop_at), "poisson: rate must be from 0"):
        result = decays(until=until, snapshots=snapshots, mesh=mesh(devices) if devices else None)
    assert result.failed == overshoots(stop_at) > 20


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize("stop_at", [thorough(None), -1])
def test_failures_survive_a_pause_and_a_checkpoint(stop_at, tmp_path):
    until = None if stop_at is None else lambda x: x == stop_at
    run = functools.partial(decays, until=until, checkpoint=tmp_path / "run.npz", chunk=64)
    with short_slices(1):
        with ctrl_c_after(64, "record_paused"):
            run()
        with failing(overshoots(stop_at)):
            assert run().failed == overshoots(stop_at)


@pytest.mark.parametrize("way", [plan.CPU, thorough(plan.ACCELERATOR)], ids=["cpu", "accelerator"])
def test_idle_slots_and_padding_neither_count_nor_trip_checkify(way):
    """Replica 0 takes many steps. Any other draws for its x would soon fail."""
    draws = js.uniform(js.stream(js.seed(0), 0), shape=30)[1]

    def start(state):
        is_first = js.uniform(js.stream(state, 0))[1] == js.uniform(js.stream(first, 0))[1]
        return state, jnp.where(is_first, 0, 30)

    def step(state, time):
        state, u = js.uniform(state)
        js.bernoulli(state, jnp.where(u == draws[time], 0.5, 2.0))
        return state, time + 1

    def run():
        options = {"steps": 99, "until": lambda time: time >= 30, "chunk": 4}
        return js.simulate(js.seed(0), start, step, 7, **options)[1].failed

    first = js.stream(js.seed(0), 0)
    with plan.using(way):
        error, failed = jax.jit(checkify.checkify(run))()
        assert error.get() is None and failed == 0 == run()


@pytest.mark.parametrize("where", with_thorough(["start", "until", "observe"], "until"))
def test_draws_outside_step_count_too(where):
    def noisy(name, x):
        return coin(x["own"], 1.25 * x["u"]) if name == where else 0.0

    def start(state):
        state, u = js.uniform(state)
        x = {"own": js.stream(state, 0), "u": u, "time": 0}
        return state, x | {"y": noisy("start", x)}

    with failing(expected := (1.25 * first_uniforms() > 1).sum()):
        result = js.simulate(
            js.seed(0), start, lambda s, x: (s, x | {"time": x["time"] + 1}), COUNT, steps=3,
            until=lambda x: (x["time"] == 2) | (noisy("until", x) > 1), snapshots=[1, 3],
            observe=lambda x: noisy("observe", x),
        )[1]  # fmt: skip
    assert result.failed == expected


@pytest.mark.parametrize("dtype", with_thorough(["int8", "int16", "int32"], "int8", "int32"))
def test_the_marker_of_a_narrow_integer_makes_the_mean_nan(dtype):
    def fn(state):
        state, u = js.uniform(state)
        count = js.poisson(state, 5 * u - 1, dtype=dtype)[1]
        return count, jnp.where(u < 0.25, 0, count)

    with pytest.warns(RuntimeWarning, match=r"a draw failed|\[0\] is NaN"):
        summary = js.replicate(js.seed(0), fn, COUNT)[1]
    assert summary.invalid == ((5 * first_uniforms() < 1).sum(), 0)
    assert np.isnan(summary.mean[0]) and summary.mean[1] > 0


def test_the_least_narrow_integer_is_otherwise_a_value():
    summary = js.replicate(js.seed(0), lambda s: js.integers(s, -128, -127, dtype="int8")[1], 9)[1]
    assert (summary.mean, summary.failed) == (-128, 0)


def test_every_cause_that_occurred_is_named_and_no_other():
    def fn(state):
        u = js.uniform(state)[1]
        js.normal(state, 0, u)
        js.categorical(state, jnp.stack([u, 0.9 - u]))
        return js.zipf(state, 1.1 + 0 * u)[1] > 1

    with failing(r"\d+", "categorical: weights must .* zipf: a count passed .* give n=") as seen:
        js.replicate(js.seed(0), fn, COUNT)
    assert "normal" not in str(seen[0].message)


def test_every_replica_of_a_bad_seed_has_failed():
    run = jax.jit(lambda seed: js.replicate(js.seed(seed), lambda s: coin(s, 0.5), 9)[1].failed)
    assert (run(1), run(-1)) == (0, 9)


def stale(state, x):
    return state, x + js.normal(state)[1]


@pytest.mark.parametrize(
    "step",
    [
        jax.jit(stale),
        jax.checkpoint(jax.jit(stale)),
        lambda s, x: lax.cond(x > 0, stale, lambda s, x: (s, x + 1), s, x),
        lambda s, x: lax.fori_loop(0, 2, lambda _, at: stale(*at), (s, x)),
        lambda s, x: lax.while_loop(lambda at: at[1] < 0, lambda at: stale(*at), (s, x)),
        lambda s, x: jax.tree.map(jnp.copy, stale(s, x)),
        lambda s, x: jax.tree.map(functools.partial(jnp.where, x > 0), stale(s, x), (s, x)),
    ],
)
def test_a_step_that_returns_its_old_state_is_refused_however_it_is_wrapped(step):
    with pytest.raises(ValueError, match="step draws, but returns the state that it was given"):
        js.simulate(js.seed(0), js.normal, step, 9, steps=2)


def test_a_step_that_draws_in_only_one_branch_is_accepted():
    def step(state, x):
        return lax.cond(x > 0, js.normal, lambda s, x: (s, x + 1), state, x)

    result = jax.eval_shape(lambda s: js.simulate(s, js.normal, step, 9, steps=2), js.seed(0))[1]
    assert result.count == 9
