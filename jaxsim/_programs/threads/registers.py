"""Small arrays in a thread's registers.

Such an array is held as a NumPy array of the registers' numbers, so operations that only move
elements are done by NumPy, and leave nothing in the kernel. A computed index becomes selects.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..._execution.pallas import Target
from ..lanes.shapes import Unsupported
from . import arithmetic
from .arithmetic import Scalar, convert, is_known, operand
from .memory import InMemory

# The numbers of some registers, or an array in memory.
Value = Any
# A thread has 255 registers.
MOST_ELEMENTS = 256
# A row or a constant of up to so many elements is put in registers at once.
FEW = 32


def _is_written(x: Value) -> bool:
    return isinstance(x, InMemory) and x.is_written


def _clamped(starts: list[Scalar], shape: Sequence[int], sizes: Sequence[int]) -> list[Scalar]:
    """The starts of the nearest window inside an array, as int32."""

    def clamped(start: Scalar, last: int) -> Scalar:
        if not last:
            return np.int32(0)
        start = convert(start, np.int32) if start.dtype.itemsize < 4 else start
        low, high = start.dtype.type(0), start.dtype.type(last)
        return convert(arithmetic.minimum(arithmetic.maximum(start, low), high), np.int32)

    return list(map(clamped, starts, np.subtract(shape, sizes).tolist()))


def _check_size(size: int) -> None:
    if size > MOST_ELEMENTS:
        raise Unsupported(
            f"it needs an array of {size:,} elements for each replica, and the limit is "
            f"{MOST_ELEMENTS}"
        )


class Registers:
    """The scalars of one thread of the `target`, and the operations on arrays of them."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.registers: list[Scalar] = []

    def held(self, scalars: Sequence[Scalar], shape: Sequence[int]) -> np.ndarray:
        """An array of these scalars."""
        first = len(self.registers)
        self.registers += scalars
        return np.arange(first, len(self.registers)).reshape(shape)

    def constant(self, array: Any) -> np.ndarray:
        _check_size(np.size(array))
        return self.held(list(np.asarray(array).flat), np.shape(array))

    def loaded(self, x: Value) -> np.ndarray:
        if isinstance(x, InMemory):
            _check_size(x.size)
            return self.held(x.load(), x.shape)
        return x

    def scalars(self, values: Sequence[Value]) -> list[Scalar]:
        return [self.registers[i] for x in values for i in self.loaded(x).flat]

    def scalar(self, x: Value) -> Scalar:
        return self.scalars([x])[0]

    def each(self, function: Callable[..., Scalar], *values: Value) -> np.ndarray:
        """`function` of each element. Those that only repeat another are computed once."""
        arrays = np.broadcast_arrays(*map(self.loaded, values))
        _check_size(arrays[0].size)
        keys = list(zip(*(x.ravel().tolist() for x in arrays), strict=True))
        places = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        found = self.held([function(*(self.registers[i] for i in key)) for key in places], [-1])
        return found[[places[key] for key in keys]].reshape(arrays[0].shape)

    def chosen(self, index: Scalar, choices: Sequence[np.ndarray]) -> np.ndarray:
        found = choices[index if is_known(index) else 0]
        for number in () if is_known(index) else range(1, len(choices)):
            is_it = self.held([arithmetic.equal(index, np.int32(number))], ())
            found = self.each(arithmetic.select, is_it, choices[number], found)
        return found

    def window(self, x: Value, starts: list[Scalar], sizes: Sequence[int]) -> Value:
        """`lax.dynamic_slice`."""
        starts = _clamped(starts, x.shape, sizes)
        if isinstance(x, InMemory):
            view = x.window(starts, sizes)
            return self.loaded(view) if x.is_written or view.size <= FEW else view
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            firsts = range(x.shape[axis] - size + 1)
            x = self.chosen(start, [x.take(range(i, i + size), axis) for i in firsts])
        return x

    def updated(self, x: Value, new: np.ndarray, starts: list[Scalar]) -> Value:
        """`lax.dynamic_update_slice`."""
        starts = _clamped(starts, x.shape, new.shape)
        if _is_written(x):
            addresses = x.window(starts, new.shape).addresses()
            for address, value in zip(addresses, self.scalars([new]), strict=True):
                self.target.store(x.reference, address, operand(value))
            return x
        found, pairs = self.loaded(x).copy(), zip(starts, x.shape, new.shape, strict=True)
        for corner in itertools.product(
            *([at] if is_known(at) else range(size - own + 1) for at, size, own in pairs)
        ):
            tests = map(arithmetic.equal, starts, map(np.int32, corner))
            is_it = self.held([functools.reduce(arithmetic.both, tests, np.True_)], ())
            cut: Any = (
                *(slice(i, i + size) for i, size in zip(corner, new.shape, strict=True)),
                ...,
            )
            found[cut] = self.each(arithmetic.select, is_it, new, found[cut])
        return found

    def to_carry(self, values: Sequence[Value]) -> list[Scalar]:
        """What a loop or a branch must pass on. An array that is written stays where it is."""
        for x in values:
            _check_size(0 if _is_written(x) else x.size)
        return list(map(operand, self.scalars([x for x in values if not _is_written(x)])))

    def from_carry(self, scalars: Sequence[Scalar], like: Sequence[Value]) -> list[Value]:
        rest = iter(scalars)
        return [
            x if _is_written(x) else self.held(list(itertools.islice(rest, x.size)), x.shape)
            for x in like
        ]

    def loop(
        self, goes_on: Callable[..., Scalar], step: Callable[..., list[Value]], first: list[Value]
    ) -> list[Value]:
        def tested(values: list[Value]) -> tuple[Scalar, list[Scalar]]:
            return goes_on(values), self.to_carry(values)

        # The test is carried, since Pallas takes any loop on `i < n` to end with i = n.
        last = lax.while_loop(
            lambda old: old[0],
            lambda old: tested(step(self.from_carry(old[1], first))),
            tested(first),
        )
        return self.from_carry(last[1], first)
