"""What the engine runs, and one compiled round of it on every device."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._core import limbs
from .._core.control import compiled
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from ._moments import Moments, measure


@pytree
class Job:
    """`kernel(first, size)` gives replicas first, first + 1, ... on the first axis of each leaf.

    `edges` has the bins of a histogram, or None, for each leaf. It is empty if none has any.
    """

    kernel: Callable[[Limbs, int], Any]
    edges: tuple[Array | None, ...] = ()
    summarise: bool = static(default=True)
    keep: bool = static(default=False)


class Totals(NamedTuple):
    """What is known of some replicas. Each field has the kernel's structure, or is None."""

    moments: Any
    histogram: Any
    values: Any


def map_moments(function: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Moments))


def _histogram(values: Array, used: Array, edges: Array | None) -> Array | None:
    """Counts on a last axis. As in NumPy, the last bin includes its upper edge."""
    if edges is None:
        return None
    x = values.reshape(len(values), -1).astype(edges.dtype)
    bins = len(edges) - 1
    place = jnp.searchsorted(edges[1:-1], x, side="right", method="scan_unrolled")
    place = jnp.where(used[:, None] & (x >= edges[0]) & (x <= edges[-1]), place, bins)
    counts = jnp.zeros((x.shape[1], bins), jnp.int32)
    counts = counts.at[jnp.arange(x.shape[1], dtype=jnp.int32)[None], place].add(1, mode="drop")
    return counts.reshape(*values.shape[1:], bins)


def _chunk(job: Job, first: Limbs, count: Array, size: int) -> Totals:
    values = job.kernel(first, size)
    used = jnp.arange(size, dtype=jnp.int32) < count
    moments = histogram = None
    if job.summarise:
        moments = jax.tree.map(lambda leaf: measure(leaf, used, count), values)
    if job.edges:
        leaves, structure = jax.tree.flatten(values)
        pairs = zip(leaves, job.edges, strict=True)
        histogram = jax.tree.unflatten(
            structure, [_histogram(leaf, used, edges) for leaf, edges in pairs]
        )
    return Totals(moments, histogram, values if job.keep else None)


def devices(mesh: Mesh | None) -> int:
    return 1 if mesh is None else math.prod(mesh.axis_sizes)


def spans_hosts(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def one_round(job: Job, place: Array, size: int, mesh: Mesh | None) -> Totals:
    """The totals of one chunk on each device, along a new first axis.

    `place` holds the two limbs of the first replica, then how many of the round's are wanted.
    """

    def on_device(job: Job, place: Array) -> Totals:
        index = 0 if mesh is None else jax.lax.axis_index(mesh.axis_names)
        offset = jnp.asarray(index * size, jnp.int32)
        first = limbs.add((place[0], place[1]), (offset.astype(jnp.uint32),))
        count = jnp.clip(place[2].astype(jnp.int32) - offset, 0, size)
        totals = _chunk(job, first, count, size)
        if mesh is not None and spans_hosts(mesh):
            return jax.lax.all_gather(totals, mesh.axis_names)
        return jax.tree.map(lambda leaf: leaf[None], totals)

    if mesh is None:
        return on_device(job, place)
    whole = PartitionSpec()
    out = whole if spans_hosts(mesh) else PartitionSpec(mesh.axis_names)
    # Unchecked, so that a user's loop may start from a constant, as it can under vmap.
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=out, check_vma=False)
    return spread(job, place)


compiled_round = compiled("size", "mesh")(one_round)


def place_of(first: int, count: int) -> np.ndarray:
    return np.array([*limbs.constant(first), count], np.uint32)
