"""Large draws are made a few neighbours at a time, and equal those that are made plainly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import PartitionSpec

import jaxsim as js
from jaxsim._execution import lockstep, plan
from jaxsim.laws import _gamma
from tests.laws.cases import GENERATORS, SAMPLERS, kinds
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")

ALWAYS = plan.CPU._replace(lockstep_draws=2)
NEVER = plan.CPU._replace(lockstep_draws=np.inf)
USUAL = ["uniform", "normal", "integers"]
OTHERS = [
    "bernoulli", "cauchy", "exponential", "gumbel", "laplace", "logistic", "lognormal", "pareto",
    "power", "rayleigh", "triangular", "weibull",
]  # fmt: skip
ONE_KERNEL = USUAL + [thorough(name) for name in OTHERS]


def both_ways(run, *arguments):
    """`run` must compile to two programs that give the same, to the last place or two."""
    programs, results = [], []
    for way in ALWAYS, NEVER:
        with plan.using(way):
            lowered = jax.jit(run).lower(*arguments)
            programs.append(lowered.as_text())
            results.append(jax.tree.leaves(lowered.compile()(*arguments)))
    assert programs[0] != programs[1]
    for found, expected in zip(*results, strict=True):
        if expected.dtype.kind == "f":
            room = 8 * np.finfo(expected.dtype).eps
            np.testing.assert_allclose(found, expected, rtol=room, atol=room, equal_nan=False)
        else:
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("shape", [(1,), (8,), (3, 7)])
def test_a_formula_is_tabulated_in_order(width, shape, monkeypatch):
    def formula(indices, shift):
        x = indices + shift
        for _ in range(10):
            x = jnp.where(x > 5, x * 3 + 1, x ^ 9)
        return x

    def expected(x):
        return functools.reduce(lambda x, _: x * 3 + 1 if x > 5 else x ^ 9, range(10), x)

    monkeypatch.setattr(lockstep, "_COPIES", width)
    found = jax.jit(lambda: lockstep.tabulated(formula, shape))()
    assert found.shape == shape
    assert found.ravel().tolist() == [expected(i) for i in range(found.size)]


@pytest.mark.parametrize("name", [*ONE_KERNEL, "discrete", thorough("poisson")])
def test_draws_are_the_same_across_a_carry_of_the_counter(name, dtype):
    case = SAMPLERS[name]

    def run(*states):
        return [case.draw(state, case.good, shape=(7, 3)) for state in states]

    both_ways(run, *(js.advance(x, 2**32 - 6) for x in (js.seed(3), js.generators.splitmix(3))))


def test_a_wide_range_takes_the_other_branch(x64):
    def run(state):
        return [js.integers(state, 0, high, shape=21)[1] for high in (2**32, 2**32 + 1, 2**62)]

    both_ways(run, js.seed(0))


def test_stand_ins_are_the_same(dtype):
    def run(key):
        plain = (js.random.uniform, js.random.normal, js.random.bits, js.random.gumbel)
        return [draw(key, (7, 3)) for draw in plain], js.random.randint(key, (21,), -3, 1000)

    both_ways(run, jax.random.key(0))


@pytest.mark.parametrize("way", ["states", "bounds", "grad", "checkify", "shard_map", "export"])
def test_transformations_see_no_difference(way, mesh):
    def draw(state, x=2.0):
        count = js.integers(state, 0, jnp.astype(x, int), shape=9)[1]
        return js.normal(state, x, x, shape=9)[1] + count.astype(float)

    def exported(states):
        return jax.export.export(jax.jit(jax.vmap(draw)))(states).call(states)

    spec = PartitionSpec("devices")
    ways = {
        "states": jax.vmap(draw),
        "bounds": lambda s: jax.vmap(draw, (None, 0))(s[0], jnp.array([2.0, 9.0])),
        "grad": lambda s: jax.hessian(lambda x: (draw(s[0], x) ** 2).mean())(2.0),
        "checkify": lambda s: checkify.checkify(draw, errors=checkify.all_checks)(s[0])[1],
        "shard_map": jax.shard_map(jax.vmap(draw), mesh=mesh(2), in_specs=spec, out_specs=spec),
        "export": exported,
    }
    both_ways(ways[way], js.split(js.generators.splitmix(0), 2))


@pytest.mark.parametrize("name", ONE_KERNEL)
def test_no_copy_is_written_to_memory(name):
    """If XLA cut the formula in two, it would store every copy and run ten times as slowly."""
    case, count = SAMPLERS[name], plan.CPU.lockstep_draws
    draw = jax.jit(lambda state: case.draw(state, case.good, shape=count))
    lowered = draw.lower(js.seed(0))
    assert f"{count // 4}x4x" in lowered.as_text()
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 9 * count


def squeezed_and_plain(kind, dtype):
    """Enough gamma draws that hundreds are undecided, and thousands rejected."""
    shapes = np.array([0.01, 0.7, 1.0, 2.5, 30.0, 900.0, 1e7, 1e30], dtype)

    def run(way):
        with plan.using(way):
            state = GENERATORS[kind]()
            return np.asarray(js.loggamma(state, shapes, shape=(20_000, 8), dtype=dtype)[1])

    return run(ALWAYS), run(NEVER)


@pytest.mark.parametrize("kind", kinds("threefry", "splitmix"))
def test_the_squeeze_accepts_what_the_exact_test_does(kind, dtype):
    room = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(*squeezed_and_plain(kind, dtype), rtol=room, atol=room)


def test_a_squeeze_that_is_a_little_too_eager_is_seen(monkeypatch):
    monkeypatch.setattr(_gamma, "_ROUNDING", -1e-3)
    jax.clear_caches()
    try:
        assert not np.allclose(*squeezed_and_plain("splitmix", np.float32), rtol=1e-3, atol=1e-3)
    finally:
        jax.clear_caches()
