"""A function in lanes gives what it gives under vmap, for every operation that has a rule."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

import jaxsim as js
from jaxsim._execution import control, layout
from jaxsim._execution.structure import equations
from jaxsim._programs.lanes.evaluation import Lanes
from jaxsim._programs.lanes.rolling import rolled_p
from jaxsim._programs.lanes.shapes import Unsupported
from jaxsim._programs.mapping import Alone, Kernel
from jaxsim._programs.program import Program
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")

FLOATS = np.float32([0, -0.0, 1, -1, 0.5, -2.5, 3, 1e-30, 1e30, np.inf, -np.inf, np.nan, 0.3, 7.5])
# As indices, most of these are out of range for some array.
INTEGERS = np.int32([0, 1, 2, 3, 4, 5, -1, -2, -7, 31, 32, 39, 40, 41, 2**31 - 1, -(2**31)])
TABLE = np.arange(40 * 3, dtype=np.float32).reshape(40, 3) ** 2


def rows(count):
    """Edge values, and a matrix `m` of small whole numbers whose sums are exact in any order."""
    rng = np.random.default_rng(count)

    def some(values, *shape):
        return rng.permuted(np.resize(values, (count, *shape)))

    floats = {"a": some(FLOATS), "b": some(FLOATS), "v": some(FLOATS, 5)}
    integers = {"i": some(INTEGERS), "j": some(INTEGERS), "k": some(INTEGERS, 3)}
    return floats | integers | {"m": rng.integers(-3, 4, (count, 4, 5)).astype(np.float32)}


UNARY = """abs acos acosh asin asinh atan atanh bessel_i0e bessel_i1e cbrt ceil cos cosh digamma erf
erf_inv erfc exp exp2 expm1 floor is_finite lgamma log log1p logistic neg round rsqrt sign sin sinh
sqrt square tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne nextafter pow rem sub"
WHOLE = """bitwise_and bitwise_or bitwise_xor div mulhi rem shift_left shift_right_arithmetic
shift_right_logical"""


def elementwise(a, b, v, i, j, **_):
    found = {name: getattr(lax, name)(a) for name in UNARY.split()}
    found |= {f"{name} of two": getattr(lax, name)(a, b) for name in BINARY.split()}
    found |= {f"whole {name}": getattr(lax, name)(i, j) for name in WHOLE.split()}
    return found | {
        "bits": (lax.clz(i), lax.population_count(i), ~i, lax.bitcast_convert_type(a, np.int32)),
        "casts": [a.astype(x) for x in (np.int32, np.uint8, bool)] + [i.astype(np.float32)],
        "others": (a**3, a**-2, jnp.log2(a), lax.clamp(a, v, b)),
        "reduce_precision": lax.reduce_precision(a, 5, 10),
        "polynomial": jnp.polyval(np.float32([1, 2, 3]), a) + 0 * jnp.log10(b),
        "total order": (lax.lt_to_p.bind(a, b), lax.le_to_p.bind(a, b), lax.eq_to_p.bind(a, b)),
        "selects": (lax.select(a < b, v, -v), lax.select_n(i & 1, a, b), jnp.where(v < a, 1, v)),
        "scalar with array": (lax.add(a, v), lax.mul(np.float32(2), v), v * np.float32(range(5))),
        "other widths": [
            lax.bitcast_convert_type(x, dtype)
            for x, dtype in [(i, "u1"), (v, "i2"), ((v[:2] > 0).astype("i2") * -9, "u4")]
        ],
        "slopes that are partly constant": jax.grad(lambda x: x**2 / 2 - 0.3 * x)(a),
        "derivative": jax.grad(lambda x: x * x + jnp.arctanh(x) + jnp.tanh(x))(a),
    }


def shapes(a, v, m, **_):
    fixed = np.float32(range(5))
    return {
        "reshapes": (m.reshape(2, 10), lax.reshape(m, (20,), (1, 0)), m[None].squeeze(0), m.T),
        "broadcasts": (jnp.broadcast_to(v, (2, 5)), m[:, :1] + v[None], jnp.tile(m, (2, 3))),
        "permuted": [lax.broadcast_in_dim(m, *x) for x in [((5, 4), (1, 0)), ((5, 2, 4), (2, 0))]],
        "slices": (m[1:, ::2], v[::-1], jnp.split(m, [1, 3], 1), jnp.unstack(m, axis=1)),
        "joins": (jnp.stack([v, fixed], 1), jnp.concatenate([m, fixed[None]]), jnp.roll(v, 2)),
        "pads": (
            lax.pad(m, a, [(1, -1, 1), (0, 2, 0)]),
            jnp.pad(v, 2),
            lax.pad(fixed, a, [(1, 1, 0)]),
        ),
        "joined to nothing": jnp.concatenate([v[:0], v, v[2:2]]),
        "empty": jnp.empty(5, v.dtype).at[:].set(v),
        "iota": jnp.arange(5.0, dtype=v.dtype) * v,
    }


def reductions(v, m, k, **_):
    long, signs = jnp.tile(m, (3, 1)).ravel(), m > 0
    running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
    return {
        "of edge values": (v.max(), v.min(), v.argmax(), v.argmin(), lax.cummax(v)),
        "by axis": [(f(m, 0), f(m, 1)) for f in (jnp.sum, jnp.prod, jnp.argmax, jnp.argmin)],
        "whole": (m.sum(), signs.any(1), signs.all(0), lax.reduce_xor(k, [0]), k.sum()),
        "of booleans": (signs.argmax(1), signs.argmin(), signs.max(0), signs.cumsum(1)),
        "in a loop": (long.sum(), long.argmin(), long.max()),
        "running": [(f(m, 1), f(m, 0, reverse=True)) for f in running],
        "products": (m @ m.T, m[0] @ m[1], TABLE[:2].T @ m[:2], jnp.einsum("ij,ij->i", m, m)),
        "of another type": [
            lax.dot(m[0] / 2, x, preferred_element_type=np.int32)
            for x in (m[1] / 4, m[1].astype(int))
        ],
        "outer and integer": (jnp.einsum("i,j->ij", m[0], m[1]), k @ k),
    }


def reading(i, j, k, v, m, **_):
    table = jnp.asarray(TABLE)
    found = {
        f"{mode} from {x.shape}": [
            x.at[index].get(mode=mode) for index in (i, k, (i, j), (slice(None), k), (k, k), (1, j))
        ]
        for mode in ("clip", "fill")
        for x in (m, table[:7], table)
    }
    return found | {
        "plain": (
            v[i],
            table[i],
            m[np.array([3, 0, 0])],
            v[i.astype(np.int8)],
            v[j.astype(np.uint32)],
        ),
        "wrapped fill": jnp.take(np.uint8([3, 1, 4]), k, fill_value=-1),
        "windows": (lax.dynamic_slice(m, (i, j), (2, 3)), lax.dynamic_slice(table, (i, j), (1, 3))),
        "batched": jnp.take_along_axis(m[:3], k[:, None], 1),
        "shared index": lax.scan(lambda _, n: (None, (m[n], m[:, n])), None, np.int32([0, 9]))[1],
        "search": jnp.interp(v, TABLE[:, 0], TABLE[:, 1]),
    }


def writing(a, i, j, k, v, m, **_):
    found = {
        f"{name}, {mode}": [
            getattr(m.at[index], name)(new, mode=mode)
            for index, new in [(i, v), ((i, j), a), ((slice(None), j), 2.0), ((2, slice(1, 3)), a)]
        ]
        for name in ("set", "add", "subtract", "multiply", "min", "max")
        for mode in ("clip", "drop")
    }
    return found | {
        "repeated places": (m.at[k].add(m[:3]), jnp.zeros(4, np.int32).at[k % 4].add(1)),
        "batched": jnp.put_along_axis(m[:3], k[:, None], a, 1, inplace=False),
        "windows": lax.dynamic_update_slice(m, v[None], (i, j)),
        "shared index": lax.fori_loop(0, 7, lambda n, x: x.at[n].add(v), m),
    }


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def collatz(n):
    """It never returns for 0, so a lane that is not meant to run it must be masked."""
    step = lambda c: (jnp.where(c[0] & 1 == 1, 3 * c[0] + 1, c[0] >> 1), c[1] + 1)  # noqa: E731
    return lax.while_loop(lambda c: c[0] != 1, step, (n, 0))[1]


def control_flow(a, b, i, k, v, m, **_):
    def with_shared_branch(c, x):
        new = lax.cond(c[1] > 1, lambda: (c[0] + x, c[2]), lambda: (c[2], x))
        return (new[0], c[1] + 1, new[1]), c[0]

    def until_all(mask):
        return control.while_loop(lambda x: x < 5, lambda x: jnp.minimum(x + 1, 5), mask)

    n, state = i & 31, js.stream(js.seed(1), i & 255)
    return {
        "while": (collatz(n + 1), jax.vmap(collatz)((k & 7) + 1), lax.fori_loop(0, n, jnp.add, 0)),
        "branches": (
            lax.cond(a < b, lambda: v, lambda: -v),
            lax.switch(i, [abs, jnp.negative, jnp.sign], v),
        ),
        "scans": [
            lax.scan(with_shared_branch, (np.float32(0), 0, np.float32(1)), m[0], reverse=x)
            for x in (False, True)
        ],
        "any lane": (
            until_all(n & 3),
            control.branch(a > 1e9, lambda: jnp.minimum(a, 1e9), lambda: a),
        ),
        "calls": (jax.checkpoint(jnp.sin)(a), doubled(a), jax.nn.relu(b), jax.jit(jnp.add)(a, b)),
        "identities": [
            f(v) for f in (lax.stop_gradient, lax.optimization_barrier, jax.device_put, jnp.copy)
        ]
        + [checkpoint_name(v, "v"), layout.materialize(lambda: v)],
        "by platform": lax.platform_dependent(v, tpu=jnp.negative, default=jnp.square),
        "an update of itself": Program.trace("", lambda v: v.at[1:].set(v[:-1]), v)(v),
        "samplers": (js.poisson(state, abs(m[0]) * 9)[1], js.uniform(state, shape=3)[1]),
    }


GROUPS = [elementwise, shapes, reductions, reading, writing, control_flow]


def in_lanes(function, given):
    return jax.jit(lambda given: Kernel(1).map(function, given))(given)


def assert_same(found, expected):
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert x.dtype == y.dtype, path
        np.testing.assert_allclose(
            x, y, 2e-5 * (x.dtype.kind == "f"), err_msg=str(path), strict=True
        )


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("width", ["many lanes", "one lane", thorough("x64")])
def test_lanes_agree_with_vmap(group, width, monkeypatch):
    if width == "one lane":
        monkeypatch.setattr(Kernel, "width", lambda *_: 1)
    given, function = rows(230), lambda x: group(**x)
    with jax.enable_x64(width == "x64"), jax.numpy_dtype_promotion("standard"):
        assert_same(in_lanes(function, given), jax.jit(jax.vmap(function))(given))


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("x64", [False, thorough(True)])
def test_and_so_do_replicas_that_run_alone(group, x64):
    given, function = rows(230), lambda x: group(**x)
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        found = jax.jit(lambda given: Alone(1).map(function, given))(given)
        assert_same(found, jax.jit(jax.vmap(function))(given))


def test_every_rule_is_tried():
    one = jax.tree.map(lambda x: x[0], rows(1))
    jaxprs = [jax.make_jaxpr(lambda x, group=group: group(**x))(one).jaxpr for group in GROUPS]
    tried = {equation.primitive.name for jaxpr in jaxprs for equation in equations(jaxpr)}
    # Only some versions of JAX make these.
    newer = {"call_hi_primitive", "empty", "log2", "one_minus_square", "polynomial"}
    tried |= {rolled_p.name}  # in test_rolling.py
    assert Lanes.rules.keys() - tried <= newer | {"closed_call", "reshard", "stage"}


def test_a_lane_that_does_not_take_a_branch_does_not_run_its_loop():
    found = in_lanes(lambda n: lax.cond(n > 0, collatz, lambda n: -1, n), np.int32([0, 6, 27] * 6))
    assert found.tolist() == [-1, 8, 111] * 6


@pytest.mark.parametrize("x64", [False, True])
def test_a_branch_that_passes_its_inputs_on_keeps_every_bit(x64):
    """Such values are selected by bitwise operations."""
    rng, names = np.random.default_rng(0), ["i1", "u2", "i4", "f4", *["u8", "f8"] * x64]
    shapes = dict(zip(names, [(70,), (70, 3)] * 3, strict=False))
    new, old = (
        {x: np.frombuffer(rng.bytes(1680), x, np.prod(s)).reshape(s) for x, s in shapes.items()}
        for _ in range(2)
    )
    new["f4"] = np.where(np.arange(3) > 0, new["f4"], np.float32([-0.0, np.nan] * 35)[:, None])
    taken = rng.random(70) < 0.5
    with jax.enable_x64(x64):
        found = in_lanes(lambda x: lax.cond(x[0], lambda: x[1], lambda: x[2]), (taken, new, old))
    for name in names:
        assert found[name].tobytes() == np.where(taken, new[name].T, old[name].T).T.tobytes()


def test_any_function_of_parameters_runs_before_the_kernel():
    def both(mapped, table):
        return mapped(
            lambda i: jnp.sort(jnp.cumsum(jnp.sin(table)))[i], np.int32(range(0, 10**5, 999))
        )

    table = np.arange(10**5, dtype=np.float32)
    found = jax.jit(functools.partial(both, Kernel(1).map))(table)
    assert_same(found, jax.jit(functools.partial(both, lambda f, x: jax.vmap(f)(x)))(table))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sort(x["v"]),
        lambda x: jnp.tile(x["v"], 999),
        lambda x: x["v"].at[x["i"]].apply(jnp.sin),
        lambda x: lax.dynamic_update_slice(x["v"], x["v"][:2], [x["i"]]),
        lambda x: lax.bitcast_convert_type(x["a"], np.float16),
        lambda x: 2 * x["a"].astype(jnp.bfloat16),
        lambda x: x["v"][:0].sum(),
    ],
)
def test_what_has_no_rule_is_refused_and_not_guessed(function):
    with pytest.raises(Unsupported):
        jax.eval_shape(functools.partial(in_lanes, function), rows(128))
