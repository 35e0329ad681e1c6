"""The interface of everything that the engine works out from many replicas."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static

Shapes = tuple[jax.ShapeDtypeStruct, ...]
# Named results. One that describes each leaf of a replica's result is a list.
Report = dict[str, Any]


class Chunk(NamedTuple):
    """Replicas on the first axis. Those that are not `used` are padding."""

    leaves: list[Array]
    unfinished: Array | None
    failures: Array | None
    used: Array
    used_count: Array
    # The number of the first replica.
    first: Limbs


@pytree
class Statistic(abc.ABC):
    """Works with a *total*: a pytree of arrays whose shapes do not depend on the replica count.

    `shapes` describes the leaves of one replica's result. A checkpoint holds the total's leaves
    under the name `entry`. The statistics that have always been saved share the name "totals".
    """

    shapes: Shapes = static()
    entry: str = static()

    @abc.abstractmethod
    def empty(self, real: np.dtype, integer: np.dtype) -> Any:
        """The total of no replicas, in these dtypes."""

    @abc.abstractmethod
    def measure(self, chunk: Chunk) -> Any:
        """The total of one chunk. This runs on the device."""

    @abc.abstractmethod
    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        """The total of two sets of replicas, of which `new` has this share. `xp` is np or jnp."""

    @abc.abstractmethod
    def report(self, total: Any, count: int, earlier: Report, xp: Any) -> Report:
        """The results for `count` replicas, given those of the job's `earlier` statistics."""

    def check_countable(self, count: int) -> None:
        """Refuse a `count` of replicas for which a total in JAX's default integers would wrap."""
        return
