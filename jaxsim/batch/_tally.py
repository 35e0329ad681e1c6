"""The running totals of a run, kept on the host in float64."""

import jax
import numpy as np

from .._core.resources import check_memory
from ._job import Job, Totals, combine, empty_totals


class Tally:
    """Devices' totals are added in the order of their replicas."""

    def __init__(self, job: Job, count: int) -> None:
        # The totals and how many replicas they cover: one value, which Ctrl-C cannot split.
        self.progress = empty_totals(job, np.dtype(np.float64), np.dtype(np.int64)), 0
        self.values = None
        if job.keep:
            size = sum(leaf.size * leaf.dtype.itemsize for leaf in job.leaves)
            check_memory("keeping every replica's result", count * size)
            self.values = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), job.example)

    def add(self, new: Totals, count: int) -> None:
        old, start = self.progress
        done = start + count
        for store, values in zip(*map(jax.tree.leaves, (self.values, new.values)), strict=True):
            store[start:done] = values[:count]
        wide = jax.tree.map(lambda a, b: np.asarray(b, a.dtype), old, new._replace(values=None))
        with np.errstate(all="ignore"):
            self.progress = combine(old, wide, count / done, np), done
