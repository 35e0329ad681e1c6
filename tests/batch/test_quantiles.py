"""Quantiles and tails are exact, and take little memory."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim as js
from jaxsim.batch.statistics import order, quantiles, windows
from jaxsim.batch.statistics.statistic import Results
from tests.batch.calls import ctrl_c_after, watching
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, LEVELS = js.seed(0), (0.01, 0.3, 0.5, 0.995)


def tail_mean(values, level):
    """Along the first axis. The value at the quantile counts in part."""
    ordered = np.sort(values, 0).astype(np.float64)
    ordered, share = (ordered[::-1], 1 - level) if level >= 0.5 else (ordered, level)
    weights = np.clip(max(share * len(values), 1e-9) - np.arange(len(values)), 0, 1)
    return np.tensordot(weights, ordered, 1) / weights.sum()


def assert_exact(found, tails, values, levels, rtol=1e-10):
    values = np.asarray(values, np.uint8 if values.dtype == bool else None)
    expected = np.quantile(values, levels, axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(found, np.moveaxis(expected, 0, -1))
    expected = np.stack([tail_mean(values, level) for level in levels], -1)
    np.testing.assert_allclose(tails, expected, rtol, rtol * abs(expected).max())


KINDS = {
    "normal": lambda rng, shape: rng.normal(1e3, 1, shape).astype(np.float32),
    "heavy": lambda rng, shape: rng.standard_cauchy(shape),
    "ties": lambda rng, shape: rng.poisson(2, shape).astype(np.int32),
    "atom": lambda rng, shape: np.maximum(rng.normal(size=shape), 0),
    "coin": lambda rng, shape: rng.random(shape) < 0.5,
    "constant": lambda rng, shape: np.full(shape, 255, np.uint8),
    "extremes": lambda rng, shape: rng.choice(np.int8([-128, 0, 127]), shape),
    "long": lambda rng, shape: rng.integers(2**62, 2**62 + 999, shape),
}


@settings(max_examples=120)
@given(
    st.sampled_from(list(KINDS)),
    st.lists(st.sampled_from([1, 2, 77, 1023, 1024, 5000, 70_000]), min_size=1, max_size=5),
    st.lists(st.sampled_from([0, 1e-4, 0.05, 0.07, 0.5, 0.9, 0.999, 1]), min_size=1, max_size=3),
    st.sampled_from([(), (3,)]),
    st.sampled_from([None, 1.0, 0.3, 0.002]),
)
def test_the_windows_agree_with_numpy_however_the_values_come(kind, chunks, levels, shape, share):
    """With a `share`, about so many of the replicas are selected."""
    rng = np.random.default_rng(sum(chunks))
    values, mask = KINDS[kind](rng, (sum(chunks), *shape)), rng.random(sum(chunks)) < (share or 1)
    mask[-1] = True
    shapes, kept = (jax.ShapeDtypeStruct(shape, values.dtype),), values[mask]
    statistic = quantiles.Quantiles(shapes, tuple(levels), "plain", bool(share), 7.0)
    total, done = statistic.blank(0), 0
    with np.errstate(all="ignore"), mock.patch.object(quantiles, "_BLOCK", 2**12):
        for count in chunks:
            cut = slice(done, done := done + count)
            total = statistic.absorb(total, cut.start, Results([values[cut]], share and mask[cut]))
            forms = (
                jax.tree.map(lambda x: (x.shape, x.dtype), y)
                for y in (total, statistic.blank(done))
            )
            assert next(forms) == next(forms)
        earlier = {"replicas": done, "invalid": [np.zeros(shape)], "infinities": [None]}
        report = statistic.report(total, mask.sum() if share else done, earlier, np)
        # The errors too must be what a full sort gives.
        flat = kept.reshape(len(kept), -1).T.astype(quantiles._sorted_as(values.dtype))
        whole = [order.from_sorted(np.sort(flat, 1), len(kept), level, np) for level in levels]
        ok = np.ones(shape, bool)
        _, error, _, tail_error = statistic._by_leaf(whole, ok, len(kept), np, None)
    assert not report["missed"]
    assert_exact(report["quantiles"].value[0], report["tails"].value[0], kept, levels)
    np.testing.assert_array_equal(report["quantiles"].stderr[0], error)
    np.testing.assert_allclose(report["tails"].stderr[0], tail_error, 1e-6)


def mixed(state):
    state, z = js.normal(state, shape=2)
    return {
        "z": z,
        "die": js.integers(state, 1, 7)[1],
        "coin": z[0] > 0.5,
        "half": z[1].astype(jnp.bfloat16),
    }


def assert_all_exact(result, rtol=1e-10):
    for name, values in result.values.items():
        values = np.asarray(values, float if name == "half" else None)
        assert_exact(result.quantiles.value[name], result.tails.value[name], values, LEVELS, rtol)


@pytest.mark.parametrize("way", ["resumed", "jit", thorough("mesh")])
def test_they_equal_numpys_on_the_kept_values(way, mesh, tmp_path):
    def run(replicas=9001, **options):
        return js.replicate(S, mixed, replicas, quantiles=LEVELS, keep=True, **options)[1]

    if way == "resumed":
        options = {"checkpoint": tmp_path / "run.npz", "chunk": 700}
        run(1500, **options)
        with ctrl_c_after(4000):
            run(**options)
        assert_all_exact(run(**options))
    elif way == "mesh":
        assert_all_exact(run(mesh=mesh(3), chunk=99))
    else:
        assert_all_exact(jax.jit(run)(), 1e-5)


def uniform(state):
    return js.uniform(state)[1]


def test_a_run_is_repeated_if_a_window_misses(monkeypatch):
    monkeypatch.setattr(quantiles, "DEVIATIONS", 0.1)
    with watching("add") as seen:
        result = js.replicate(S, uniform, 50_000, quantiles=LEVELS, keep=True)[1]
    assert len(seen) > 1
    assert_exact(result.quantiles.value, result.tails.value, result.values, LEVELS)


def test_memory_grows_as_the_root_of_the_count():
    shapes = (jax.ShapeDtypeStruct((), np.float32),)
    statistic = quantiles.Quantiles(shapes, "", LEVELS, "plain", quantiles.DEVIATIONS)
    for count in (10**6, 10**9, 2**40 - 1):
        assert sum(x.size for x in jax.tree.leaves(statistic.blank(count))) < 40 * count**0.5
    assert windows.reach(0.5, 10**6, quantiles.DEVIATIONS) > 7 * 500


def test_an_invalid_result_makes_them_nan():
    def fn(state):
        u = uniform(state)
        return jnp.stack([u, jnp.where(u < 1e-3, np.nan, u)]), jnp.where(u < 1e-3, -(2**31), 1)

    with pytest.warns(RuntimeWarning, match="NaN, infinite or invalid"):
        result = js.replicate(S, fn, 5000, quantiles=[0.5])[1]
    for floats, integers in (result.quantiles.value, result.tails.stderr):
        assert np.isnan(floats[:, 0]).tolist() == [False, True] and np.isnan(integers).all()


def test_too_few_replicas_beyond_a_quantile_bring_a_warning():
    js.replicate(S, uniform, 100, quantiles=[0.05, 0.95])
    with pytest.warns(RuntimeWarning, match=r"too few replicas .*\[0.99, 0.0\]"):
        js.replicate(S, uniform, 100, quantiles=[0.5, 0.99, 0])


@pytest.mark.parametrize("levels", [[], [50], [np.nan], [[0.5]], [-0.1], True, "median"])
def test_bad_levels_are_refused(levels):
    with pytest.raises((TypeError, ValueError), match="quantiles must"):
        js.replicate(S, uniform, 9, quantiles=levels)


def test_levels_in_float32_mean_the_decimals_that_they_were_made_from():
    def run():
        return js.replicate(S, uniform, 1000, quantiles=levels, keep=True)[1]

    levels = jnp.array([0.05, 0.99])
    for result in (run(), jax.jit(run)()):
        expected = np.quantile(result.values, [0.05, 0.99], method="inverted_cdf")
        np.testing.assert_array_equal(result.quantiles.value, expected)
        assert result.to_xarray().quantiles.sel(quantile=0.05) == expected[0]


@pytest.mark.filterwarnings("ignore:.*so its mean is NaN")
@pytest.mark.parametrize("way", ["host", "jit", thorough("x64")])
def test_infinite_results_have_their_ranks(way):
    def fn(state):
        state, wait = js.exponential(state)
        wait = jnp.where(uniform(state) < 0.1, np.inf, wait)
        return jnp.stack([wait, -wait, jnp.where(wait < 0.01, np.nan, wait)])

    def run():
        return js.replicate(S, fn, 5000, quantiles=levels, keep=True)[1]

    levels = [0.05, 0.3, 0.5, 0.95]
    with jax.enable_x64(way == "x64"):
        result = jax.device_get(jax.jit(run)() if way == "jit" else run())
    expected = np.quantile(result.values, levels, axis=0, method="inverted_cdf").T
    np.testing.assert_array_equal(result.quantiles.value, expected)
    assert np.isinf(expected[0]).tolist() == [False, False, False, True]
    assert 0 < result.quantiles.stderr[0, 2] < 0.03 and np.isnan(expected[2]).all()
    ordered = np.sort(result.values, 0).astype(float)
    lower, upper = [ordered[:n, 0].mean() for n in (250, 1500)], ordered[2500:, 1].mean()
    np.testing.assert_allclose(result.tails.value[0], [*lower, np.inf, np.inf], 1e-5)
    np.testing.assert_allclose(result.tails.value[1, :3], [-np.inf, -np.inf, upper], 1e-5)


def test_under_jit_the_error_of_a_tail_scales_with_its_values():
    def run(scale):
        fn = lambda s: js.exponential(s)[1] * scale  # noqa: E731
        return js.replicate(S, fn, 1000, quantiles=[0.1, 0.9])[1].tails.stderr / scale

    found = jax.jit(jax.vmap(run))(jnp.array([1, 1e18, 1e-23]))
    np.testing.assert_allclose(found, [run(1.0)] * 3, 1e-4)
