"""Giving JAX a device for each core, since one kernel runs on one core."""

import contextlib
import os
import re

import jax
import numpy as np
from jax.sharding import Mesh

from .._core.resources import cores
from .._core.warning import warn


def _chosen_count() -> int:
    """The number of CPU devices that has been asked for, which is below 1 if none has."""
    forced = re.search(r"host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    chosen = jax.config.values["jax_num_cpu_devices"]
    return int(forced[1]) if forced and chosen < 1 else chosen


def ask_for_devices(wanted: int | None = None) -> None:
    """One for each core, unless the user has set a number. `wanted` may raise that."""
    if _chosen_count() < (wanted or 1):
        with contextlib.suppress(RuntimeError):  # too late if JAX has started already
            jax.config.update("jax_num_cpu_devices", wanted or cores())


def all_devices() -> Mesh:
    """Make a mesh of every GPU, or else of every core of the CPU, to pass as `mesh`.

    JAX sees a CPU as one device unless it is told otherwise before it starts. This function tells
    it, so call it before making any array or state, and it warns if it comes too late. A number
    that you have set, as with `JAX_NUM_CPU_DEVICES`, is kept.

    Returns:
        A mesh with one axis, named "devices".

    Raises:
        RuntimeError: If JAX cannot start its back end.

    Examples:
        >>> import jaxsim as js
        >>> mesh = js.all_devices()
        >>> js.replicate(js.seed(0), lambda state: js.normal(state)[1], 1000, mesh=mesh)[1].count
        1000
    """
    ask_for_devices()
    devices = jax.devices()
    if devices[0].platform == "cpu" and _chosen_count() < 1 < cores():
        warn(
            f"JAX has already started with one device, so this mesh uses 1 of {cores()} cores. "
            "Call all_devices() before making any array or state, or set JAX_NUM_CPU_DEVICES"
        )
    return Mesh(np.array(devices), "devices")
