"""Counts of results in bins. Values and edges are compared exactly, as NumPy compares them."""

import dataclasses
import operator
import reprlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.parameters import numeric
from ..._core.pytree import for_each_leaf, pytree, static
from ..._core.tracing import traced
from ..._execution import layout, plan
from .chunk import Chunk
from .report import Report
from .statistic import Mergeable


class _Bins(NamedTuple):
    """The edges in the dtype of the values, each moved so that every comparison stays the same.

    `starts` has the least value of each bin, and `top` the greatest of the last. Only the first
    `reachable` starts are within the dtype's range.
    """

    starts: Any
    top: Any
    reachable: Any


def _compared_as(dtype: np.dtype) -> np.dtype:
    if checks.is_float(dtype):
        return checks.working_dtype(dtype)
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype


def _float_bins(edges: Any, dtype: np.dtype, xp: Any) -> _Bins:
    # NumPy compares a long integer with a float exactly only as Python numbers.
    exact = object if xp is np and edges.dtype.kind != "f" else edges.dtype
    if checks.is_float(exact):
        exact = np.promote_types(exact, dtype)

    def rounded(x: Any, sign: int) -> Any:
        """`x` in `dtype`, rounded up or down."""
        near, tiny = x.astype(dtype), np.finfo(dtype).tiny
        passed = (operator.lt if sign > 0 else operator.gt)(near.astype(exact), x.astype(exact))
        near = xp.where(passed, xp.nextafter(near, dtype.type(sign * np.inf)), near)
        # XLA would take a subnormal edge for zero.
        outward = x > 0 if sign > 0 else x < 0
        return xp.where(abs(near) < tiny, xp.where(outward, sign * tiny, dtype.type(0)), near)

    return _Bins(rounded(edges[:-1], 1), rounded(edges[-1:], -1)[0], np.int32(len(edges) - 1))


def _integer_bins(edges: Any, dtype: np.dtype, xp: Any) -> _Bins:
    starts, top, info = edges[:-1], edges[-1:], np.iinfo(dtype)
    if is_float := checks.is_float(edges.dtype):
        starts, top = xp.ceil(starts), xp.floor(top)
        low, high = float(info.min), float(info.max + 1)
    else:
        own = info if edges.dtype == object else np.iinfo(edges.dtype)
        low, high = np.array([max(info.min, own.min), min(info.max, own.max)], edges.dtype)

    def too_high(x: Any) -> Any:
        return x >= high if is_float else x > high

    def clipped(x: Any) -> Any:
        inside = xp.where(too_high(x), 0, xp.maximum(x, low)).astype(dtype)
        return xp.where(too_high(x), dtype.type(info.max), inside)

    reachable = xp.where(top[0] < low, 0, (~too_high(starts)).sum()).astype(np.int32)
    return _Bins(clipped(starts), clipped(top)[0], reachable)


def _checked_edges(given: Any) -> Any:
    edges = numeric("histogram", given)
    if edges.ndim != 1 or len(edges) < 2:
        shown = reprlib.repr(given)
        raise ValueError(f"histogram must be a vector of at least two bin edges, got {shown}")
    checks.require(
        edges[1:] > edges[:-1], "histogram's edges must rise, got {edge}", edge=edges[1:]
    )
    if edges.dtype == bool or (checks.is_float(edges.dtype) and edges.dtype.itemsize < 4):
        return edges.astype(np.float32)
    return edges


def _bins(edges: Any, dtype: np.dtype) -> _Bins:
    convert = _float_bins if checks.is_float(dtype) else _integer_bins
    with np.errstate(over="ignore"):
        return convert(edges, _compared_as(dtype), jnp if traced(edges) else np)


def _counts(values: Any, chunk: Chunk, bins: _Bins) -> Any:
    """Counts on a last axis. The last bin includes its upper edge."""
    xp, x, count = chunk.xp, values.astype(bins.starts.dtype), len(bins.starts)
    inside = chunk.only_used((x >= bins.starts[0]) & (x <= bins.top) & (bins.reachable > 0))
    method = "compare_all" if count <= plan.current().few_bins else "scan"
    passed = xp.searchsorted(bins.starts[1:], x, "right", **{"method": method} if xp is jnp else {})
    place = xp.where(inside, xp.minimum(passed, bins.reachable - 1), count)
    if xp is jnp:  # fused with the scatter's indices, this would not vectorise
        place = layout.materialize(lambda: place)
    return xp.moveaxis(chunk.sums_by(place, xp.ones(x.shape, chunk.integer), count), chunk.axis, -1)


def edges_by_leaf(histogram: Any, example: Any) -> list[Any]:
    """From the user's argument: checked edges, or None, for each leaf. It is empty for None."""
    if histogram is None:
        return []
    listed = isinstance(histogram, list | tuple) and all(map(np.isscalar, histogram))
    parts = for_each_leaf(histogram, listed, example, "histogram must be one vector of edges")
    return [None if part is None else _checked_edges(part) for part in parts]


@dataclasses.dataclass(frozen=True)
class _Edges:
    """Any two are equal, so that new edges compile nothing."""

    given: Any = dataclasses.field(compare=False)


@pytree
class Histogram(Mergeable):
    """`bins` has None for a leaf without a histogram."""

    name: str = static(default="histogram", kw_only=True)

    bins: tuple[_Bins | None, ...]
    # The user's edges, which only the host reads.
    edges: _Edges = static()

    @classmethod
    def of(cls, shapes: tuple[Any, ...], edges: list[Any]) -> "Histogram":
        pairs = zip(edges, shapes, strict=True)
        bins = tuple(None if x is None else _bins(x, leaf.dtype) for x, leaf in pairs)
        return cls(shapes, bins, _Edges(None if traced(edges) else edges))

    def settings(self) -> dict[str, Any]:
        return {"histogram": [None if x is None else x.tolist() for x in self.edges.given]}

    def empty(self, real: np.dtype, integer: np.dtype) -> list[Any]:
        return [
            bins and np.zeros((*leaf.shape, len(bins.starts)), integer)
            for leaf, bins in zip(self.shapes, self.bins, strict=True)
        ]

    def measure(self, chunk: Chunk) -> list[Any]:
        pairs = zip(chunk.leaves, self.bins, strict=True)
        return [bins and _counts(leaf, chunk, bins) for leaf, bins in pairs]

    def merge(self, old: list[Any], new: list[Any], share: Any, xp: Any) -> list[Any]:
        return jax.tree.map(xp.add, old, new)

    def report(self, total: list[Any], count: Any, earlier: Report, xp: Any) -> Report:
        return {"histogram": total}

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        return {"histogram": report["histogram"]}

    def check_countable(self, replicas: int) -> None:
        if replicas > np.iinfo(checks.int_dtype()).max:
            raise ValueError(
                f"under jit a histogram holds at most 2**31 - 1 replicas, got {replicas}"
            )
