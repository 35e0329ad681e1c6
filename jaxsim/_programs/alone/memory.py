"""Deciding when the writes of a `Patched` array are made, so that XLA makes them in place.

XLA copies an array before an update unless it can tell that all the reads of the old one come
first. So each read is stored, and the update is made to depend on it. It also copies an array that
changes its shape between two updates, so loops and branches pass large arrays flat.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any

from jax import Array, lax
from jax.extend.core import take_current_trace

from ..._execution.compiling import as_separate_call
from ..._execution.layout import stored_p
from .patches import Patched

# An array with more elements than this is worth changing in place.
SMALL = 16


def is_large(x: Any) -> bool:
    return math.prod(x.shape) > SMALL


def _scope() -> Any:
    """The trace of the innermost loop's body or branch. No value may leave it."""
    with take_current_trace() as trace:
        return trace


class Memory:
    """What one kernel has read and written so far. Its tables keep their keys' objects alive."""

    def __init__(self) -> None:
        self._reads: dict[Any, list[Array]] = collections.defaultdict(list)
        self._flat: dict[tuple[Any, ...], tuple[Patched, Array]] = {}
        self._origins: dict[int, tuple[Array, Array]] = {}

    def read(self, values: Array) -> Array:
        """A few `values` from a large array, which later writes will wait for."""
        self._reads[_scope()].append(found := stored_p.bind(values))
        return found

    def read_by(self, results: Sequence[Any]) -> None:
        """A loop, a branch or a reduction has made these `results` from large arrays."""
        arrays = [x.base if isinstance(x, Patched) else x for x in results if math.prod(x.shape)]
        self._reads[_scope()] += (small := [x for x in arrays if not is_large(x)])
        if arrays and not small:
            self.read(arrays[0].ravel()[0])

    def _after_reads(self, array: Array) -> Array:
        reads = self._reads[_scope()]
        return as_separate_call(lambda array, _: array)(array, reads) if reads else array

    def lineage(self, x: Any) -> list[Array]:
        """The base of `x`, and those that loops and writes have made it from, the latest first."""
        found = [Patched.of(x).base]
        while id(found[-1]) in self._origins:
            found.append(self._origins[id(found[-1])][1])
        return found

    def flat(self, x: Any) -> Array:
        x = Patched.of(x)
        if (key := (_scope(), id(x.base), *map(id, x.writes))) not in self._flat:
            # Fused with the reshape, the loop that computes the array would lose its vectors.
            flat = x.base if x.base.ndim == 1 else stored_p.bind(x.base).ravel()
            flat = self._after_reads(flat) if x.writes else flat
            self._flat[key] = x, functools.reduce(lambda old, y: y.applied(old), x.writes, flat)
        return self._flat[key][1]

    def whole(self, x: Any) -> Any:
        """An ordinary array."""
        if not isinstance(x, Patched):
            return x
        return (self.flat(x) if x.writes else x.base).reshape(x.shape)

    def packed(self, values: Sequence[Any]) -> list[Array]:
        """As a loop carries them or a branch gives them: in strong types, and flat if large."""
        arrays = [self.flat(x) if is_large(x) else self.whole(x) for x in values]
        return [lax.convert_element_type(x, x.dtype) for x in arrays]

    def before_loop(self, carry: Sequence[Any]) -> list[Array]:
        """`packed`, for a loop that may overwrite them."""
        return [self._after_reads(x) if is_large(x) else x for x in self.packed(carry)]

    def unpacked(self, arrays: Sequence[Array], before: Sequence[Any]) -> list[Any]:
        """What the values `before` have become. Those may be mere types."""
        pairs = list(zip(arrays, before, strict=True))
        for new, old in pairs:
            is_array = is_large(new) and isinstance(old, Patched | Array)
            # A loop gives back the very array that it has not changed, which is not its own origin.
            if is_array and all(new is not x for x in self.lineage(old)):
                self._origins[id(new)] = new, Patched.of(old).base
        return [Patched(new, old.shape) if is_large(new) else new for new, old in pairs]
