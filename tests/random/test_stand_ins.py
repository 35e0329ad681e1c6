"""`jaxsim.random` against `jax.random`, function by function."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import stats

from jaxsim import random
from jaxsim.random._standing_in import STAND_INS
from tests.marks import thorough
from tests.oracles import LEVEL, fit, frequencies_fit, host_calls
from tests.random.calls import CALLS, SAME_BITS, SAME_LAW, TO_ROUNDING, P

INF, NAN, N = np.inf, np.nan, 2**15
pytestmark = pytest.mark.usefixtures("quick_compiler")


def both(name, *arguments, key=None, **options):
    key = jax.random.key(7) if key is None else key
    ours, theirs = (
        getattr(module, name)(key, *arguments, **options) for module in (random, jax.random)
    )
    assert jax.typeof(ours) == jax.typeof(theirs)
    if jnp.issubdtype(ours.dtype, jax.dtypes.prng_key):
        ours, theirs = map(jax.random.key_data, (ours, theirs))
    return np.asarray(ours), np.asarray(theirs)


def test_the_same_names_and_signatures():
    names = {name for name in vars(jax.random) if name[0] != "_"}
    assert set(random.__all__) == names | {"patch"} and STAND_INS.keys() == CALLS.keys()
    for name in names:
        ours, theirs = getattr(random, name), getattr(jax.random, name)
        assert ours is theirs or inspect.signature(ours) == inspect.signature(theirs)


@pytest.mark.parametrize("name", CALLS)
def test_our_code_runs_in_place_of_jaxs(name):
    program = jax.make_jaxpr(lambda key: getattr(random, name)(key, **CALLS[name](3)))(
        jax.random.key(0)
    )
    assert "name=encrypt" in str(program) and not program.effects


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("name", SAME_BITS)
def test_keys_and_bits_are_jaxs(name, make, dtype):
    np.testing.assert_array_equal(*both(name, key=make(7), **SAME_BITS[name](5)))


def test_narrow_bits_and_chains_under_vmap():
    for dtype in (np.uint8, np.uint16):
        np.testing.assert_array_equal(*both("bits", (2, 3), dtype))
    keys = jax.random.split(jax.random.PRNGKey(0), 3)
    ours, theirs = (
        jax.vmap(lambda k, m=m: m.fold_in(m.split(k)[1], k[0]))(keys) for m in (random, jax.random)
    )
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("name", "x64"),
    [(name, False) for name in TO_ROUNDING]
    + [
        pytest.param(
            name,
            True,
            marks=() if name in ("uniform", "normal", "bernoulli") else pytest.mark.thorough,
        )
        for name in TO_ROUNDING
    ],
)
def test_inversions_agree_to_rounding(name, x64):
    with jax.enable_x64(x64):
        ours, theirs = (x.astype(float) for x in both(name, **TO_ROUNDING[name](2000)))
    tolerance = 1e-11 if x64 and name != "multivariate_normal" else 2e-5
    assert np.isclose(ours, theirs, tolerance, tolerance).mean() > 0.98
    np.testing.assert_allclose(ours, theirs, 2e-3, 2e-3)


def test_gumbels_other_mode_agrees():
    np.testing.assert_allclose(*both("gumbel", (500,), mode="high"), atol=1e-3)


@pytest.mark.parametrize("name", SAME_LAW)
def test_the_others_have_the_law(name):
    arguments, statistic, law = SAME_LAW[name]
    x = np.asarray(getattr(random, name)(jax.random.key(0), **arguments(N)), float)
    x = statistic(x) if statistic else x
    assert fit(x, law) > LEVEL
    x[: N // 8] = np.maximum(x[: N // 8], x[-N // 8 :])
    assert fit(x, law, 16) < LEVEL


def test_samples_and_shuffles_of_arrays():
    key, a = jax.random.key(0), np.arange(400).reshape(2, 200)
    for options in ({}, {"p": a[0] % 2}):
        for count in (3, 100):
            x = np.asarray(random.choice(key, a, (count,), replace=False, axis=1, **options))
            assert len(set(x[0])) == count and (x[1] == x[0] + 200).all()
            assert not options or (x % 2).all()
    assert sorted(random.permutation(key, 9).tolist()) == list(range(9))
    np.testing.assert_array_equal(random.permutation(key, a, 1), a[:, random.permutation(key, 200)])
    logits = np.log(np.float32([[1, 9], [9, 1], [1e-30, 1e-30]]))
    x = np.asarray(random.categorical(key, logits, 0, (N, 2)))
    assert frequencies_fit(x[:, 1], [9, 1, 0]) > LEVEL


@pytest.mark.parametrize("kind", ["rbg", "not partitionable"])
def test_other_keys_and_settings(kind):
    key = jax.random.key(0, impl="rbg" if kind == "rbg" else None)
    with jax.threefry_partitionable(kind == "rbg"):
        for name in ("split", "fold_in", "bits", "normal"):
            np.testing.assert_array_equal(*both(name, key=key, **CALLS[name](5)))
        assert fit(random.poisson(key, 5.0, (N,)), stats.poisson(5)) > LEVEL


BAD = np.float32([NAN, -2.5, 0, INF])
PAIRS = np.stack([BAD[:3], np.float32([1, 1, 0])], 1)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("gamma", (BAD,)),
        thorough("loggamma", (BAD,)),
        thorough("beta", (BAD, 2.0)),
        thorough("dirichlet", (PAIRS,)),
        thorough("t", (BAD[:3],)),
        ("wald", (BAD[[0, 2, 3]],)),
        ("poisson", (BAD[:3],)),
        ("geometric", (np.float32([NAN, 0, 1, 1.5]),)),
        (
            "binomial",
            (np.float32([NAN, -1, 0, INF, 9, 9, 9, 9.5]), np.float32([0.3] * 4 + [NAN, -1, 2, 1])),
        ),
        ("bernoulli", (np.float32([NAN, -1, 0, 1, 2]),)),
        ("truncated_normal", (np.float32([NAN, 2, 1, 50]), np.float32([1, 1, 1, 20]))),
        ("randint", ((3,), np.array([5, 5, 5]), np.array([-9, 5, 6]))),
        ("categorical", (np.float32([[0, NAN], [0, INF], [-INF, -INF], [-INF, 3e38]]),)),
        ("choice", (2, (3,), True, np.float32([0, 0]))),
    ],
)
@pytest.mark.usually("gamma-*", "poisson-*", "binomial-*", "categorical-*", "randint-*")
def test_a_bad_value_gives_what_jax_gives(name, arguments):
    np.testing.assert_array_equal(*both(name, *arguments))


@pytest.mark.parametrize(
    "call",
    [
        lambda m, key: m.normal(m.split(key)),
        lambda m, key: m.normal(0),
        lambda m, key: m.normal(key, (3,), int),
        lambda m, key: m.normal(key, (3,), shape=(3,)),
        lambda m, key: m.gamma(key, np.ones(2), (3,)),
        lambda m, key: m.bernoulli(key, 1),
        lambda m, key: m.choice(key, 3, (4,), replace=False),
        lambda m, key: m.permutation(key, 10.0),
        lambda m, key: jax.jit(m.permutation)(key, 10),
        lambda m, key: jax.jit(m.uniform)(key, (3,)),
    ],
)
def test_a_bad_call_raises_what_jax_raises(call):
    with pytest.raises(Exception) as expected:
        call(jax.random, jax.random.key(0))
    with pytest.raises(expected.type):
        call(random, jax.random.key(0))


def test_calls_that_are_left_to_jax():
    for dtype in (jnp.bfloat16, np.complex64):
        np.testing.assert_array_equal(*both("normal", (3,), dtype))
    np.testing.assert_array_equal(*both("categorical", P, shape=(2,), replace=False))
    assert jax.eval_shape(lambda: random.normal(jax.random.key(0), (10**12,))).size == 10**12
    (size,) = jax.export.symbolic_shape("n")
    exported = jax.export.export(jax.jit(lambda x: random.uniform(jax.random.key(0), x.shape)))
    assert exported(jax.ShapeDtypeStruct((size,), np.float32)).call(P).shape == (4,)


@pytest.mark.parametrize("half", [jnp.bfloat16, thorough(jnp.float16)])
def test_half_precision(half):
    key = jax.random.key(0)
    x = random.gamma(key, 2.0, (N,), half)
    assert x.dtype == half and abs(np.asarray(x, float).mean() - 2) < 0.04
    x = np.asarray(random.truncated_normal(key, 4.0, 5.0, (N,), half), float)
    assert x.min() > 4 and x.max() < 5 and abs(x.mean() - 4.217) < 0.01
    assert abs(np.asarray(random.bernoulli(key, half(2**-10), (32 * N,))).sum() - 1024) < 150


@pytest.mark.parametrize(
    ("name", "arguments", "law"),
    [
        ("poisson", (1e8,), stats.poisson(1e8)),
        ("truncated_normal", (6.0, 1e6), stats.truncnorm(6, INF)),
        ("truncated_normal", (-INF, -30.0), stats.truncnorm(-INF, -30)),
        ("geometric", (1e-7,), stats.geom(1e-7)),
        ("binomial", (2**40, 2.0**-38), stats.poisson(4)),
        ("binomial", (2.0**100, 2.0**-80), stats.poisson(2**20)),
        ("binomial", (2.0**32, 0.75), stats.norm(3 * 2**30, (3 * 2**28) ** 0.5)),
    ],
)
def test_right_where_jax_is_not(name, arguments, law):
    assert fit(getattr(random, name)(jax.random.key(0), *arguments, (N,)), law, 16) > LEVEL


def test_a_rare_coin_and_a_wide_range():
    key = jax.random.key(0)
    rare = jax.jit(
        lambda keys: jax.lax.map(lambda k: random.bernoulli(k, 1e-12, (2**20,)).sum(), keys)
    )
    assert rare(jax.random.split(key, 64)).sum() == 0  # JAX expects 8
    x = np.asarray(random.randint(key, (N,), 0, 3 * 2**29))
    assert frequencies_fit(x >> 29, np.ones(3)) > LEVEL
    x = np.asarray(random.randint(key, (N,), -1000, 1000, np.int8), int)
    assert frequencies_fit(x + 128, np.ones(256)) > LEVEL


def test_gradients_and_vmap():
    keys = jax.random.split(jax.random.key(0), N)
    slope = jax.jit(jax.grad(lambda a: jax.vmap(random.gamma, (0, None))(keys, a).mean()))(2.5)
    assert slope == pytest.approx(1, abs=0.01)
    ours, theirs = (
        jax.jit(jax.grad(lambda *x, m=m: m.truncated_normal(keys[0], *x, (99,)).sum(), (0, 1)))(
            -0.5, 2.0
        )
        for m in (random, jax.random)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    assert np.isfinite(jax.jit(jax.grad(lambda x: random.truncated_normal(keys[0], x, INF)))(0.0))
    assert not host_calls(
        lambda key: [getattr(random, x)(key, **CALLS[x](2)) for x in ("gamma", "choice")],
        jax.random.PRNGKey(0),
    )


@pytest.mark.parametrize("name", ["split", "normal", "poisson", "choice"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_key_is_consumed_once(name, wrap):
    def draw(key):
        return getattr(random, name)(key, **CALLS[name](2))

    with jax.debug_key_reuse(True):
        wrap(lambda key: (random.fold_in(key, 1), draw(key)))(jax.random.key(0))
        with pytest.raises(jax.errors.KeyReuseError):
            wrap(lambda key: (draw(key), random.uniform(key)))(jax.random.key(0))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=() if name in ("normal", "gamma", "categorical") else pytest.mark.thorough
        )
        for name in CALLS
        if "out_sharding" in inspect.signature(getattr(jax.random, name)).parameters
    ],
)
def test_out_sharding_changes_no_draw(name):
    def draw(**options):
        return getattr(random, name)(jax.random.key(0), **CALLS[name](4), **options)

    expected = draw()
    with jax.set_mesh(jax.make_mesh((2,), ("devices",))):
        found = draw(out_sharding=PartitionSpec("devices"))
    assert found.sharding.spec[0] == "devices"
    np.testing.assert_allclose(found, expected, 1e-5, 1e-6)


def test_a_change_of_jaxs_settings_is_seen():
    for impl in ("rbg", "unsafe_rbg"):
        with jax.default_prng_impl(impl):
            key = jax.random.PRNGKey(73)
            np.testing.assert_array_equal(random.split(key), jax.random.split(key))
    key = jax.random.PRNGKey(73)
    random.normal(key)
    with jax.legacy_prng_key("error"), pytest.raises(ValueError, match="Legacy uint32 key"):
        random.normal(key)
    for _ in range(2):
        with jax.legacy_prng_key("warn"), pytest.warns(UserWarning, match="Legacy uint32 key"):
            random.normal(key)


def test_a_numpy_size_may_follow_a_tuple():
    sizes = [(2, 3), np.int64(4), (4,), np.int32(2)]
    assert [random.split(jax.random.key(0), x).size for x in sizes] == [6, 4, 4, 2]


@pytest.mark.parametrize("bounds", [(-2, 2), (5.9, INF), (7.5, 9.0)])
def test_truncated_normals_are_the_same_for_bounds_on_the_host_or_traced(bounds):
    def draw(*bounds):
        return random.truncated_normal(jax.random.key(1), *bounds, (50,))

    np.testing.assert_allclose(draw(*bounds), jax.jit(draw)(*bounds), rtol=1e-6, atol=1e-7)
