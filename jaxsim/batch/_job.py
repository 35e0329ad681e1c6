"""What the engine runs, and one compiled round of it on every device."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._execution import control, layout, plan
from .._execution.compiling import compiled
from ._moments import Moments, measure, merge


@pytree
class Job:
    """`kernel(first, size)` gives replicas first, first + 1, ... on the first axis of each leaf.

    `leaves` and `structure` describe one replica's result. `edges` has the bins of a histogram,
    or None, for each leaf; it is empty if no histogram is wanted.
    """

    kernel: Callable[[Limbs, int], Any]
    leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    structure: Any = static()
    edges: tuple[Array | None, ...] = ()
    summarise: bool = static(default=True)
    keep: bool = static(default=False)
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
    method = "compare_all" if bins <= plan.current().few_bins else "scan"
    place = jnp.searchsorted(edges[1:-1], x, side="right", method=method)
    place = jnp.where(used[:, None] & (x >= edges[0]) & (x <= edges[-1]), place, bins)
    counts = jnp.zeros((x.shape[1], bins), checks.int_dtype())
    counts = counts.at[jnp.arange(x.shape[1], dtype=jnp.int32)[None], place].add(1, mode="drop")
    return counts.reshape(*values.shape[1:], bins)


def _chunk(job: Job, first: Limbs, count: Array, size: int) -> Totals:
    values = job.kernel(first, size)
    used = jnp.arange(size, dtype=jnp.int32) < count
    moments = histogram = None
    if job.summarise:
        moments = jax.tree.map(lambda leaf: measure(leaf, used, count), values)
    if job.edges:
        leaves, structure = jax.tree.flatten(layout.shared(lambda: values))
        pairs = zip(leaves, job.edges, strict=True)
        histogram = jax.tree.unflatten(
            structure, [_histogram(x, used, edges) for x, edges in pairs]
        )
    return Totals(moments, histogram, values if job.keep else None)


def empty_totals(job: Job, real: np.dtype, integer: np.dtype) -> Totals:
    """The totals of no replicas."""

    def no_moments(leaf: Any) -> Moments:
        zero, least = np.zeros(leaf.shape, real), np.full(leaf.shape, np.finfo(real).tiny)
        return Moments(zero, zero, zero, zero, least, np.zeros(leaf.shape, integer))

    counts = [
        None if edges is None else np.zeros((*leaf.shape, len(edges) - 1), integer)
        for leaf, edges in zip(job.leaves, job.edges, strict=False)
    ]
    moments = jax.tree.map(no_moments, job.example) if job.summarise else None
    return Totals(moments, jax.tree.unflatten(job.structure, counts) if counts else None, None)


def combine(old: Totals, new: Totals, weight: Any, xp: Any) -> Totals:
    """Moments and histograms, where `new` has the share `weight` of the replicas."""
    moments = map_moments(lambda a, b: merge(a, b, weight, xp), old.moments, new.moments)
    return Totals(moments, jax.tree.map(operator.add, old.histogram, new.histogram), None)


def devices(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def spans_hosts(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


class Round(NamedTuple):
    """Each device of `mesh` runs `turns` chunks of `size` replicas, one after another."""

    size: int
    turns: int
    mesh: Mesh | None
    traced: bool = False

    @property
    def share(self) -> int:
        return self.size * self.turns

    @property
    def width(self) -> int:
        return self.share * devices(self.mesh)

    def place(self, first: int, count: int) -> np.ndarray:
        """The limbs of the first replica, then the whole chunks wanted and the remainder."""
        return np.array([*limbs.constant(first), *divmod(count, self.size)], np.uint32)


def _on_device(job: Job, place: Array, rounds: Round) -> Totals:
    real = checks.float_dtype()
    device = 0 if rounds.mesh is None else jax.lax.axis_index(rounds.mesh.axis_names)

    def chunk(turn: Array) -> tuple[Totals, Array]:
        index = jnp.asarray(device).astype(jnp.uint32) * rounds.turns + turn
        offset = limbs.multiply((index,), limbs.constant(rounds.size, 1), 2)
        used = jnp.select([index < place[2], index == place[2]], [np.uint32(rounds.size), place[3]])
        first = limbs.add((place[0], place[1]), offset)
        return _chunk(job, first, used.astype(jnp.int32), rounds.size), used.astype(real)

    # Recomputed for a gradient, which would otherwise store every replica's intermediates.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: tuple[Array, Totals]) -> tuple[tuple[Array, Totals], Any]:
        turn, totals = carry
        new, used = chunk(turn)
        weight = used / jnp.maximum(turn.astype(real) * rounds.size + used, 1)
        return (turn + 1, combine(totals, new, weight, jnp)), new.values

    if rounds.turns == 1:
        return chunk(jnp.uint32(0))[0]
    start = (jnp.uint32(0), jax.tree.map(jnp.asarray, empty_totals(job, real, checks.int_dtype())))
    (_, totals), values = control.scan(lambda carry, _: step(carry), start, length=rounds.turns)
    return totals._replace(values=jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), values))


@compiled("rounds")
def run_round(job: Job, place: Array, rounds: Round) -> Totals:
    """Each device's totals, along a new first axis."""
    mesh, gather = rounds.mesh, rounds.traced or spans_hosts(rounds.mesh)

    def stacked(job: Job, place: Array) -> Totals:
        totals = _on_device(job, place, rounds)
        if mesh is not None and gather:
            return jax.lax.all_gather(totals, mesh.axis_names)
        return jax.tree.map(lambda leaf: leaf[None], totals)

    if mesh is None:
        return stacked(job, place)
    whole = PartitionSpec()
    out = whole if gather else PartitionSpec(mesh.axis_names)
    # Unchecked, so that a user's loop may start from a constant, as it can under vmap.
    return jax.shard_map(stacked, mesh=mesh, in_specs=whole, out_specs=out, check_vma=False)(
        job, place
    )
