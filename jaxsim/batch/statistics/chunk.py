"""What a statistic measures: the results of some consecutive replicas.

The arrays are NumPy's in a run of ordinary size, which then compiles no statistic. They are traced
in a large run and under the user's `jit`. One piece of code measures both, by `Chunk.xp`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.limbs import Limbs
from ..._execution import control

T = TypeVar("T")


class Outcome(NamedTuple):
    """What a runner gives for some replicas, which lie on the first axis of each array.

    In a sweep, an axis of cases comes before that one.
    """

    values: Any
    # By name, the replicas that are "unfinished" or have a "bad clock", if that can happen.
    flags: dict[str, Any] | None = None
    # The bits of `_programs.failures`, if a draw can fail.
    failures: Any = None
    # By a parameter's place, the derivatives of `values`, with a first axis for its elements.
    tangents: dict[int, Any] | None = None
    # The replicas for which the user's `where` holds, if there is one.
    selected: Any = None
    # By the length of each table of `starting_from`, the row that each replica has started from.
    starting_rows: dict[int, Any] | None = None
    # The leaves of each replica's last x, which only a general program gives.
    x: Any = None


class Variants(NamedTuple):
    """The same replicas with one element of a parameter moved, and the elements before them."""

    upper: Outcome
    lower: Outcome
    width: Any


def by_row(x: Any, like: Any) -> Any:
    """`x`, which is a number or has the first axes of `like`, in a shape that broadcasts to it."""
    return x if isinstance(x, int | float) else x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def fixed(x: T, xp: Any) -> T:
    """`x` without a derivative."""
    return x if xp is np else jax.lax.stop_gradient(x)


def shortcut(mask: Any, in_general: Callable[[], T], if_none: Callable[[], T], xp: Any) -> T:
    if xp is np:
        return in_general() if mask.any() else if_none()
    return control.shortcut(mask, in_general, if_none)


@dataclasses.dataclass(frozen=True, eq=False)
class Chunk:
    """Replicas from number `first` on. They lie on `axis`, which follows any axis of rows.

    Estimates are of those that are `used`, which leaves out any padding and any that were not
    selected. That mask has every axis up to the replicas', and `count` is its sum along the last.
    """

    outcome: Outcome
    used: Any
    count: Any
    first: Limbs
    # All but the padding, selected or not.
    ran: Any = None
    # The same replicas in row 0, and with each parameter moved, by its place.
    baseline: Outcome | None = None
    variants: dict[int, Variants] | None = None

    @property
    def xp(self) -> Any:
        return np if isinstance(self.used, np.ndarray) else jnp

    @property
    def axis(self) -> int:
        return self.used.ndim - 1

    @property
    def real(self) -> np.dtype:
        return np.dtype(np.float64) if self.xp is np else checks.float_dtype()

    @property
    def integer(self) -> np.dtype:
        return np.dtype(np.int64) if self.xp is np else checks.int_dtype()

    @functools.cached_property
    def leaves(self) -> list[Any]:
        def long_axis_last(x: Any) -> Any:
            """NumPy's loops run along the axis that is contiguous in memory."""
            is_short = 1 < math.prod(x.shape[self.axis + 1 :]) < x.shape[self.axis]
            if self.xp is not np or not is_short or x.strides[self.axis] == x.itemsize:
                return x
            return np.moveaxis(np.moveaxis(x, self.axis, -1).copy(), -1, self.axis)

        return list(map(long_axis_last, jax.tree.leaves(self.outcome.values)))

    @functools.cached_property
    def _is_full(self) -> bool:
        return self.xp is np and bool(self.used.all())

    def only_used(self, x: Any, fill: Any = 0) -> Any:
        """`x`, with `fill` for the replicas that are not used."""
        if self._is_full:
            return x
        return self.xp.where(by_row(self.used, x), x, np.array(fill, x.dtype))

    def cut(self, x: Any, replicas: slice) -> Any:
        return x[(slice(None),) * self.axis + (replicas,)]

    def of(self, values: Any) -> "Chunk":
        """The same replicas with other `values`."""
        outcome = Outcome(
            values, selected=self.outcome.selected, starting_rows=self.outcome.starting_rows
        )
        return Chunk(outcome, self.used, self.count, self.first)

    def widened(self, length: int) -> "Chunk":
        """For values that have one more axis, of this `length`, just before the replicas'."""
        shape, xp = (*self.used.shape[:-1], length), self.xp
        used = xp.broadcast_to(self.used[..., None, :], (*shape, self.used.shape[-1]))
        return Chunk(Outcome([]), used, xp.broadcast_to(self.count[..., None], shape), self.first)

    def once(self, name: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, which several statistics need of this chunk."""
        known = vars(self).setdefault("known", {})
        return known[name] if name in known else known.setdefault(name, compute())

    def sums_by(self, bins: Any, values: Any, length: int) -> Any:
        """The sums of the `values` in so many bins, which take the place of the replicas' axis.

        `bins` has one for each replica or each value, and may be `length` to leave a value out.
        """
        lead, leaf = values.shape[: self.axis], values.shape[self.axis + 1 :]
        rows, replicas, elements = math.prod(lead), values.shape[self.axis], math.prod(leaf)
        values, xp = values.reshape(rows, replicas, elements), self.xp
        bins = bins.reshape(rows, replicas, 1 if bins.ndim == self.axis + 1 else elements)
        row = xp.arange(rows, dtype=np.int32)[:, None, None]
        element = xp.arange(elements, dtype=np.int32)[None, None]
        if xp is np:
            places = (row * np.int64(length + 1) + bins) * elements + element
            flat = np.bincount(places.ravel(), values.ravel(), rows * (length + 1) * elements)
            sums = flat.astype(values.dtype).reshape(rows, length + 1, elements)[:, :length]
        else:
            index = (row[..., 0], bins[..., 0]) if bins.shape[2] == 1 else (row, bins, element)
            zeros = jnp.zeros((rows, length, elements), values.dtype)
            sums = control.scatter(zeros, index, values, "drop", add=True)
        return sums.reshape(*lead, length, *leaf)
