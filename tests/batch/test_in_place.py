"""A step that changes a few elements of a large array touches no others, and is still right."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from jaxsim._execution import plan
from tests.batch.calls import ctrl_c_after, short_slices

S, SIDE, UNDER_VMAP = js.seed(7), 61, plan.CPU._replace(lanes=0)
# Only the step has this number, so it shows where the step is in the compiled program.
MARK = 24_601


def swap(x, i, j):
    return x.at[i].set(x[j]).at[j].set(x[i] + 1)


def old_after_new(x, i, j):
    new = x.at[i].add(j)
    return new.at[j].add(x[new[i] % len(x)])


def masked(x, i, j):
    return jnp.where(x[i] > x[j], swap(x, i, j), x.at[j].add(i))


def branches(x, i, j):
    return lax.switch(i % 3, [swap, masked, lambda x, i, j: x], x, i, j)


def inner_loop(x, i, j):
    return lax.fori_loop(0, j % 4, lambda k, x: masked(x, (i + k) % len(x), j), x)


def loops_in_branches(x, i, j):
    return lax.switch(i % 3, [inner_loop, lambda x, i, j: inner_loop(x, j, i), swap], x, i, j)


def lattice(x, i, j):
    grid, (a, b) = x.reshape(SIDE, SIDE), divmod(i, SIDE)
    new = grid.at[a, b].set(grid[a - 1, b] + grid[a, b - 1] + j)
    return new.at[j % SIDE, :3].add(lax.dynamic_slice(grid, (b, a), (1, 3))[0]).reshape(x.shape)


def scatter(x, i, j):
    places = (i + j * jnp.arange(12)) % len(x)
    return jnp.where(i > j, x.at[places].add(x[places[::-1]] % 5), x)


def rare_pass(x, i, j):
    return lax.cond(i % 50 == 0, lambda x: x.cumsum() % 97, lambda x: swap(x, i, j), x)


CHANGES = [swap, old_after_new, masked, branches, inner_loop, loops_in_branches, lattice, scatter]
WAYS = {
    "fixed": {"steps": 70, "snapshots": [0, 3, 70]},
    "until": {"steps": 999, "until": lambda x, _: x[1] > 60, "snapshots": [5, 999]},
    "clock": {"steps": 999, "clock": lambda x: x[1], "snapshots": [0.5, 0.51, 20, 70]},
    "sweep": {"steps": 70, "snapshots": 2, "sweep": {"rate": [1.0, 2.0]}},
}


def arguments(change, way):
    shape = (SIDE, SIDE) if change is lattice else (SIDE**2,)

    def start(state, params):
        return state, (jnp.arange(SIDE**2, dtype=np.int32).reshape(shape) % 11, 0.0, np.int32(0))

    def step(state, x, params):
        state, (i, j) = js.integers(state, 0, SIDE**2, shape=2, dtype=np.int32)
        state, wait = js.exponential(state, rate=params["rate"])
        new = change(x[0], i, j)
        return state, (new, x[1] + wait, (x[2] ^ MARK) + new.ravel()[j])

    def observe(x, params):
        return x[2], (x[0].ravel() * jnp.arange(SIDE**2, dtype=np.int32)).sum(dtype=np.int32)

    options = {"params": {} if way == "sweep" else {"rate": 1.0}, "observe": observe, "keep": True}
    return start, step, options | WAYS[way]


def run(change, way, replicas=5, state=S, **others):
    start, step, options = arguments(change, way)
    return js.simulate(state, start, step, replicas, **options | others)[1].values


class Compiled:
    """The computations of a program that XLA has optimised."""

    def __init__(self, text):
        found = re.finditer(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
        self.lines = {x[1]: x[2].splitlines() for x in found}

    def called(self, line):
        named = re.findall(r"(?:calls|to_apply|body|condition|computations?)=(\{.*?\}|\S+)", line)
        return re.findall(r"%([\w.-]+)", " ".join(named))

    def within(self, name, enters=()):
        """Its lines and those of its calls, and of any branch or loop that it `enters`."""
        for line in self.lines[name]:
            yield line
            if any(f" {x}(" in line for x in ("call", *enters)):
                for inner in self.called(line):
                    yield from self.within(inner, enters)

    def loops_around(self, text):
        """The bodies of the loops that hold this text, from the innermost."""
        bodies = re.findall(r"body=%([\w.-]+)", "".join(map("".join, self.lines.values())))
        whole = {x: list(self.within(x, ("while", "conditional", "fusion"))) for x in set(bodies)}
        return sorted((x for x in whole if text in "".join(whole[x])), key=lambda x: len(whole[x]))

    def passes(self, line):
        """Whether this instruction computes or copies a whole array."""
        found = re.search(r"= \w+\[([\d,]+)\]\S* (copy|fusion|select|broadcast)\(", line)
        if not found or math.prod(map(int, found[1].split(","))) % SIDE**2:
            return False
        return not any(" dynamic-update-slice(" in self.lines[x][-1] for x in self.called(line))


def passes_in_steps(call, outer_loops=2):
    """Those in each step, and those that the loops over blocks and snapshots always make."""
    program = Compiled(jax.jit(call).lower(S).compile().as_text())
    loops = program.loops_around(f"constant({MARK})")
    lines = list(program.within(loops[0], ("while", "conditional")))
    lines += [line for outer in loops[1 : 1 + outer_loops] for line in program.within(outer)]
    return [line.split(", metadata")[0] for line in lines if program.passes(line)]


# Uneven snapshots are a branch in every step, so this one reads only a few elements.
LONG = {"steps": 700, "snapshots": [0, 3, 700], "observe": lambda x, _: x[0].ravel()[:3] + x[2]}
USUAL = """fixed-swap until-old_after_new until-branches clock-masked clock-loops_in_branches
clock-lattice fixed-scatter sweep-inner_loop"""


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usually(*USUAL.split())
def test_no_step_touches_the_whole_array(change, way):
    # Fixed steps with uneven snapshots have no loop over those, and one over blocks only if long.
    options = LONG if way == "fixed" else {}
    call = functools.partial(run, change, way, **options)
    assert not passes_in_steps(lambda state: call(state=state), 2 - (way == "fixed"))


def test_a_pass_over_the_array_would_be_noticed():
    def rolling(x, i, j):
        return jnp.roll(swap(x, i, j), 1)

    assert passes_in_steps(lambda state: run(rolling, "fixed", state=state, **LONG), 1)


def assert_equal(found, expected):
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def under_vmap(*given, **options):
    with plan.using(UNDER_VMAP):
        return run(*given, **options)


@pytest.mark.parametrize(
    ("way", "change"),
    [("fixed", rare_pass), ("until", lattice), ("clock", masked), ("clock", inner_loop)],
)
def test_it_gives_what_vmap_gives(way, change):
    with jax.checking_leaks():
        assert "in place" in js.explain(run, change, way)
    expected = under_vmap(change, way)
    assert_equal(run(change, way), expected)
    assert_equal(run(change, way, 1), jax.tree.map(lambda x: x[:1], expected))


@pytest.mark.usefixtures("quick_compiler_once")
@pytest.mark.parametrize("method", ["antithetic", "sobol"])
@pytest.mark.usually("antithetic")
def test_and_so_do_other_methods_and_sweeps(method):
    call = functools.partial(run, swap, "sweep", 32, method=method)
    with plan.using(UNDER_VMAP):
        expected = call()
    assert_equal(call(), expected)


@pytest.mark.usefixtures("quick_compiler_once")
def test_replicas_that_were_paused_alone_go_on_side_by_side(tmp_path):
    path = tmp_path / "run.npz"
    with short_slices(), ctrl_c_after(0, "record_paused"):
        run(swap, "clock", checkpoint=path)
    assert_equal(under_vmap(swap, "clock", checkpoint=path), under_vmap(swap, "clock"))


@pytest.mark.usefixtures("quick_compiler_once")
def test_a_bad_clock_and_a_failed_draw_are_still_found():
    def step(state, x):
        state, wait = js.exponential(state, rate=30.0 - x[2])
        return state, (x[0].at[x[2]].add(1), x[1] + wait, x[2] + 1)

    def call(clock, last):
        start = lambda state: (state, (jnp.zeros(5000), 0.0, 0))  # noqa: E731
        options = {"clock": clock, "snapshots": [last], "observe": lambda x: x[0].sum()}
        return js.simulate(S, start, step, 4, steps=99, **options)[1]

    with pytest.warns(js.JaxsimWarning, match="rate must be|clock"):
        assert call(lambda x: x[2], 40).failed == 4
    assert call(lambda x: x[2], 20).mean == 20
    with pytest.warns(js.JaxsimWarning, match="clock"):
        assert np.isnan(call(lambda x: x[2] % 7, 20).mean)


@pytest.mark.usefixtures("quick_compiler_once")
def test_draws_in_lockstep_are_made_plainly_and_are_the_same():
    def fullest(state):
        bins = js.integers(state, 0, 999, shape=2**16)[1]
        return jnp.zeros(999, int).at[bins].add(1).argmax()

    def call(state):
        return js.replicate(state, fullest, 3, keep=True)[1].values

    text = jax.jit(call).lower(S).compile().as_text()
    assert "xla_cpu_small_call" in text and f"[{2**14},4]{{1,0}} xor(" not in text
    assert_equal(call(S), jax.vmap(fullest)(js.split(S, 3)))


@pytest.mark.usefixtures("quick_compiler_once")
def test_a_users_own_loop_and_a_filter_run_alone_too():
    start, step, options = arguments(masked, "fixed")
    params, observe = options["params"], options["observe"]

    def whole(state):
        last = lax.fori_loop(0, 70, lambda _, x: step(*x, params), start(state, params))
        return observe(last[1], params)

    def filtered():
        options = {"data": np.zeros(2), "times": [30, 70], "params": params, "observe": observe}
        return js.particle_filter(S, start, step, lambda x, y, _: -x[1], 20, **options)[1]

    assert "in place" in js.explain(js.replicate, S, whole, 5) and "in place" in js.explain(
        filtered
    )
    found = js.replicate(S, whole, 5, keep=True)[1].values
    assert_equal(found, jax.tree.map(lambda x: x[:, -1], under_vmap(masked, "fixed")))
    with plan.using(UNDER_VMAP):
        expected = filtered()
    assert_equal(filtered().particles[0], expected.particles[0])
