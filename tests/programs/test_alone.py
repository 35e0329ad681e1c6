"""Long arrays in a replica that runs alone give what they give in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from jaxsim._execution.structure import equations
from jaxsim._programs.mapping import Alone
from tests.marks import thorough
from tests.programs.test_lanes import FLOATS, INTEGERS, assert_same

S = js.seed(41)


def rows(count=24):
    """`e` has edge values. The sums of `v` and `m` are exact in any order."""
    rng = np.random.default_rng(count)
    edges = np.where(rng.random((count, 1)) < 0.5, FLOATS[rng.integers(0, 14, (count, 301))], 0)
    return {
        "e": (edges + rng.normal(size=(count, 301)) * (edges == 0)).astype(np.float32),
        "v": rng.integers(-3, 4, (count, 5001)).astype(np.float32),
        "m": rng.integers(-9, 10, (count, 37, 40)).astype(np.int32),
        "k": INTEGERS[rng.integers(0, len(INTEGERS), (count, 50))],
    }


def alone(function, given):
    return jax.jit(lambda given: Alone(1).map(function, given))(given)


def reducing(e, v, m, k):
    signs = m > 7
    return {
        "edge values": (e.max(), e.min(), e.argmax(), e.argmin(), lax.cummax(e)),
        "by axis": [(f(m, 0), f(m, 1)) for f in (jnp.sum, jnp.max, jnp.argmax, jnp.argmin)],
        "whole": (v.sum(), m.sum(), m.astype("u1").min(), jnp.sign(v[:40] + 0.5).prod()),
        "bits": (
            signs.any(1),
            (~signs).all(0),
            signs.max(),
            signs.argmax(1),
            lax.reduce_xor(k, [0]),
        ),
        "several axes": (m.reshape(37, 5, 8).sum((0, 2)), v.reshape(-1, 3).sum(0)),
        "running": (
            v.cumsum(),
            lax.cumsum(v.reshape(-1, 3), 0, True),
            lax.cumsum(m, 0, True),
            lax.cummin(m, 1),
        ),
        "products": (v @ v[::-1], m[:3] @ m[5]),
        "powers": [0.95**x for x in (abs(m), m, abs(m) + 7)] + [jnp.power(e[0], abs(m[:3]))],
    }


def sorting(e, v, m, k):
    return {
        "whole": (e.sort(), k.sort(), e.argsort(), m.argsort(0), (m > 0).sort(), m[:1, :1].sort()),
        "two keys": jnp.lexsort((m[0], m[1] % 3, m[2] > 0)),
        "selected": (jnp.median(e), jnp.nanmedian(e), jnp.quantile(v, np.float32([0, 0.3, 1]))),
        "ranks": [x.sort()[i] for x in (e, m.ravel(), m.astype("u1").ravel()) for i in (0, 77, -1)],
        "any rank": (e.sort()[k[0]], e.sort().at[k[:2]].get(mode="fill", fill_value=5)),
        "of a changed one": e.sort().at[3].set(9)[2:5],
    }


def indexing(e, v, m, k):
    few, new = k[:7], m.at[k[0], k[1]].add(5).at[k[2]].set(m[3]).at[:, k[3]].max(2)
    return {
        "scatters": [
            getattr(m[0].at[at], name)(m.ravel()[: len(at)] % 3, mode=mode)
            for at in (few, k)
            for name, mode in [("add", "drop"), ("max", "clip"), ("multiply", "drop")]
        ],
        "rows": m.at[few].add(m[:7]),
        "through writes": (new[k[0], k[1]], new[k[4], 3:9], new[few, few], new.ravel()[k[5]]),
        "filled": new.at[few, 2].get(mode="fill", fill_value=-7),
        "through a scatter": v.at[k].add(1)[few],
        "the old after the new": m[new[k[0], k[1]], k[1]],
        "blocks": lax.dynamic_update_slice(new, m[:5, :6], (k[6], k[7])),
        "masked": jnp.where(k[0] > 2, new, m.at[k[5]].set(0)),
        "narrow indices": e[:99].at[k[0].astype("i1")].set(2).at[k[1].astype("u1")].set(3),
        "joins": (jnp.roll(m, (1, -2), (0, 1)), jnp.pad(m, ((1, 0), (2, 3)))),
        "gathers": (v[k], m[few]),
    }


def drawing(e, v, m, k):
    def step(carry, row):
        state, x = carry
        state, (i, j) = js.integers(state, 0, 40, shape=2)
        state, count = js.poisson(state, 1.0 + x[j] % 20)
        state, size = js.gamma(state, 0.5)
        state, place = js.integers(state, 0, 1 + x[i] % 7)
        return (state, x.at[i].add((count + (size > 1) + row).astype(x.dtype))), place

    def until_six(carry):
        state, die = js.integers(carry[0], 0, 100)
        return state, die, carry[2] + 1

    # The low word of this counter wraps within the first block.
    states = [js.advance(S, 2**32 - 40), js.generators.splitmix(1)]
    return {
        "scans": [
            lax.scan(step, (state, m[0]), k[:length] % 5, reverse=reverse)
            for state, length, reverse in zip(states, (50, 9), (False, True), strict=True)
        ],
        "no counter": lax.scan(lambda s, _: js.integers(s, 0, 9), js.generators.pcg64(2), length=9),
        "while": lax.while_loop(lambda x: x[1] != 6, until_six, (js.stream(S, k[0] & 255), 0, 0)),
        "nested": lax.scan(
            lambda state, _: lax.scan(
                lambda s, x: js.integers(s, 0, x), state, abs(m[0, :3]) + 1, reverse=True
            ),
            S,
            length=9,
        ),
        "streams": lax.fori_loop(
            0, 300, lambda i, x: x + js.integers(js.stream(S, i), 0, 9)[1], k.astype(int)
        ),
        "many": js.poisson(S, abs(v[:600]) * 9)[1],
    }


@pytest.mark.parametrize("group", [reducing, sorting, indexing, drawing])
@pytest.mark.parametrize("x64", [False, thorough(True)])
def test_it_agrees_with_vmap(group, x64):
    given, function = rows(), lambda x: group(**x)
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        given["e"] = given["e"].astype(float if x64 else np.float32)
        assert_same(alone(function, given), jax.jit(jax.vmap(function))(given))


def test_a_long_sum_does_not_drift():
    """Added one by one in float32, these would be a hundredth too much."""
    sums = alone(lambda x: (x.sum(), x.cumsum()[-1], x @ x), np.full((1, 10**6 + 7), 0.1, "f4"))
    np.testing.assert_allclose(np.ravel(sums), np.array([0.1, 0.1, 0.01]) * (10**6 + 7), 3e-5)


def test_counters_that_are_not_one_of_64_bits_still_give_the_right_draws():
    """The guess takes `a` and `b` for one counter. It is wrong each time that `a` wraps."""

    def step(x, _):
        a, b = x
        die = js.integers(js.stream(js.stream(S, a), b), 0, 1000)[1]
        return (a + np.uint32(2**29), b + 1), die

    def dice(first):
        return lax.scan(step, (first, first), length=40)[1]

    firsts = np.uint32([0, 7])
    np.testing.assert_array_equal(alone(dice, firsts), jax.vmap(dice)(firsts))


def test_a_loop_makes_its_words_in_vectors():
    def walk(state):
        def two_steps(_, x):
            return lax.fori_loop(0, 2, lambda _, x: js.normal(*x), x)

        return lax.fori_loop(0, 1000, two_steps, (state, jnp.zeros(())))[1]

    jaxpr = jax.make_jaxpr(lambda states: Alone(1).map(walk, states))(js.split(S, 3)).jaxpr
    sizes = [x.outvars[0].aval.size for x in equations(jaxpr) if x.primitive.name == "xor"]
    assert sum(x >= 256 for x in sizes) >= 20


def test_a_median_is_selected_without_a_sort():
    def loops(function):
        text = jax.jit(lambda x: Alone(1).map(function, x)).lower(rows()["e"]).compile().as_text()
        return text.count(" while("), text.count(" sort(")

    # The replicas, and the bits of each middle rank. A sort would take two loops more.
    assert loops(jnp.median) == (3, 0)
