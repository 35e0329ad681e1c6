"""The interface of everything that the engine works out from many replicas."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._execution.compiling import compiled

T = TypeVar("T")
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
    # The replicas for which the user's `where` holds, if there is one.
    selected: Array | None = None


class Variants(NamedTuple):
    """The same replicas with one element of a parameter moved. The elements are the first axis."""

    upper: Outcome
    lower: Outcome
    width: Array


class Chunk(NamedTuple):
    """Replicas of one row, from number `first` on.

    Estimates are of those that are `used`, which leaves out any padding and any that were not
    selected.
    """

    outcome: Outcome
    used: Array
    used_count: Array
    first: Limbs
    # The same replicas in row 0, and with each parameter moved, by its place.
    baseline: Outcome | None = None
    variants: dict[int, Variants] | None = None
    # All but the padding, selected or not.
    ran: Any = None
    # By the length of each table of `starting_from`, the row that each replica has started from.
    starting_rows: Any = None

    @property
    def leaves(self) -> list[Array]:
        return jax.tree.leaves(self.outcome.values)


class Results(NamedTuple):
    """The leaves of some replicas' results, and which of those replicas were selected.

    The replicas are the first axis. In a sweep, the rows are the second.
    """

    leaves: list[Any]
    selected: Any


def by_row(x: Any, like: Any) -> Any:
    """`x`, which is a number or has one for each row, in a shape that broadcasts against `like`."""
    return x if isinstance(x, int | float) else x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


@compiled("function", "settings")
def _analysed(arrays: Any, function: Callable[..., T], settings: tuple[Any, ...]) -> T:
    return function(arrays, *settings, jnp)


def analysed(xp: Any, function: Callable[..., T], arrays: Any, *settings: Any) -> T:
    """`function(arrays, *settings, xp)`. Under jit, checkify does not look for NaN in it."""
    return function(arrays, *settings, np) if xp is np else _analysed(arrays, function, settings)


@pytree
class Statistic(abc.ABC):
    """Works with a *total*: a pytree of arrays that grows far more slowly than the replicas.

    `shapes` describes the leaves of one replica's result. Checkpoints save the total under `name`.
    In a sweep, totals have a first axis of rows, except in `measure`, `empty` and `blank`.

    With `where`, a `count` or a `share` is of the selected replicas. It is then an array, with an
    element for each row: see `by_row`.
    """

    shapes: Shapes = static()
    name: str = static(kw_only=True)
    # Whether the mean's standard error, and so the stopping rule, depends on its report.
    sets_precision: ClassVar[bool] = False

    @abc.abstractmethod
    def blank(self, replicas: int) -> Any:
        """Arrays with the shapes that the host's total has after so many `replicas`."""

    @abc.abstractmethod
    def report(self, total: Any, count: Any, earlier: Report, xp: Any) -> Report:
        """What it has found, given what the job's `earlier` statistics have. `xp` is np or jnp."""

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        """Its fields of the result, from the whole run's `report`, which has been checked.

        Each is an array, a list with an array for each leaf, an `Estimate` of two such lists, or a
        dict of those. Every array starts with the axes `rows`.
        """
        return {}

    def warn(self, found: Report) -> None:
        """Report a finding for whatever makes its fields less than they seem."""
        return

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree on, as values of JSON."""
        return {}


@pytree
class OnDevice(Statistic):
    """A statistic whose total is measured for each chunk on the device, and then merged."""

    # Whether it reads every result in every chunk.
    reads_all: ClassVar[bool] = True

    @abc.abstractmethod
    def empty(self, real: np.dtype, integer: np.dtype) -> Any:
        """The total of no replicas, in these dtypes."""

    @abc.abstractmethod
    def measure(self, chunk: Chunk) -> Any:
        """The total of one chunk."""

    @abc.abstractmethod
    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        """The total of two sets of replicas, of which `new` has this share."""

    def blank(self, replicas: int) -> Any:
        return self.empty(np.dtype(np.float64), np.dtype(np.int64))

    def check_countable(self, replicas: int) -> None:
        """Refuse so many `replicas` that a total in JAX's default integers would wrap."""
        return


@pytree
class OnHost(Statistic):
    """A statistic that must see every result, in order. It reports after those on the device.

    Under jit there is no host, and `report` gets all the `Results` in place of a total.
    """

    @abc.abstractmethod
    def absorb(self, total: Any, done: int, results: Results) -> Any:
        """The `total` of `done` replicas, with the next `results` added."""

    def for_another_try(self, report: Report) -> "OnHost | None":
        """The statistic with which to repeat the run, if its `report` is not to be trusted."""
        return None


def shapes_of(example: Any) -> Shapes:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(example))
