"""What the engine runs, and the totals of one chunk of it."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._execution import layout, plan
from ._methods import GROUPS, measure_groups
from ._moments import Moments, measure, merge

# A function is recognised by this many replicas, and by about this many numbers of each leaf.
PROBES, _PROBE_WIDTH = 16, 256


@pytree
class Job:
    """`kernel(first, size)` gives replicas first, first + 1, ... on the first axis of each leaf.

    `leaves` and `structure` describe one replica's result. `edges` has the bins of a histogram,
    or None, for each leaf; it is empty if no histogram is wanted. If the job `stops`, its kernel
    gives a pair: the results, and which replicas are unfinished.
    """

    kernel: Callable[[Limbs, int], Any]
    leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    structure: Any = static()
    edges: tuple[Array | None, ...] = ()
    summarise: bool = static(default=True)
    keep: bool = static(default=False)
    method: str = static(default="plain")
    stops: bool = static(default=False)
    # Whether a chunk's totals hold a sample of its first results.
    samples: bool = static(default=False)
    # Of a user's function, so that one whose globals have changed is compiled again.
    digest: str | None = static(default=None)

    @classmethod
    def giving(cls, example: Any, kernel: Callable[[Limbs, int], Any], **options: Any) -> "Job":
        leaves, structure = jax.tree.flatten(example)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(kernel, shapes, structure, **options)

    @property
    def example(self) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves)

    def in_groups(self, size: int) -> int:
        """`size`, rounded up to whole groups of the method."""
        return size + -size % GROUPS[self.method]


class Totals(NamedTuple):
    """What is known of some replicas. A field that the job does not call for is None.

    All but the count of the `unfinished` have the structure of a result. Checkpoints hold the
    leaves in this order.
    """

    moments: Any
    histogram: Any
    values: Any
    groups: Any = None
    unfinished: Any = None
    sample: Any = None


def map_moments(function: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Moments))


def _histogram(values: Array, used: Array, edges: Array | None) -> Array | None:
    """Counts on a last axis. As in NumPy, the last bin includes its upper edge."""
    if edges is None:
        return None
    x = values.reshape(len(values), -1).astype(edges.dtype)
    bins = len(edges) - 1
    method = "compare_all" if bins <= plan.current().few_bins else "scan"
    place = jnp.searchsorted(edges[1:-1], x, side="right", method=method)
    place = jnp.where(used[:, None] & (x >= edges[0]) & (x <= edges[-1]), place, bins)
    counts = jnp.zeros((x.shape[1], bins), checks.int_dtype())
    counts = counts.at[jnp.arange(x.shape[1], dtype=jnp.int32)[None], place].add(1, mode="drop")
    return counts.reshape(*values.shape[1:], bins)


def sample_of(values: Any) -> Any:
    rows = values[:PROBES].reshape(len(values[:PROBES]), values[0].size)
    return rows[:, :: max(rows.shape[1] // _PROBE_WIDTH, 1)]


def totals_of(job: Job, outcome: Any, count: Array) -> Totals:
    """Of the first `count` replicas in what the kernel gave."""
    values, unfinished = outcome if job.stops else (outcome, None)
    used = jnp.arange(len(jax.tree.leaves(values)[0]), dtype=jnp.int32) < count
    moments = histogram = groups = None
    if job.edges or job.method != "plain":
        values = layout.shared(lambda: values)
    if job.summarise:
        moments = jax.tree.map(lambda leaf: measure(leaf, used, count), values)
    if job.method != "plain":
        groups = jax.tree.map(lambda leaf: measure_groups(job.method, leaf, used, count), values)
    if job.edges:
        leaves, structure = jax.tree.flatten(values)
        pairs = zip(leaves, job.edges, strict=True)
        histogram = jax.tree.unflatten(
            structure, [_histogram(x, used, edges) for x, edges in pairs]
        )
    if unfinished is not None:
        unfinished = (unfinished & used).sum(dtype=checks.int_dtype())
    sample = jax.tree.map(sample_of, values) if job.samples else None
    return Totals(moments, histogram, values if job.keep else None, groups, unfinished, sample)


def empty_totals(job: Job, real: np.dtype, integer: np.dtype) -> Totals:
    """The totals of no replicas."""

    def no_moments(*axes: int) -> Any:
        def of(leaf: Any) -> Moments:
            shape = (*axes, *leaf.shape)
            zero, least = np.zeros(shape, real), np.full(shape, np.finfo(real).tiny)
            return Moments(zero, zero, zero, zero, least, np.zeros(shape, integer))

        return jax.tree.map(of, job.example)

    counts = [
        None if edges is None else np.zeros((*leaf.shape, len(edges) - 1), integer)
        for leaf, edges in zip(job.leaves, job.edges, strict=False)
    ]
    scrambles = (GROUPS["sobol"],) if job.method == "sobol" else ()
    return Totals(
        moments=no_moments() if job.summarise else None,
        histogram=jax.tree.unflatten(job.structure, counts) if counts else None,
        values=None,
        groups=None if job.method == "plain" else no_moments(*scrambles),
        unfinished=np.zeros((), integer) if job.stops else None,
    )


def combine(old: Totals, new: Totals, weight: Any, xp: Any) -> Totals:
    """Moments and counts, where `new` has the share `weight` of the replicas."""
    moments, groups = map_moments(
        lambda a, b: merge(a, b, weight, xp), (old.moments, old.groups), (new.moments, new.groups)
    )
    histogram, unfinished = jax.tree.map(
        operator.add, (old.histogram, old.unfinished), (new.histogram, new.unfinished)
    )
    return Totals(moments, histogram, None, groups, unfinished)
