"""The engine at and around the sizes at which it changes its way, against plain loops in NumPy.

XLA's optimisations are on, and the plan is the one that a user gets.
"""

import contextlib
import functools
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from jaxsim._execution import plan
from jaxsim._programs.mapping import Kernel, Vmap
from jaxsim._programs.program import Program
from jaxsim.batch.stepping import loop
from jaxsim.batch.stepping import slots as pace
from tests.marks import thorough

S, CPU = js.seed(11), plan.CPU
SHORTEST, LONGEST, BURST = pace._SHORTEST_BLOCK, pace._LONGEST_BLOCK, loop._LONGEST_BURST
VECTOR = pace._VECTOR
# The most replicas that draw ahead, in a kernel and without one.
AHEAD, AHEAD_UNDER_VMAP = 2 * VECTOR, CPU.tile // 4 // SHORTEST
same = np.testing.assert_array_equal


def around(*sizes):
    return [size + shift for size in sizes for shift in (-1, 0, 1)]


@functools.cache
def _dice():
    roll = jax.jit(jax.vmap(lambda state: js.integers(state, 0, 1000, shape=1100)[1]))
    return np.asarray(roll(js.split(S, 2100)), np.int64)


def dice(replicas, steps):
    """What the replicas draw, from one call that knows nothing of the engine."""
    assert replicas <= len(_dice()) and steps <= _dice().shape[1]
    return _dice()[:replicas, :steps]


def mix(x, roll, term=0):
    """Each result depends on every draw and input before it, and on their order."""
    return (31 * x + roll + term) % 10_007


def paths(replicas, steps, terms=None):
    found = [np.ones(replicas, np.int64)]
    for time, rolls in enumerate(dice(replicas, steps).T):
        found.append(mix(found[-1], rolls, 0 if terms is None else terms[time]))
    return np.stack(found, 1)


def start(state):
    return state, 1


def step(state, x, *term):
    state, roll = js.integers(state, 0, 1000)
    return state, mix(x, roll, *term)


def snapshots_of(kind, steps):
    return {
        "none": None,
        "each": range(1, steps + 1),
        "each and 0": range(steps + 1),
        "weekly": range(7, steps + 1, 7),
        "halves": sorted({steps // 2, steps}),
        "uneven": sorted({0, 1, steps // 3, steps - 1, steps}),
    }[kind]


@pytest.fixture
def each_program():
    """Iterating gives a run the general program, the one for a few replicas, and a tailored one."""

    def each():
        yield
        with mock.patch("jaxsim.batch.running.sizes._WASTED", 0):
            yield
        with mock.patch("jaxsim.batch.running.run.gain_from_tailoring", lambda *_: "test it"):
            yield

    with contextlib.closing(each()) as programs:
        yield programs


def check(result, expected):
    same(result.values, expected)
    np.testing.assert_allclose(result.mean, expected.mean(0), 1e-6)
    if len(expected) > 1:
        np.testing.assert_allclose(result.variance, expected.var(0, ddof=1), 1e-5)


@pytest.mark.parametrize(
    ("replicas", "steps", "kind", "has_inputs"),
    [
        (10, 365, "each", False),
        (1, LONGEST + 1, "each and 0", True),
        (7, LONGEST, "none", False),
        (8, 2 * LONGEST + 1, "none", True),
        (3, 2 * LONGEST + 11, "uneven", True),
        (10, 7 * 41, "weekly", True),
        (2, 2 * LONGEST + 6, "halves", True),
        (AHEAD, VECTOR + 1, "each", True),
        (AHEAD + 1, VECTOR, "uneven", True),
        thorough(AHEAD, VECTOR - 1, "none", True),
        thorough(9, SHORTEST - 1, "each", False),
        thorough(1, SHORTEST, "none", False),
        thorough(33, LONGEST - 1, "each and 0", True),
        thorough(100, 1031, "each", False),
        thorough(2049, 1, "each and 0", True),
    ],
)
def test_fixed_steps_around_a_block(replicas, steps, kind, has_inputs, each_program):
    times, terms = snapshots_of(kind, steps), np.arange(steps) ** 2 if has_inputs else None
    options = {"steps": steps, "snapshots": times, "inputs": terms, "keep": True}
    for _ in each_program:
        result = js.simulate(S, start, step, replicas, **options)[1]
        check(result, paths(replicas, steps, terms)[:, -1 if times is None else list(times)])


def test_a_general_program_around_its_tiles_and_buffers():
    for replicas, steps in [(63, 9), (64, 1023), (65, 1024), (257, 1025), (2049, 127), (2049, 128)]:
        options = {"steps": steps, "snapshots": steps, "inputs": np.arange(steps), "keep": True}
        result = js.simulate(S, start, step, replicas, **options)[1]
        check(result, paths(replicas, steps, np.arange(steps))[:, 1:])


@pytest.mark.parametrize("lanes", [CPU.lanes, 0], ids=["kernel", "vmap"])
@pytest.mark.parametrize("kind", ["none", "each", "weekly", "uneven"])
@pytest.mark.usually("each-kernel", "uneven-vmap")
def test_many_sizes_can_be_lowered(kind, lanes):
    """The blocks are cut when the kernel is lowered, so a mere trace would not reach them."""
    lengths = {*around(VECTOR, SHORTEST, LONGEST // 2, LONGEST, 2 * LONGEST), *range(7, 1100, 53)}
    counts = [1, 7, 8, 10, AHEAD, AHEAD + 1, AHEAD_UNDER_VMAP]
    for i, steps in enumerate(sorted(lengths)):
        times, replicas = snapshots_of(kind, steps), counts[i % len(counts)]
        options = {"steps": steps, "snapshots": times, "inputs": np.arange(steps), "keep": True}
        call = functools.partial(js.simulate, S, start, step, replicas, **options)
        with plan.using(CPU._replace(lanes=lanes)):
            lowered = jax.jit(lambda call=call: call()[1].values).lower()
        assert lowered.out_info.shape == (replicas, *np.shape(times)), steps
        assert ("xla_cpu_small_call" in lowered.as_text()) == bool(lanes)


@pytest.mark.parametrize(("most", "in_lanes"), [(AHEAD, True), (AHEAD_UNDER_VMAP, False)])
def test_the_cases_above_lie_on_both_sides_of_drawing_ahead(most, in_lanes):
    model = SimpleNamespace(
        programs=SimpleNamespace(step=Program.trace("step", step, S, 1), clock=None), stops=False
    )
    mapper = Kernel(1) if in_lanes else Vmap()
    assert pace.block_for(model, most, LONGEST, mapper)
    assert not pace.block_for(model, most + 1, LONGEST, mapper)


def lifetimes(replicas, steps):
    """A replica's last roll sets its life, so that some end at every place in a burst."""
    return np.minimum(dice(replicas, 1100)[:, -1] * 3 // 5, steps)


def mortal(state):
    roll = js.integers(js.advance(state, 1099), 0, 1000)[1]
    return state, {"x": 1, "left": roll * 3 // 5}


def ageing(state, x, term):
    state, new = step(state, x["x"], term)
    return state, {"x": new, "left": x["left"] - 1}


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize(
    ("chunk", "counts", "steps", "times"),
    [
        (700, [700, 701, *around(700 + CPU.slots), 1399, 1401], 2 * BURST + 1, None),
        (None, [CPU.slots + 1], BURST + 1, [0, *around(CPU.short_segment + 1, BURST)]),
        (None, [10], 90, range(0, 91, CPU.short_segment)),
        thorough(None, [1], BURST, [BURST // 2, BURST]),
        thorough(CPU.slots, [CPU.slots, 2 * CPU.slots + 1], BURST - 1, None),
    ],
)
def test_stopping_around_a_burst_the_slots_and_a_chunk(chunk, counts, steps, times):
    terms = np.arange(steps) ** 2
    options = {"until": lambda x: x["left"] == 0, "observe": lambda x: x["x"], "inputs": terms}
    for count in counts:
        result = js.simulate(
            S, mortal, ageing, count, snapshots=times, chunk=chunk, keep=True, **options
        )[1]
        held = np.minimum(lifetimes(count, steps)[:, None], [steps] if times is None else times)
        expected = np.take_along_axis(paths(count, steps, terms), held, 1)
        check(result, expected[:, 0] if times is None else expected)
        assert result.unfinished == (lifetimes(count, 1000) > steps).sum()


@pytest.mark.parametrize(
    ("counts", "chunk"),
    [([1030, 1030 + 4 * CPU.slots, 1030 + 4 * CPU.slots + 1], 1030), thorough([1], None)],
)
def test_a_clock_around_a_burst_and_the_slots(counts, chunk):
    def tick(state, x):
        state, roll = js.integers(state, 0, 1000)
        return state, (x[0] + roll // 334, mix(x[1], roll))

    times = [0, 1, *around(8, BURST), 2 * BURST + 30]
    options = {"clock": lambda x: x[0], "snapshots": times, "observe": lambda x: x[1], "steps": 999}
    options["until"] = lambda x: x[1] > 9986  # a third of the replicas never meet it
    for count in counts:
        result = js.simulate(
            S, lambda s: (s, (0, 1)), tick, count, keep=True, chunk=chunk, **options
        )
        clocks = np.cumsum(dice(count, 999) // 334, 1)
        taken = (clocks[:, :, None] <= times).sum(1)
        ends = np.where(paths(count, 999) > 9986, np.arange(1000), 999).min(1, keepdims=True)
        check(result[1], np.take_along_axis(paths(count, 999), np.minimum(taken, ends), 1))


def test_slices_end_anywhere_in_a_block(monkeypatch):
    """A budget of 1, 8 and then 61 steps, with snapshots in between."""
    monkeypatch.setattr("jaxsim.batch.running.slices.MAX_BUDGET", 61)
    times, terms = [0, 61, 62, 300, 1000], np.arange(1000)
    with plan.using(CPU._replace(round_operations=2**18)):
        result = js.simulate(S, start, step, 3, inputs=terms, snapshots=times, keep=True)[1]
    check(result, paths(3, 1000, terms)[:, times])


def roll_sum(state, size=3):
    return (js.integers(state, 0, 1000, shape=size)[1] * jnp.arange(1, size + 1)).sum()


@pytest.mark.parametrize("devices", [0, 3])
def test_replicate_around_a_chunk(devices, mesh):
    options = {"chunk": 63, "mesh": mesh(devices) if devices else None, "quantiles": [0.5]}
    for count in around(189, 252, 1024, 2048):
        result = js.replicate(S, roll_sum, count, keep=True, **options)[1]
        check(result, expected := dice(count, 3) @ [1, 2, 3])
        assert result.quantiles.value == np.quantile(expected, 0.5, method="inverted_cdf")


@pytest.mark.parametrize(
    ("count", "size"),
    [(31, 2), (33, 31), (5, 129), (129, 513), thorough(32, 2), thorough(200, 127), thorough(1, 64)],
)
def test_replicate_around_the_layouts_of_an_array_draw(count, size):
    result = js.replicate(S, functools.partial(roll_sum, size=size), count, keep=True)[1]
    check(result, dice(count, size) @ np.arange(1, size + 1))


@pytest.mark.parametrize("traced", [False, True])
def test_several_chunks_in_each_of_several_rounds(traced, mesh):
    def run():
        return js.replicate(S, roll_sum, 2089, keep=True, mesh=mesh(2))[1]

    with plan.using(CPU._replace(chunk_elements=3 * 32)):
        result = jax.jit(run)() if traced else run()
    check(result, dice(2089, 3) @ [1, 2, 3])


@pytest.mark.parametrize(
    ("rows", "count", "chunk", "way"),
    [
        (3, 63, None, ""),
        (3, 65, None, ""),
        (17, 1025, 8 * 1024, ""),
        (9, 5, 20, "jit"),
        (13, 1, None, "rows on devices"),
        thorough(8, 64, None, ""),
        thorough(65, 1023, 2**16, "jit"),
    ],
)
def test_a_sweep_around_its_blocks(rows, count, chunk, way, mesh, each_program):
    def run():
        fn = lambda state, params: mix(params["a"], js.integers(state, 0, 1000)[1])  # noqa: E731
        options = {"chunk": chunk, "mesh": mesh(3) if way == "rows on devices" else None}
        return js.replicate(S, fn, count, sweep={"a": np.arange(rows)}, keep=True, **options)[1]

    expected = mix(np.arange(rows), dice(count, 1)).T
    for _ in [way] if way else each_program:
        result = jax.jit(run)() if way == "jit" else run()
        same(result.values, expected)
        np.testing.assert_allclose(result.mean, expected.mean(1), 1e-6)
        np.testing.assert_allclose(result.difference.value, (expected - expected[0]).mean(1), 1e-5)


# Each takes a state and a positive float, and gives a state and a float.
PARTS = [
    lambda s, x: js.normal(s, x, 0.1 * x),
    lambda s, x: js.exponential(s, rate=x),
    lambda s, x: js.gamma(s, 1 + x),
    lambda s, x: js.poisson(s, 3.0),
    lambda s, x: js.binomial(s, 50, 0.7),
    lambda s, x: js.categorical(s, jnp.arange(1.0, 5)),
    lambda s, x: ((y := js.uniform(s, shape=300))[0], (y[1] * jnp.roll(y[1], 1)).mean() * x),
    lambda s, x: lax.cond(js.uniform(s)[1] < 0.5, js.uniform, lambda s: (js.advance(s, 2), x), s),
    lambda s, x: lax.fori_loop(0, 3, lambda _, at: js.normal(*at), (s, x)),
]


@pytest.mark.parametrize("seed", [0, 1, 2, *map(thorough, range(3, 6))])
def test_seeded_models_are_the_plain_loop(seed):
    """Each three seeds deal out all the parts. A step forgets fast, so rounding cannot grow."""
    order = np.random.default_rng(seed // 3).permutation(len(PARTS)).reshape(3, -1)[seed % 3]
    replicas, steps = [(5, 101), (300, 9), (40, 67)][(seed + seed // 3) % 3]

    def move(state, x):
        level, total = x
        for i in order:
            state, draw = PARTS[i](state, level)
            level, total = 1 + jnp.tanh(draw.astype(float)) / 8, total + abs(draw.astype(float))
        return state, (level, total)

    def begin(state):
        return state, (jnp.ones(()), jnp.zeros(()))

    def plain(state):
        return lax.scan(lambda at, _: (move(*at), None), begin(state), length=steps)[0][1]

    with jax.enable_x64(seed == 4):
        expected = jax.jit(jax.vmap(plain))(js.split(S, replicas))
        stepped = js.simulate(S, begin, move, replicas, steps=steps, keep=True)[1]
        whole = js.replicate(S, plain, replicas, keep=True)[1] if seed % 3 == 0 else stepped
    np.testing.assert_allclose([stepped.values, whole.values], [expected] * 2, 1e-4)
