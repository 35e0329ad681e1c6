"""Running one function on every device of a mesh, or on the default device if there is none."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def spans_hosts(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def device_number(mesh: Mesh | None) -> Array:
    number = 0 if mesh is None else jax.lax.axis_index(mesh.axis_names)
    return jnp.asarray(number).astype(jnp.uint32)


def on_devices(
    function: Callable[..., Any], mesh: Mesh | None, traced: bool = False
) -> Callable[..., Any]:
    """`function(common, rows) -> (rows, report)`, with the rows split and the reports stacked.

    Across hosts, or in a run that is `traced`, every device gets all the reports.
    """
    gather = traced or spans_hosts(mesh)

    def on_device(common: Any, rows: Any) -> Any:
        rows, report = function(common, rows)
        if mesh is not None and gather:
            return rows, jax.lax.all_gather(report, mesh.axis_names)
        return rows, jax.tree.map(lambda leaf: leaf[None], report)

    if mesh is None:
        return on_device
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    out = (split, whole if gather else split)
    # Unchecked, so that a user's loop may start from a constant, as it can under vmap.
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=out, check_vma=False
    )
