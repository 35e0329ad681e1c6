"""The interface of everything that the engine works out from many replicas."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.pytree import pytree, static
from ..._execution.compiling import compiled
from .chunk import Chunk
from .report import Report

T = TypeVar("T")
Shapes = tuple[jax.ShapeDtypeStruct, ...]


class Results(NamedTuple):
    """The leaves of some replicas' results, and which of those replicas were selected.

    The replicas are the first axis. In a sweep, the rows are the second.
    """

    leaves: list[Any]
    selected: Any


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
    In a sweep, totals have a first axis of rows, except in `empty` and `blank`.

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
class Mergeable(Statistic):
    """A statistic whose total is measured for each chunk, and then merged."""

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
    """A statistic that must see every result, in order. It reports after the mergeable ones.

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
