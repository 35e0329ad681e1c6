import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import stats

import jaxsim as js
from jaxsim._execution import plan
from tests.laws.cases import GENERATORS
from tests.oracles import LEVEL, fit, frequencies_fit, host_calls, replay


def many(draw, count=2**16):
    return np.asarray(jax.jit(jax.vmap(lambda state: draw(state)[1]))(js.split(js.seed(0), count)))


def every_word(*ranges):
    """States that make each combination of choices from these ranges, once."""
    states = [
        replay([(2 * i + 1) * 2**63 // n for i, n in zip(places, ranges, strict=True)])
        for places in itertools.product(*map(range, ranges))
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


@pytest.mark.parametrize("sequential", [True, False])
def test_each_order_comes_from_exactly_one_combination(sequential):
    with plan.using(plan.CPU._replace(on_cpu=sequential)):
        orders = jax.vmap(lambda state: js.permutation(state, 5)[1])(every_word(1, 2, 3, 4, 5))
        long = js.permutation(js.seed(0), 10_000)[1]
    assert sorted(map(tuple, orders.tolist())) == list(itertools.permutations(range(5)))
    with jax.enable_x64():
        u, expected = np.asarray(js.uniform(js.seed(0), shape=10_000)[1]), []
    for i, place in enumerate((u * np.arange(1, 10_001)).astype(int)):
        expected.append(i)
        expected[i], expected[place] = expected[place], i
    assert long.tolist() == expected


def test_a_few_of_many_are_the_first_swaps_of_a_shuffle():
    rng, n = np.random.default_rng(0), 10**9
    draw = jax.jit(lambda state: js.choice(state, n, replace=False, shape=40)[1])
    for _ in range(30):  # targets crowded at the front, so that the swaps collide
        targets, moved, expected = np.arange(40) + rng.integers(0, 9, 40), {}, []
        for i, j in enumerate(targets.tolist()):
            expected.append(moved.get(j, j))
            moved[j] = moved.get(i, i)
        words = [(2 * (j - i) + 1) * 2**63 // (n - i) for i, j in enumerate(targets.tolist())]
        assert draw(replay(words)).tolist() == expected


def test_a_sample_of_a_billion_needs_memory_for_the_sample():
    draw = jax.jit(lambda state: js.choice(state, 10**9, replace=False, shape=100_000)[1])
    program = draw.lower(js.seed(0)).compile()
    x = np.asarray(program(js.seed(0)))
    assert program.memory_analysis().temp_size_in_bytes < 10**7
    assert len(set(x)) == len(x) and fit(x, stats.randint(0, 10**9)) > LEVEL


@pytest.mark.parametrize(("n", "count"), [(5, 3), (70, 2)])
def test_every_ordered_sample_is_equally_likely(n, count):
    x = many(lambda state: js.choice(state, n, replace=False, shape=count), 2**17)
    law = np.zeros((n,) * count)
    law[tuple(np.transpose(list(itertools.permutations(range(n), count))))] = 1
    assert frequencies_fit(np.ravel_multi_index(x.T, law.shape), law.ravel()) > LEVEL


@pytest.mark.parametrize(
    ("kind", "p"), [(jnp.array, [5, 0, 2, 9, 1]), (np.array, [5e-300, 0, 2e-300, 9e200, 1e-300])]
)
def test_weighted_without_replacement_is_one_at_a_time(kind, p):
    p = kind(p)
    x = many(lambda state: js.choice(state, 5, p=p, replace=False, shape=3))
    weights, law, by_product = np.array(p, float), np.zeros((5, 5, 5)), np.zeros((5, 5, 5))
    for order in itertools.permutations([0, 2, 3, 4], 3):
        left = [np.delete(weights, order[:i]).sum() for i in range(3)]
        law[order] = math.prod(weights[i] / total for i, total in zip(order, left, strict=True))
        by_product[order] = law[order] ** 0.9
    outcomes = np.ravel_multi_index(x.T, law.shape)
    assert (
        frequencies_fit(outcomes, law.ravel())
        > LEVEL
        > frequencies_fit(outcomes, by_product.ravel())
    )


def test_keys_that_round_alike_favour_no_order():
    n = 2**18
    x = js.choice(js.seed(0), n, p=jnp.full(n, 1e-30), replace=False, shape=n)[1]
    assert abs((np.diff(x) > 0).sum() - n / 2) < 4.5 * (n / 12) ** 0.5


def test_arrays_are_taken_along_an_axis():
    state, a = js.seed(0), np.arange(24.0).reshape(2, 4, 3)
    for options in ({}, {"replace": False}, {"p": [1, 2, 3, 4]}):
        index = js.choice(state, 4, shape=(2, 2), **options)[1]
        found = js.choice(state, a, axis=-2, shape=(2, 2), **options)[1]
        np.testing.assert_array_equal(found, a[:, index])
    order = js.permutation(state, 4)[1]
    np.testing.assert_array_equal(js.permutation(state, a, axis=1)[1], a[:, order])
    keys = jax.random.split(jax.random.key(0), 4)
    assert (js.permutation(state, keys)[1] == keys[order]).all()
    assert (jax.grad(lambda a: js.permutation(state, a)[1][0])(jnp.ones(4)) > 0).tolist() == [
        i == order[0] for i in range(4)
    ]
    assert js.permutation(state, 0)[1].shape == js.choice(state, [], shape=0)[1].shape == (0,)
    assert jax.jit(js.choice)(state, 4)[1] == js.integers(state, 0, 4)[1]


def everything(state, p):
    state, a = js.permutation(state, 70)
    state, b = js.choice(state, 70, replace=False, shape=2)
    state, c = js.choice(state, 70, p=p, replace=False, shape=2)
    state, d = js.resample(state, p)
    return jnp.concatenate([a, b, c, d])


@pytest.mark.usefixtures("quick_compiler")
def test_devices_x64_and_the_plan_change_nothing(mesh):
    states, p = js.split(js.seed(0), 4), np.arange(280, dtype=np.float32).reshape(4, 70)
    split, expected = PartitionSpec("devices"), jax.jit(everything)(states[2], p[2])
    sharded = jax.shard_map(jax.vmap(everything), mesh=mesh(2), in_specs=split, out_specs=split)
    np.testing.assert_array_equal(jax.jit(sharded)(states, p)[2], expected)
    with jax.enable_x64(), plan.using(plan.CPU._replace(on_cpu=False)):
        np.testing.assert_array_equal(jax.jit(everything)(states[2], p[2]), expected)
    assert not host_calls(everything, GENERATORS["minstd"](), p[0])


def test_bad_traced_weights_mark_the_sample():
    draw = jax.jit(lambda p: js.choice(js.seed(0), np.ones(3), p=p, replace=False, shape=2)[1])
    for p in ([1, 0, 0], [1, 1, -1], [1, 1, np.nan], [1, 1, np.inf], [0, 0, 0]):
        assert np.isnan(draw(np.array(p, float))).all()


@pytest.mark.parametrize(
    ("a", "options", "error", "text"),
    [
        (3, {"replace": False, "shape": 4}, ValueError, "more than the 3"),
        (3, {"replace": False, "shape": 2, "p": [1, 0, 0]}, ValueError, "2 positive weights"),
        (2, {"replace": False, "p": [1, -1]}, ValueError, "non-negative"),
        (3, {"p": [1, 1]}, ValueError, "one weight for each"),
        (0, {}, ValueError, "empty"),
        (2.5, {}, TypeError, "integer"),
        (2**40, {}, ValueError, "int32"),
        ([1, 2], {"axis": 1}, ValueError, "axis"),
        ([20240101.0, 20240103.0], {}, ValueError, "as integers"),
    ],
)
def test_refusals(a, options, error, text):
    with pytest.raises(error, match=text):
        js.choice(js.seed(0), a, **options)


@pytest.mark.parametrize(
    "values",
    [
        [[100000001, 0.5], [100000003, 0.25]],
        [[100000001, 0.5], [100000003, 0.25], [1, 0.1]],
        [100000001, 100000003, 0.5],
    ],
)
def test_ids_beside_measures_are_not_rounded(values):
    with pytest.raises(ValueError, match="values must fit float32, which would change 100000001"):
        js.permutation(js.seed(0), values)


def test_large_measures_may_lose_their_last_digits():
    measures = [100000001, 200000003.5, 0.5]
    assert sorted(js.permutation(js.seed(0), measures)[1].tolist()) == [0.5, 1e8, 2e8]


def test_the_longest_integers_are_kept_or_refused(x64):
    drawn = js.choice(js.seed(0), [1, 2**63 + 1], shape=20)[1]
    assert set(drawn.tolist()) == {1, 2**63 + 1}
    assert js.discrete(js.seed(0), js.discrete_table([0, 1], [1, 2**63 + 1]))[1].item() == 2**63 + 1
    for values in ([-1, 2**63 + 1], [0.5, 2**53 + 1]):
        with pytest.raises(ValueError, match=str(values[1])):
            js.choice(js.seed(0), values)


def test_masked_entries_are_refused_wherever_an_array_is_taken():
    masked, state = np.ma.array([1.0, 2.0], mask=[False, True]), js.seed(0)
    calls = [js.choice, js.permutation, js.categorical, js.resample, js.poisson]
    calls += [lambda s, x: js.choice(s, 2, p=x), lambda s, x: js.permutation(s, [x, x])]
    calls += [lambda s, x: js.discrete_table([1, 1], x), lambda s, x: js.experiments.gini(x)]
    for call in calls:
        with pytest.raises(ValueError, match="has masked entries"):
            call(state, masked)
    assert js.choice(state, masked[:1])[1] == 1


def test_shuffles_are_the_same_with_x64():
    def shuffles():
        few = js.choice(js.seed(0), 52, replace=False, shape=5)[1]
        return js.permutation(js.seed(0), 52)[1].tolist(), few.tolist()

    expected = shuffles()
    with jax.enable_x64():
        assert shuffles() == expected


@pytest.mark.parametrize("replace", [True, False])
def test_subnormal_weights_keep_their_ratios(replace, dtype):
    def draws(p):
        def one(state):
            first = js.choice(state, 3, p=p, replace=replace)[1]
            key = jax.random.wrap_key_data(js.raw(state, 2)[1])
            by_key = js.random.choice(key, 3, p=p, replace=replace)
            return first, by_key, js.discrete(state, js.discrete_table(p))[1]

        return jax.vmap(one)(js.split(js.seed(0), 300))

    weights, run = np.array([2, 1, 1], dtype), jax.jit(draws)
    for unit in (np.finfo(dtype).tiny / 2, np.finfo(dtype).smallest_subnormal):
        np.testing.assert_array_equal(run(weights * unit), run(weights))
