"""Arrays that stay in the device's memory, of which a thread reads and writes single elements."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import Scalar, add, is_known, mul, quotient, remainder


def strides_of(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def offset(indices: Sequence[Scalar], strides: Sequence[int]) -> Scalar:
    """As an int32."""
    known, terms = 0, []
    for index, stride in zip(indices, strides, strict=True):
        if is_known(index):
            known += int(index) * stride
        elif stride:
            terms.append(index if stride == 1 else mul(index, np.int32(stride)))
    total = np.int32(known) if known or not terms else terms.pop()
    for term in terms:
        total = add(total, term)
    return total


class InMemory(NamedTuple):
    """A view of a flat array. `address` maps a place in the view's row-major order to one there."""

    reference: Any
    shape: tuple[int, ...]
    # Such an array is updated in place, so the program must not read an older value of it.
    is_written: bool = False
    address: Callable[[Scalar], Scalar] = lambda place: place

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def addresses(self) -> list[Scalar]:
        return [self.address(np.int32(place)) for place in range(self.size)]

    def load(self) -> list[Scalar]:
        return [self.reference[int(at) if is_known(at) else at] for at in self.addresses()]

    def strided(self, shape: Sequence[int], strides: Sequence[int], start: Scalar) -> "InMemory":
        def address(place: Scalar) -> Scalar:
            axes = [axis for axis, size in enumerate(shape) if size > 1]
            indices = []
            for axis in reversed(axes[1:]):
                size = np.int32(shape[axis])
                indices.append(remainder(place, size))
                place = quotient(place, size)
            indices = [place, *indices[::-1]][: len(axes)]
            return self.address(offset([start, *indices], [1, *(strides[i] for i in axes)]))

        return self._replace(shape=tuple(shape), address=address)

    def window(self, starts: Sequence[Scalar], sizes: Sequence[int]) -> "InMemory":
        strides = strides_of(self.shape)
        return self.strided(sizes, strides, offset(starts, strides))

    def viewed(self, name: str, params: Any, shape: tuple[int, ...]) -> "InMemory | None":
        """The result of a primitive that only moves elements, if that is a view as well."""
        strides = strides_of(self.shape)
        if name == "transpose":
            return self.strided(shape, [strides[i] for i in params["permutation"]], np.int32(0))
        if name == "slice":
            steps = np.multiply(strides, params["strides"] or 1).tolist()
            return self.strided(shape, steps, offset(params["start_indices"], strides))
        if math.prod(shape) != self.size:
            return None
        if name == "broadcast_in_dim":
            own = dict(zip(params["broadcast_dimensions"], strides, strict=True))
            if list(own) != sorted(own):
                return self.strided(shape, [own.get(i, 0) for i in range(len(shape))], np.int32(0))
        keeps_order = name in ("squeeze", "broadcast_in_dim") or (
            name == "reshape" and params["dimensions"] is None
        )
        return self._replace(shape=shape) if keeps_order else None
