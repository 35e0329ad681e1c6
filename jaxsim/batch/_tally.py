"""The running totals of a run, kept on the host in float64."""

from typing import Any

import jax
import numpy as np

from .._core.resources import check_memory
from ._job import Job, Totals, map_moments
from ._moments import Moments, merge


class Tally:
    """Chunks are added in order, so the totals do not depend on the number of devices."""

    def __init__(self, job: Job, example: Any, count: int) -> None:
        # The totals and how many replicas they cover: one value, which Ctrl-C cannot split.
        self.progress = empty_totals(job, example, np.dtype(np.float64), np.dtype(np.int64)), 0
        self.values = None
        if job.keep:
            size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(example))
            check_memory("keeping every replica's result", count * size)
            self.values = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), example)

    def add(self, chunk: Totals, count: int) -> None:
        old, start = self.progress
        done = start + count
        with np.errstate(all="ignore"):
            moments = map_moments(
                lambda a, b: merge(a, _widen(b), count / done, np), old.moments, chunk.moments
            )
        histogram = jax.tree.map(np.add, old.histogram, chunk.histogram)
        pairs = zip(jax.tree.leaves(self.values), jax.tree.leaves(chunk.values), strict=False)
        for store, values in pairs:
            store[start:done] = values[:count]
        self.progress = Totals(moments, histogram, None), done


def _widen(moments: Moments) -> Moments:
    return Moments._make([*(np.asarray(x, np.float64) for x in moments[:-1]), moments.invalid])


def empty_totals(job: Job, example: Any, real: np.dtype, integer: np.dtype) -> Totals:
    """The totals of no replicas, for results shaped like `example`."""

    def no_moments(leaf: Any) -> Moments:
        zero, least = np.zeros(leaf.shape, real), np.full(leaf.shape, np.finfo(real).tiny)
        return Moments(zero, zero, zero, zero, least, np.zeros(leaf.shape, integer))

    leaves, structure = jax.tree.flatten(example)
    counts = [
        None if edges is None else np.zeros((*leaf.shape, len(edges) - 1), integer)
        for leaf, edges in zip(leaves, job.edges, strict=False)
    ]
    moments = jax.tree.map(no_moments, example) if job.summarise else None
    return Totals(moments, jax.tree.unflatten(structure, counts) if job.edges else None, None)
