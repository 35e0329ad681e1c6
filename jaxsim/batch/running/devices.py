"""Running a job on every device of a mesh, or on the default device if there is none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from ..._execution.meeting import when_all_have_ended, when_all_have_gradients
from .job import Job, Totals


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def spans_hosts(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


class Devices(NamedTuple):
    """Each device of `mesh` takes a share of the replicas, or a share of a sweep's rows."""

    mesh: Mesh | None
    by_rows: bool = False

    @property
    def shares(self) -> int:
        """How many shares the replicas are cut into."""
        return 1 if self.by_rows else device_count(self.mesh)

    def share(self) -> Array:
        """Inside `run`, which of the shares this device has."""
        whole = self.mesh is None or self.by_rows
        number = 0 if whole else jax.lax.axis_index(self.mesh.axis_names)  # type: ignore[union-attr]
        return jnp.asarray(number).astype(jnp.uint32)

    def spec(self) -> PartitionSpec:
        """How paused replicas are split. Their second axis is that of a sweep's cases."""
        assert self.mesh is not None
        return PartitionSpec(*[None] * self.by_rows, self.mesh.axis_names)

    def run(self, function: Callable[..., Any], traced: bool = False) -> Callable[..., Any]:
        """`function(job, common, paused) -> (paused, report)`, with the reports stacked.

        Across hosts, or in a run that is `traced`, every device gets all the reports.
        """
        mesh = self.mesh
        gather = traced or spans_hosts(mesh)

        def on_device(job: Job, common: Any, paused: Any) -> Any:
            if mesh is not None and traced:
                job = when_all_have_gradients(job, mesh)
            if mesh is not None and self.by_rows:
                own = jnp.arange(job.rows // mesh.size, dtype=jnp.int32)
                job = job.for_rows(jax.lax.axis_index(mesh.axis_names) * len(own) + own)
            paused, report = function(job, common, paused)
            if mesh is not None and gather:
                report = when_all_have_ended(report, mesh)
                return paused, jax.lax.all_gather(report, mesh.axis_names)
            return paused, jax.tree.map(lambda leaf: leaf[None], report)

        if mesh is None:
            return on_device
        whole, split = PartitionSpec(), self.spec()
        out = (split, whole if gather else PartitionSpec(mesh.axis_names))
        # Unchecked, so that a user's loop may start from a constant, as it can under vmap.
        return jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, whole, split), out_specs=out, check_vma=False
        )

    def by_share(self, stacked: Totals) -> Totals:
        """From totals with a first axis of devices, those with one of shares of the replicas."""
        if not self.by_rows:
            return stacked
        return jax.tree.map(lambda x: x[None], with_rows_joined(stacked))


def with_rows_joined(stacked: Totals) -> Totals:
    """The totals of a sweep, from those of its equal parts on a first axis."""

    def joined(x: Any, axis: int) -> Any:
        x = x.swapaxes(0, axis)
        return x.reshape(*x.shape[:axis], x.shape[axis] * x.shape[axis + 1], *x.shape[axis + 2 :])

    statistics = jax.tree.map(lambda x: joined(x, 0), stacked.statistics)
    sample = jax.tree.map(lambda x: x[0], stacked.sample)
    return stacked.with_replicas(lambda x: joined(x, 1))._replace(
        statistics=statistics, sample=sample
    )
