"""The promises that every sampler keeps, on every kind of generator."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.sharding import AxisType, Mesh, PartitionSpec

import jaxsim as js
from tests.laws.cases import GENERATORS, SAMPLERS, TYPICAL, in_both_dtypes, typical
from tests.marks import thorough
from tests.oracles import compilations, host_calls, replay, same

N = 40
pytestmark = pytest.mark.usefixtures("quick_compiler")
every_sampler = pytest.mark.parametrize("name", SAMPLERS)
with_parameters = pytest.mark.parametrize("name", [k for k, v in SAMPLERS.items() if v.name])


def draw(name, state, x=None, shape=N):
    entry = SAMPLERS[name]
    return entry.draw(state, np.float32(entry.good) if x is None else x, shape=shape)


@functools.cache
def expected(name):
    return np.asarray(draw(name, js.seed(1))[1])


def is_marked(x):
    x = np.asarray(x)
    return (
        np.isnan(x)
        if x.dtype.kind == "f"
        else x == (np.iinfo(x.dtype).min if x.dtype != bool else 0)
    )


def assert_in_support(name, x):
    low, high = SAMPLERS[name].support
    x = np.asarray(x, float)
    assert np.isfinite(x).all() and low <= x.min() and x.max() <= high


@pytest.mark.parametrize("name", typical())
def test_single_draws_in_a_checked_scan_equal_one_call(name):
    def scan(state, x):
        return lax.scan(lambda state, _: draw(name, state, x, ()), state, length=N)

    entry, checked = SAMPLERS[name], jax.jit(checkify.checkify(scan))
    error, (state, draws) = checked(js.seed(1), entry.good)
    same(draws, expected(name))
    assert error.get() is None and repr(state) == repr(draw(name, js.seed(1))[0])
    assert entry.bad is None or entry.name in checked(js.seed(1), entry.bad)[0].get()


@pytest.mark.parametrize("name", typical())
def test_vmap_within_shard_map_changes_nothing(name):
    def lanes(seeds, x):
        return jax.vmap(lambda seed, x: draw(name, js.seed(seed), x)[1])(seeds, x)

    split = PartitionSpec("devices")
    mesh = Mesh(np.array(jax.devices()[:2]), "devices")
    sharded = jax.jit(jax.shard_map(lanes, mesh=mesh, in_specs=split, out_specs=split))
    entry = SAMPLERS[name]
    values = [entry.good, entry.good, entry.good if entry.bad is None else entry.bad, entry.good]
    draws = np.asarray(sharded(np.array([0, 1, 1, -1]), np.array(values)))
    same(draws[1], expected(name))
    same(draws[0], draw(name, js.seed(0))[1])
    assert is_marked(draws[3]).all()  # a seed out of range
    assert entry.bad is None or is_marked(draws[2]).all()


@with_parameters
def test_a_bad_value_is_named(name):
    entry = SAMPLERS[name]
    with pytest.raises(ValueError, match=rf"\b{entry.name}\b"):
        draw(name, js.seed(1), np.float32(entry.bad))


@pytest.mark.parametrize("name", ["normal", "integers", "gamma", "poisson", "binomial", "discrete"])
def test_a_traced_bad_value_spoils_only_its_own_draws(name):
    entry, bad = SAMPLERS[name], np.arange(N) % 7 == 3
    draws = jax.jit(lambda x: draw(name, js.seed(1), x)[1])(np.where(bad, entry.bad, entry.good))
    np.testing.assert_array_equal(is_marked(draws), bad)
    same(draws[~bad], expected(name)[~bad])


@every_sampler
@pytest.mark.usually(*TYPICAL)
def test_new_values_do_not_recompile(name):
    draw(name, js.seed(1))
    change = 1 if SAMPLERS[name].name == "n" or name == "integers" else 0.01
    state, value = js.seed(2), np.float32(SAMPLERS[name].good + change)
    with compilations() as compiled:
        draw(name, state, value)
    assert not compiled


@in_both_dtypes()
@pytest.mark.usually(*(f"{name}-*" for name in TYPICAL), "beta-*", "binomial-*", "cauchy-*")
def test_extreme_words_stay_in_the_support(name, dtype):
    top = 2**64
    words = [0, 1, 2**11, 2**32 - 1, 2**32, 2**63 - 1, 2**63, top - 2**32, top - 2, top - 1]
    if name == "rejection":  # it skips along its stream, so it gets a generator stuck at 0
        draws = js.rejection(js.generators.lcg(0, 0, top, 1), jnp.cos, (-1, 1), 1, shape=2)[1]
    else:
        draws = draw(name, replay(words), shape=N)[1]
    assert_in_support(name, draws)


@pytest.mark.parametrize("name", typical(k for k, v in SAMPLERS.items() if v.smooth))
def test_draws_are_differentiable(name):
    slope = jax.jit(jax.grad(lambda x: jnp.arctan(draw(name, js.seed(1), x)[1]).sum()))
    value = slope(SAMPLERS[name].good)
    assert np.isfinite(value) and value != 0


# Samplers see only uniforms, so each generator meets `uniform` and one other way of using them.
# `pytest -m thorough` runs every other pair.
CLASSICAL = [kind for kind in GENERATORS if kind != "threefry"]
WAYS = ("beta", "gamma", "integers", "poisson", "rejection", "discrete", "normal")
DEALT = {*zip(WAYS, CLASSICAL, strict=True), *itertools.product(["uniform"], CLASSICAL)}
PAIRS = [
    pytest.param(*pair, marks=() if pair in DEALT else pytest.mark.thorough)
    for pair in itertools.product(SAMPLERS, CLASSICAL)
]


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_cutting_a_call_changes_nothing_on_any_generator(name, kind):
    start = GENERATORS[kind]()
    end, whole = draw(name, start, shape=(2, N))
    state, first = draw(name, start)
    state, second = draw(name, pickle.loads(pickle.dumps(state)))
    same(np.stack([first, second]), whole)
    assert repr(state) == repr(end) != repr(start)
    assert_in_support(name, whole)


@pytest.mark.parametrize("kind", GENERATORS)
@pytest.mark.usually("threefry")
def test_samplers_and_generators_lower_for_accelerators(kind):
    names = SAMPLERS if kind == "threefry" else ["normal", "rejection"]

    def everything(state, x):
        return [draw(name, state, x) for name in names], js.advance(state, 2**20)

    assert not host_calls(everything, GENERATORS[kind](), 1.0)


def test_a_host_call_would_be_noticed():
    with pytest.raises((ValueError, NotImplementedError), match="callback"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), np.float32(1))


@every_sampler
def test_an_empty_shape_draws_nothing(name):
    state, draws = jax.eval_shape(lambda: draw(name, js.seed(1), shape=(0, 3)))
    assert draws.shape[:2] == (0, 3) and isinstance(state, js.State)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: js.normal(jax.random.key(0)), TypeError, "from_key"),
        (lambda: js.normal(js.normal(js.seed(0))), TypeError, "unpack"),
        (lambda: js.normal(js.split(js.seed(0))), ValueError, "vmap"),
        (lambda: js.normal(js.seed(0), "1"), TypeError, "loc"),
        (lambda: js.normal(js.seed(0), shape=(-1,)), ValueError, "shape"),
        (lambda: js.normal(js.seed(0), shape=2.5), TypeError, "shape"),
        (lambda: js.normal(js.seed(0), shape=(2**20, 2**20)), ValueError, "limit"),
        (lambda: js.normal(js.seed(0), [1, 2], shape=3), ValueError, "broadcast"),
        (lambda: js.normal(js.seed(0), dtype=int), TypeError, "dtype"),
        (lambda: js.normal(js.seed(0), dtype="float64"), ValueError, "x64"),
    ],
)
def test_common_slips_are_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


@pytest.mark.parametrize(
    "name", ["gamma", "multivariate_normal", "discrete", "categorical", thorough("hypergeometric")]
)
@pytest.mark.parametrize("axis", [thorough(AxisType.Auto), AxisType.Explicit])
def test_sharded_parameters_change_nothing(name, axis):
    mesh = jax.make_mesh((2,), ("devices",), axis_types=(axis,))
    x = np.full(N, SAMPLERS[name].good, np.float32)
    with jax.set_mesh(mesh):
        draws = jax.jit(lambda x: draw(name, js.seed(1), x)[1])(
            jax.device_put(x, PartitionSpec("devices"))
        )
    same(draws, expected(name))
    assert axis == AxisType.Auto or not draws.is_fully_replicated
