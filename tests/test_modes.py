"""Every public function, in each of the modes that JAX can be in.

Tracing finds most faults and is cheap, so a quarter of the calls are traced and a few are run. The
others are under `pytest -m thorough`.
"""

import contextlib
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsim as js
from jaxsim._execution import plan
from jaxsim.random._standing_in import STAND_INS
from tests.public_calls import CALLS
from tests.released.stored import NAMESPACES

pytestmark = pytest.mark.usefixtures("quick_compiler")
AS_FOR_LARGE_DRAWS = plan.CPU._replace(lockstep_draws=2)
TRACEABLE = [name for name, call in CALLS.items() if call.traces]
# This one makes infinite logits itself.
FINITE = [name for name in CALLS if name != "categorical, of many"]


def arguments(name):
    return jnp.asarray(1), jnp.asarray(CALLS[name].x, float)


def over_a_batch(name):
    return lambda *given: jax.vmap(CALLS[name].run)(*(jnp.stack([x, x]) for x in given))


def under_checkify(name):
    return checkify.checkify(CALLS[name].run, checkify.all_checks)


def shapes(function, name):
    result = jax.eval_shape(lambda *given: function(*given), *arguments(name))
    return [leaf.shape for leaf in jax.tree.leaves(result)]


def numbers(result):
    return [np.asarray(x, float) for x in jax.tree.leaves(result) if hasattr(x, "shape")]


def test_the_table_has_every_public_function():
    public = {
        f"{space.__name__}.{name}".removeprefix("jaxsim.")
        for space in NAMESPACES
        for name in space.__all__
        if inspect.isfunction(getattr(space, name))
    }
    public |= {f"random.{name}" for name in [*STAND_INS, "patch"]} | {"Network"}
    assert {name.split(",")[0] for name in CALLS} == public


@pytest.mark.parametrize("name", TRACEABLE)
def test_it_traces_in_each_mode(name):
    """Dtype and rank promotion are strict throughout, as in all the tests."""
    assert jax.config.jax_numpy_dtype_promotion == "strict"
    expected = shapes(CALLS[name].run, name)
    with jax.enable_x64(), plan.using(AS_FOR_LARGE_DRAWS):
        assert shapes(over_a_batch(name), name) == [(2, *shape) for shape in expected]
    with plan.using(plan.ACCELERATOR), jax.debug_nans(), jax.disable_jit():
        assert shapes(lambda *given: under_checkify(name)(*given)[1], name) == expected


@pytest.mark.parametrize("way", [plan.CPU, plan.ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.usually(
    "float32-gamma-*", "float64-poisson-*", "float32-simulate*", "float32-replicate*-cpu"
)
def test_it_traces_in_all_modes_at_once(name, way, dtype):
    checked = checkify.checkify(over_a_batch(name), checkify.all_checks)
    with plan.using(way):
        assert all(shape[0] == 2 for shape in shapes(lambda *given: checked(*given)[1], name))


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.usually(
    "random.categorical, of 100 logits",
    "random.choice, few of many",
    "discrete",
    "rejection",
    "replicate, a study",
    "simulate, until with snapshots",
)
def test_checkify_finds_no_error(name):
    assert jax.jit(under_checkify(name))(*arguments(name))[0].get() is None


def test_checkify_still_finds_the_errors_in_a_users_function():
    def mean(fn):
        whole = lambda: js.replicate(js.seed(0), fn, 9)[1].count  # noqa: E731
        return jax.jit(checkify.checkify(whole, checkify.all_checks))()[0].get()

    assert "division by zero" in mean(jax.jit(lambda s: 1 / (js.uniform(s)[1] // 2)))
    assert "out-of-bounds" in mean(lambda s: jnp.zeros(2)[js.integers(s, 2, 4)[1]])


@pytest.mark.parametrize("name", FINITE)
@pytest.mark.parametrize("x64", [False, True], ids=["x32", "x64"])
@pytest.mark.usually(
    "*-random.gamma, once",
    "*-permutation",
    "*-random.patch",
    "*-simulate",
    "*-inverse_table",
    "x32-explain",
)
def test_it_runs_without_jit_while_nans_and_infinities_are_errors(name, x64):
    call = functools.partial(CALLS[name].run, 1, np.array(CALLS[name].x, "f8" if x64 else "f4"))
    with jax.enable_x64(x64):
        with contextlib.ExitStack() as modes:
            for mode in (jax.debug_nans, jax.debug_infs, jax.disable_jit):
                modes.enter_context(mode(True))
            found = call()
        np.testing.assert_equal(numbers(found), numbers(call()))


@pytest.mark.parametrize("name", [x for x in TRACEABLE if x.startswith("random.")])
@pytest.mark.usually(
    "random.normal", "random.gamma", "random.poisson", "random.categorical", "random.permutation"
)
def test_stand_ins_map_over_keys_on_an_explicit_mesh(name):
    sharding = jax.NamedSharding(jax.make_mesh((2,), ("devices",)), jax.P("devices"))
    seeds = jax.device_put(np.arange(4, dtype=np.int32), sharding)
    result = jax.eval_shape(jax.vmap(lambda seed: CALLS[name].run(seed, None)), seeds)
    assert result.sharding.spec[0] == "devices"
