"""A statistic that is added as CONTRIBUTING.md says works beside the others."""

import dataclasses
import tracemalloc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._core.pytree import added, pytree, static
from jaxsim.batch.arguments import sweep as _sweep
from jaxsim.batch.methods import replicate as _replicate
from jaxsim.batch.statistics.statistic import Mergeable, OnHost, Results
from jaxsim.batch.statistics.wanted import Wanted

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(33)


@pytree
class Greatest(Mergeable):
    name: str = static(default="greatest", kw_only=True)

    def empty(self, real, integer):
        return [np.full(x.shape, -np.inf, real) for x in self.shapes]

    def measure(self, chunk):
        return [chunk.only_used(x, -np.inf).max(chunk.axis) for x in chunk.leaves]

    def merge(self, old, new, share, xp):
        return list(map(xp.maximum, old, new))

    def report(self, total, count, earlier, xp):
        return {"greatest": total}

    def fields(self, report, rows):
        return {"greatest": js.Estimate(report["greatest"], list(report["stderr"]))}


@pytree
class Last(OnHost):
    name: str = static(default="last", kw_only=True)

    def blank(self, replicas):
        return [np.zeros(x.shape, x.dtype) for x in self.shapes]

    def absorb(self, total, done, results):
        return [x[-1] for x in results.leaves]

    def report(self, total, count, earlier, xp):
        return {"last": self.absorb(None, 0, total) if isinstance(total, Results) else total}

    def fields(self, report, rows):
        return {"last": report["last"]}


@pytree
class Extended(js.Summary):
    greatest: js.Estimate | None = added()
    last: Any = added()

    def __post_init__(self):
        pass


def run(**options):
    options |= {"sweep": {"mean": [0.0, 3.0]}, "quantiles": [0.5], "keep": True, "chunk": 80}
    options |= {"where": lambda x, _: x < 2.5}
    return js.replicate(S, lambda s, params: js.normal(s, params["mean"])[1], 200, **options)[1]


def test_it_works_under_jit_in_checkpoints_and_in_tables(monkeypatch, tmp_path):
    run(checkpoint=tmp_path / "without.npz")
    usual = Wanted.statistics

    def statistics(self, example, *others):
        return [*usual(self, example, *others), Last((example,)), Greatest((example,))]

    monkeypatch.setattr(Wanted, "statistics", statistics)
    monkeypatch.setattr(_replicate, "Summary", Extended)
    run(checkpoint=tmp_path / "run.npz")
    for result in (jax.jit(run)(), run(checkpoint=tmp_path / "run.npz")):
        values = np.where(result.values < 2.5, result.values, np.nan)
        np.testing.assert_array_equal(result.greatest.value, np.nanmax(values, 1))
        np.testing.assert_array_equal(result.last, result.values[:, -1])
        medians = np.nanquantile(values, 0.5, 1, method="inverted_cdf")
        np.testing.assert_array_equal(result.quantiles.value[:, 0], medians)
    assert "greatest" in str(result) and "greatest_stderr" in result.to_xarray()
    with pytest.raises(ValueError, match="holds no 'greatest'"):
        run(checkpoint=tmp_path / "without.npz")


def test_a_result_without_the_newest_fields_has_the_structure_of_the_last_release():
    result = dataclasses.replace(js.replicate(S, lambda s: js.normal(s)[1], 9)[1], problems=None)
    assert len(jax.tree.structure(result).children()) == 13 and result.selected is None
    assert dataclasses.replace(result, count=3).joint is None


def test_quantiles_of_many_elements_take_less_memory_than_keeping_everything():
    def wide(state):
        return js.uniform(state)[1] + jnp.arange(5000.0)

    js.replicate(S, wide, 2000, quantiles=[0.05, 0.5, 0.95])
    tracemalloc.start()
    js.replicate(S, wide, 2000, quantiles=[0.05, 0.5, 0.95])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 2000 * 5000 * 4


@pytest.mark.parametrize("step", [0.5, "pathwise"])
def test_the_cases_of_a_large_parameter_are_made_a_few_at_a_time(step, monkeypatch):
    def derivative(weights):
        fn = lambda s, params: (params["w"] ** 2).sum() * params["a"] + js.normal(s)[1]  # noqa: E731
        options = {"params": {"w": weights}, "sweep": {"a": [1.0, 2.0]}, "derivatives": {"w": step}}
        return js.replicate(S, fn, 2, **options)[1].derivative["w"].value

    monkeypatch.setattr(_sweep, "_MOST_VALUES", 2**12)
    weights = np.linspace(1, 2, 301, dtype=np.float32)
    np.testing.assert_allclose(derivative(weights), 2 * weights * [[1], [2]], 1e-3)
    monkeypatch.setattr("jaxsim.batch.methods.study.checked", lambda *given: given[3])
    compiled = jax.jit(derivative).lower(weights).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 301**2


def test_a_result_that_cannot_fit_is_refused_with_its_size():
    def wide(state, params):
        return js.normal(state, params["a"], shape=10**6)[1]

    with pytest.raises(
        ValueError, match=r"100,000 rows of 1,000,000 elements needs about [\d,.]+ GB"
    ):
        js.replicate(S, wide, 100, sweep={"a": np.zeros(10**5)}, common=True)
