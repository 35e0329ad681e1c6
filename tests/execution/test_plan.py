"""The plan changes the program and never the result."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import jaxsim as js
from jaxsim._execution import plan
from jaxsim.experiments import walk, wealth
from jaxsim.tables._user_function import on_host
from tests.batch.calls import (
    LONG,
    assert_alike,
    ctrl_c_after,
    done_in,
    on_its_probe,
    paused_in,
    short_slices,
)
from tests.batch.models import origin, wander
from tests.laws.cases import GENERATORS
from tests.marks import with_thorough
from tests.oracles import replay, same
from tests.released.test_seeded_results import CASES, check_pin

pytestmark = pytest.mark.usefixtures("quick_compiler")

# The accelerator's ways, in pieces so small that these runs need several.
OTHER = plan.ACCELERATOR._replace(
    search_window=64, recurrence_block=11, twister_jump=50, twister_stretches=4, merge_run=5,
    rejection_block=100, tile=2**9, chunk_elements=2**7,
    least_chunk=2, slots=8, short_segment=2, burst=3, few_bins=0,
)  # fmt: skip


def stepped(**options):
    return lambda s: js.simulate(s, origin, wander, 70, steps=50, keep=True, **options)[1].values[1]


RUNS = {
    "gamma": lambda s: js.gamma(s, [0.5, 1.0, 9.0], shape=(300, 3))[1],
    "poisson": lambda s: js.poisson(s, [4.0, 21.0], shape=(3000, 2))[1],
    "far poisson": lambda s: js.transforms.poisson(np.geomspace(1e-30, 1, 999)[:-1], 45.0),
    "binomial": lambda s: js.binomial(s, 80, 0.3, shape=20_000)[1],
    "permutation": lambda s: js.permutation(s, 3000)[1],
    "categorical": lambda s: js.categorical(s, np.arange(100.0), shape=2000)[1],
    "after a large draw": lambda s: js.raw(js.normal(s, shape=2000)[0], 2)[1],
    "long twister": lambda s: js.raw(js.generators.mt19937(1), 90_000)[1],
    "even snapshots": stepped(snapshots=[0, 25, 50]),
    "other snapshots": stepped(snapshots=[0, 1, 30]),
    "until": stepped(snapshots=[0, 1, 30], until=lambda x: x[1] == 4),
    "minstd": lambda s: js.raw(js.generators.minstd(1), 1500)[1],
    "discrete": lambda s: js.discrete(s, js.discrete_table(jnp.arange(50.0)), shape=500)[1],
    "rejection": lambda s: js.rejection(s, abs, (-1, 1), 1, shape=500)[1],
    "walk": lambda s: walk(s, walkers=30, steps=700, dim=2)[1].maximum,
    "twister": lambda s: walk(js.generators.mt19937(1), walkers=6, steps=20)[1].final,
    "wealth": lambda s: wealth(s, agents=7, initial=2, steps=300, replicas=5, debt=False)[1].final,
    "replicate": lambda s: (
        js.replicate(s, lambda s: js.uniform(s)[1], 300, histogram=[0, 0.3, 1])[1].histogram
    ),
}


@pytest.mark.parametrize("name", with_thorough(RUNS, "binomial", "twister"))
@pytest.mark.usually(
    "gamma",
    "poisson",
    "permutation",
    "categorical",
    "long twister",
    "other snapshots",
    "until",
    "discrete",
    "rejection",
    "walk",
    "wealth",
    "replicate",
)
def test_another_plan_gives_the_same(name):
    def run():
        lowered = jax.jit(RUNS[name]).lower(js.seed(0))
        return lowered.as_text(), lowered.compile()(js.seed(0))

    program, expected = run()
    with plan.using(OTHER):
        other_program, found = run()
    assert other_program != program
    same(found, expected)


@pytest.mark.filterwarnings("ignore:an input sets the rate")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.usually(
    "gamma", "poisson", "discrete", "permutation", "wealth", "study", "fitting: fit*"
)
def test_the_accelerators_plan_keeps_every_pin(name):
    with plan.using(plan.ACCELERATOR):
        check_pin(name)


@pytest.mark.parametrize("kind", GENERATORS)
def test_every_generator_gives_the_same_words(kind, x64):
    def words():
        state, found = js.raw(GENERATORS[kind](), 5000)
        return np.hstack([found, js.raw(state, 3)[1]])

    expected = words()
    with plan.using(OTHER):
        np.testing.assert_array_equal(words(), expected)


def test_a_chain_as_long_as_the_permutation_is_followed():
    def order():
        return js.permutation(replay([2**64 - 2**64 // i - 2**40 for i in range(2, 5002)]), 5000)[1]

    expected = order()
    with plan.using(OTHER):
        np.testing.assert_array_equal(order(), expected)


@pytest.mark.parametrize("name", LONG)
@pytest.mark.usually("wealth")
def test_a_checkpoint_goes_from_one_plan_to_the_other_and_back(name, tmp_path):
    path = tmp_path / "run.npz"
    with short_slices(), ctrl_c_after(0, "record_paused"):
        LONG[name](checkpoint=path)
    sliced = OTHER._replace(round_operations=2**12, tile=64)
    # Another plan lowers a user's function to another program.
    warns = functools.partial(on_its_probe, "", name not in ("walk", "wealth"))
    with warns(), short_slices(), plan.using(sliced), ctrl_c_after(1, "record_paused"):
        LONG[name](checkpoint=path)
    assert done_in(path) and paused_in(path)
    with warns():
        resumed = LONG[name](checkpoint=path)
    assert_alike(resumed, LONG[name]())


def test_the_plan_follows_the_mesh_then_the_default_device_then_the_back_end(monkeypatch, mesh):
    @plan.follows_mesh
    def chosen(mesh=None):
        return plan.current()

    assert chosen() is plan.CPU
    with jax.default_device("gpu"):
        assert chosen() is plan.ACCELERATOR and chosen(mesh=mesh(2)) is plan.CPU
        with jax.set_mesh(mesh(2)):
            assert chosen() is plan.CPU
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert chosen() is plan.ACCELERATOR
    with jax.default_device(jax.devices("cpu")[1]):
        assert chosen() is plan.CPU


def test_a_small_device_gets_smaller_chunks():
    class Device(SimpleNamespace):
        __hash__ = object.__hash__

    def elements(gigabytes):
        device = Device(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
        return plan._for_device(device).chunk_elements

    assert [elements(x) for x in (80, 16, 12, 4)] == [2**25, 2**25, 2**24, 2**23]


def test_tables_are_set_up_on_the_cpu_whatever_the_default_device():
    """There is no GPU here, so any work on the default device would raise."""

    def draws(state):
        weights = js.discrete_table([[1, 2, 3.5]])
        return js.discrete(state, weights, shape=(9, 1))[1], js.rejection(
            state, jnp.cos, (-1, 1), 1
        )[1]

    def points():
        return on_host("pdf", jnp.cos, np.zeros(2))(np.arange(3.0))

    state = js.seed(0)
    with jax.default_device("gpu"):
        program = jax.make_jaxpr(lambda state: draws(state))(state)
        np.testing.assert_allclose(points(), np.cos(np.arange(3.0)), rtol=1e-14)
    assert "_build" not in str(program)
    jax.tree.map(same, tuple(jaxpr_as_fun(program)(*jax.tree.leaves(state))), draws(state))


def test_the_cuts_can_be_turned_off():
    def cuts():
        text = jax.jit(lambda s: js.beta(s, 2.0, 3.0, shape=99)).lower(js.seed(0)).as_text()
        return text.count("inlineable"), text.count("scatter")

    assert all(cuts())
    with plan.using(OTHER):
        assert not any(cuts())
