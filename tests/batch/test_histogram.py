"""Histograms are NumPy's, for any dtype of the results and of the edges."""

import bisect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.batch.calls import rewrite

pytestmark = pytest.mark.usefixtures("quick_compiler")
N = 20_000_000


def exact_counts(values, edges):
    """In Python's numbers, which compare without rounding."""
    counts = [0] * (len(edges) - 1)
    for x in values:
        if edges[0] <= x <= edges[-1]:
            counts[min(bisect.bisect_right(edges, x), len(counts)) - 1] += 1
    return counts


def counted(values, edges):
    """Every replica gives all the values, so each of them has a histogram of its own."""
    return js.replicate(js.seed(0), lambda _: values, 1, histogram=edges)[1].histogram.sum(0)


def test_large_integers():
    fn = lambda state: js.integers(state, N, N + 8)[1]  # noqa: E731
    summary = js.replicate(js.seed(0), fn, 20_000, histogram=[N, N + 4, N + 8])[1]
    assert summary.histogram.tolist() == [10_012, 9_988]


@pytest.mark.parametrize("name", ["bool", "int8", "uint32", "int32", "int64", "uint64"])
def test_integers_against_edges_of_any_kind(name):
    low, high = (0, 1) if name == "bool" else (np.iinfo(name).min + 1, np.iinfo(name).max)
    points = [low, low + 1, (low + high) // 2, high // 2, high // 2 + 1, high - 1, high]
    whole = [x + shift for x in points for shift in (-2, -1, 0, 1, 2)] + [-(2**70), 2**70]
    real = [*map(float, whole), -np.inf, np.inf, 0.5, -0.5, 1e300]
    rng = np.random.default_rng(0)
    with jax.enable_x64("64" in name):
        values = np.array(points, object).astype(name)
        for pool in [whole, real] * 20:
            edges = sorted(rng.choice(np.array(sorted(set(pool)), object), 4, replace=False))
            assert counted(values, edges).tolist() == exact_counts(points, edges), edges


@pytest.mark.parametrize("name", ["float32", "bfloat16"])
def test_floats_against_edges_that_they_cannot_hold(name):
    values = jnp.array([0, -0.0, 0.1, 0.7, N, N + 2, 3e38, -1], name)
    pool = [0, 1e-50, -1e-50, 0.1, 0.7, N - 1, N + 1, N + 2, 1e39, -1e39, np.inf, -np.inf]
    rng = np.random.default_rng(0)
    for _ in range(40):
        edges = sorted(rng.choice(pool, 4, replace=False).tolist())
        assert counted(values, edges).tolist() == exact_counts(values.tolist(), edges), edges


@pytest.mark.parametrize(
    "edges",
    [np.int32([N + 1, N + 2, N + 5]), np.float32([-np.inf, N + 2, 1e10])],
    ids=["int", "float"],
)
def test_traced_edges(edges):
    for values in (np.int32(N + np.arange(8)), np.float32(N + 2 * np.arange(8))):
        found = jax.jit(counted)(values, edges)
        assert found.tolist() == exact_counts(values.tolist(), edges.tolist())


def test_a_checkpoint_with_other_or_rounded_edges_is_refused(tmp_path):
    def run(last):
        options = {"histogram": [0, last], "checkpoint": tmp_path / "run.npz"}
        return js.replicate(js.seed(0), lambda _: N + 1, 9, **options)

    run(N)
    with pytest.raises(ValueError, match="histogram was"):
        run(N + 1)
    # Release 0.2 compared with rounded edges, so its counts would be wrong.
    rewrite(tmp_path / "run.npz", version=2)
    with pytest.raises(ValueError, match="histogram was 'only roughly recorded'"):
        run(N)
