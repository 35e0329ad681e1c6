"""The interface of everything that the engine works out from many replicas."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static

Shapes = tuple[jax.ShapeDtypeStruct, ...]
# Named results. One that describes each leaf of a replica's result is a list.
Report = dict[str, Any]


class Outcome(NamedTuple):
    """What a runner gives for some replicas, which lie on the first axis of each array.

    In a sweep, an axis of cases comes before that one.
    """

    values: Any
    # By name, the replicas that are "unfinished" or have a "bad clock", if that can happen.
    flags: dict[str, Array] | None = None
    # The bits of `_programs.failures`, if a draw can fail.
    failures: Array | None = None
    # By a parameter's place, the derivatives of `values`, with a first axis for its elements.
    tangents: dict[int, Any] | None = None


class Variants(NamedTuple):
    """The same replicas with one element of a parameter moved. The elements are the first axis."""

    upper: Outcome
    lower: Outcome
    width: Array


class Chunk(NamedTuple):
    """Replicas of one row, from number `first` on. Those that are not `used` are padding."""

    outcome: Outcome
    used: Array
    used_count: Array
    first: Limbs
    # The same replicas in row 0, and with each parameter moved, by its place.
    baseline: Outcome | None = None
    variants: dict[int, Variants] | None = None

    @property
    def leaves(self) -> list[Array]:
        return jax.tree.leaves(self.outcome.values)


@pytree
class Statistic(abc.ABC):
    """Works with a *total*: a pytree of arrays that does not grow with the replica count.

    `shapes` describes the leaves of one replica's result. In a sweep, `merge` and `report` get
    totals with a first axis of rows. A checkpoint holds the total's leaves under the name `entry`.
    The statistics that have always been saved share the name "totals".
    """

    shapes: Shapes = static()
    entry: str = static()
    # Whether `absorb` needs every replica's result on the host.
    reads_values: ClassVar[bool] = False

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

    def blank(self, count: int) -> Any:
        """Arrays with the shapes that the host's total has after `count` replicas."""
        return self.empty(np.dtype(np.float64), np.dtype(np.int64))

    def absorb(self, total: Any, done: int, leaves: list[np.ndarray]) -> Any:
        """The host's `total` of `done` replicas, with the results in `leaves` added."""
        return total

    def check_countable(self, count: int) -> None:
        """Refuse a `count` of replicas for which a total in JAX's default integers would wrap."""
        return
