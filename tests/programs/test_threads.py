"""A function in the threads of a Pallas kernel gives what it gives under vmap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsim._execution import plan
from jaxsim._execution.mosaic import Mosaic
from jaxsim._execution.structure import equations
from jaxsim._programs.lanes.shapes import Unsupported
from jaxsim._programs.threads import call
from jaxsim._programs.threads.mapper import Threads
from tests.programs.test_lanes import GROUPS, WHOLE, assert_same, rows

pytestmark = pytest.mark.usefixtures("quick_compiler")

LEFT_OUT = {"bessel_i0e", "bessel_i1e", "digamma", "reduce_precision"}
DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]


def in_threads(function, given):
    target = call.Interpreter(True) if jax.default_backend() == "cpu" else Mosaic()
    return Threads(target).map(function, given)


def assert_as_under_vmap(function, given):
    with jax.numpy_dtype_promotion("standard"):
        found = jax.jit(functools.partial(in_threads, function))(given)
        assert_same(found, jax.jit(jax.vmap(function))(given))


def supported(group, x):
    return {name: value for name, value in group(**x).items() if name not in LEFT_OUT}


@pytest.mark.parametrize("group, x64", [*((x, False) for x in GROUPS), (GROUPS[-1], True)])
@pytest.mark.usually("[!w]*-False")
def test_threads_agree_with_vmap(group, x64):
    with jax.enable_x64(x64), plan.using(plan.THREAD):
        assert_as_under_vmap(functools.partial(supported, group), rows(230))


def edges(dtype):
    if dtype.kind == "f":
        ends = [x + step for bits in (7, 8, 15, 31, 32, 63, 64) for x in (2.0**bits, -(2.0**bits))
                for step in (0, -0.5)]  # fmt: skip
        return np.array([*ends, 0, -0.0, 0.5, -0.5, 1.5, 2.5, np.inf, -np.inf, np.nan], dtype)
    bits = 8 * dtype.itemsize
    values = [0, 1, 2, 5, bits - 1, bits, bits + 1, 2 ** (bits - 1) - 1, 2 ** (bits - 1), -1, -7]
    return np.array([x % 2**bits for x in values], np.uint64).astype(dtype)


def operations(x, y):
    x = jnp.asarray(x)
    names = ["max", "min", "eq", "ne", "lt", "le", "gt", "ge"]
    if x.dtype != bool:
        names += ["add", "sub", "mul"] + (WHOLE.split() if x.dtype.kind != "f" else ["rem"])
        names = [name for name in names if name != "mulhi" or x.dtype.itemsize < 8]
    found = {name: getattr(lax, name)(x, y) for name in names}
    found |= {f"to {other}": x.astype(other) for other in DTYPES}
    if x.dtype.kind in "iu":
        found |= {"bits": (lax.clz(x), lax.population_count(x), ~x, -x, abs(x), lax.sign(x), x**3)}
        other = f"{'iu'[x.dtype.kind == 'i']}{x.dtype.itemsize}"
        found |= {"signedness": lax.bitcast_convert_type(x, other) < np.ones((), other)}
    return found | {"select": jnp.where(x < y, x, y), "round": jnp.rint(x.astype("f4"))}


@pytest.mark.parametrize("dtype", [np.dtype(x) for x in DTYPES if x not in ("u1", "i2")], ids=str)
@pytest.mark.usually("int8", "float32")
@pytest.mark.on_any_device
def test_the_results_that_a_gpu_leaves_undefined_are_those_of_xla(dtype, x64):
    """Each operation has two operands that are traced, then one that is known, and then both.

    On a GPU, the select of booleans fails if ptxas is older than 13.4. That loses a negation when
    one instruction gives both `y & ~x` and `y | ~x`, and later logic joins one of them to x or y.
    """
    values = edges(dtype)
    pairs, known = [x.ravel() for x in np.meshgrid(values, values)], values[[0, 5, -3, -2, -4]]

    def each(known, pair):
        return [operations(*pair)] + [operations(x, y) for y in known for x in (pair[0], known[-1])]

    found = jax.jit(lambda pairs: in_threads(functools.partial(each, known), pairs))(pairs)
    assert_same(found, jax.jit(jax.vmap(each, (None, 0)))(known, pairs))


@pytest.mark.parametrize("dtype", [*map(np.dtype, DTYPES)], ids=str)
@pytest.mark.usually("int8", "uint64", "float64")
def test_mosaic_gpu_lowers_every_operation(dtype, x64):
    def each(x):
        return [operations(x, y) for y in (x, edges(dtype)[-1])]

    traced = jax.jit(lambda x: Threads(Mosaic()).map(each, x)).trace(edges(dtype))
    assert "mosaic_gpu" in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.on_any_device
def test_a_large_table_is_read_where_it_lies():
    cube = np.random.default_rng(0).integers(0, 999, (20, 30, 40))

    def read(cube, x):
        i, j, k = x["k"]
        face = cube[i]
        return (
            (cube[i, j, k], face[j, k], face[j, 3:9:2], face.T[k, :4], cube[:5, j, k]),
            lax.broadcast_in_dim(face, (40, 30), (1, 0))[k, j],
            (cube[i, :, k].sum(), lax.dynamic_slice(cube, (i, j, k), (2, 1, 3))),
            lax.scan(lambda total, row: (3 * total + row[j], None), i, cube.reshape(600, 40))[0],
        )

    given = rows(99)
    found = jax.jit(lambda cube: in_threads(functools.partial(read, cube), given))(cube)
    assert_same(found, jax.jit(jax.vmap(read, (None, 0)))(cube, given))


@pytest.mark.on_any_device
def test_a_loop_that_starts_past_its_bound_keeps_its_counter():
    def count(i):
        return lax.while_loop(lambda x: x[0] < x[1], lambda x: (x[0] + 1, x[1]), (i, 3))[0]

    assert in_threads(count, np.int32([0, 3, 9])).tolist() == [3, 3, 9]


def test_the_kernel_has_only_scalars_and_a_few_operations():
    """These are the ones whose lowering by Mosaic GPU has been read."""
    basic = """add and bitcast_convert_type clamp cond convert_element_type div eq get le lt max
    min mul ne neg or rem select_n shift_left shift_right_arithmetic shift_right_logical sub while
    xor"""

    class Opaque(call.Interpreter):
        def function(self, name, *scalars):
            return scalars[0]

        def store(self, reference, index, value):
            pass

        def launch(self, body, threads, inputs, outputs):
            def kernel(number, *arrays):
                body(number, *([jax.new_ref(x) for x in own] for own in arrays))

            traced.append(jax.make_jaxpr(kernel)(np.int32(0), inputs, outputs))
            return [jnp.zeros(x.shape, x.dtype) for x in outputs]

    traced = []
    with plan.using(plan.THREAD), jax.numpy_dtype_promotion("standard"):
        function = lambda x: [supported(group, x) for group in (GROUPS[0], GROUPS[-1])]  # noqa: E731
        jax.eval_shape(lambda x: Threads(Opaque(False)).map(function, x), rows(9))
    found = [x for x in equations(traced[0].jaxpr) if x.primitive.name != "new_ref"]
    assert not {x.primitive.name for x in found} - set(basic.split())
    assert not any(x.aval.shape for equation in found for x in equation.outvars)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: lax.digamma(x["a"]),
        lambda x: jnp.sin(jnp.tile(x["v"], 52) + np.arange(260, dtype=np.float32)).sum(),
        lambda x: lax.fori_loop(0, x["i"], lambda _, x: jnp.roll(x, 1), jnp.tile(x["v"], 52)),
    ],
)
def test_what_has_no_rule_or_is_too_large_is_refused(function):
    with pytest.raises(Unsupported):
        jax.eval_shape(functools.partial(in_threads, function), rows(9))
