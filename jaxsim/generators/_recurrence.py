"""Affine recurrences modulo an integer, run in blocks and jumped in O(log n)."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import limbs
from .._core.limbs import Limbs
from .._execution import control, layout, plan
from ._modular import Modulus

Matrix = tuple[tuple[int, ...], ...]
Vector = tuple[Limbs, ...]


@dataclasses.dataclass(frozen=True)
class Recurrence:
    """x -> A x + c. Each row holds a row of A and then an entry of c; the output is x[-1]."""

    rows: Matrix
    modulus: Modulus

    def _compose(self, second: Matrix, first: Matrix) -> Matrix:
        columns = list(zip(*first, (0,) * len(first) + (1,), strict=True))
        m = self.modulus.value
        return tuple(
            tuple(sum(map(operator.mul, row, column)) % m for column in columns) for row in second
        )

    def _power(self, steps: int) -> Matrix:
        size = len(self.rows)
        result = tuple(tuple(int(i == j) for j in range(size + 1)) for i in range(size))
        for digit in f"{steps:b}":
            result = self._compose(result, result)
            if digit == "1":
                result = self._compose(self.rows, result)
        return result

    def _encode(self, rows: Matrix) -> np.ndarray:
        """An array [row, column, limb]."""
        return np.array([[self.modulus.factor(entry) for entry in row] for row in rows])

    def _combine(self, row: Any, x: Vector, total: Limbs = (), columns: Any = None) -> Limbs:
        """`total`, or else the row's constant, plus the terms of these columns or of all."""
        total = total or tuple(row[len(x), : self.modulus.width])
        for j in range(len(x)) if columns is None else columns:
            total = self.modulus.add(self.modulus.multiply(x[j], tuple(row[j])), total)
        return total

    def _apply(self, matrix: Array | np.ndarray, x: Vector) -> Vector:
        return tuple(self._combine(row, x) for row in matrix)

    def _spaced(self, x: Vector, stride: int, count: int) -> Vector:
        """`count` states on a new axis, `stride` steps apart and starting with `x`."""
        block = plan.current().recurrence_block
        if plan.on_cpu():
            leap = self._encode(self._power(stride))
            return control.scan(lambda x, _: (self._apply(leap, x), x), x, length=count)[1]
        if count <= block:
            return self._apply(_multiples(self, stride, count), x)
        outer = self._spaced(x, stride * block, -(-count // block))
        table = _multiples(self, stride, block)[..., None, :]
        states = self._apply(table, jax.tree.map(lambda limb: limb[:, None], outer))
        return jax.tree.map(lambda limb: limb.ravel()[:count], states)

    def after(self, x: Vector, count: int) -> Vector:
        return self._apply(self._encode(self._power(count)), x)

    def in_blocks(self, x: Vector, count: int) -> tuple[Vector, np.ndarray, Limbs]:
        """For `count` outputs as [block, place]: each block's state, the rows that give each
        place's output from it, and what its constants and unchanging coordinates add."""
        block = plan.current().recurrence_block
        starts = self._spaced(x, block, -(-count // block))
        rows = _output_rows(self, block)[:, :, None, :]
        fixed = [j for j in range(len(x)) if j not in self._moving]
        shared = layout.materialize(lambda: self._combine(rows, x, (), fixed)) if fixed else ()
        return jax.tree.map(lambda limb: limb[:, None], starts), rows, shared

    @property
    def _moving(self) -> list[int]:
        return [j for j, row in enumerate(self.rows) if row != self._power(0)[j]]

    def run(self, x: Vector, count: int) -> tuple[Vector, Limbs]:
        """The state after `count` steps, and the outputs on the way."""
        if count <= plan.current().recurrence_block:
            return self.after(x, count), self._combine(_output_rows(self, count), x)
        starts, rows, shared = self.in_blocks(x, count)

        def blocks() -> Limbs:
            outputs = self._combine(rows, starts, shared, self._moving)
            shape = len(starts[0][0]), rows.shape[-1]
            return tuple(jnp.broadcast_to(limb, shape) for limb in outputs)

        return self.after(x, count), tuple(
            limb.ravel()[:count] for limb in layout.materialize(blocks)
        )

    def jump(self, x: Vector, count: Limbs, stride: int) -> Vector:
        """The state after `count` times `stride` steps, by the binary digits of `count`."""
        table = jnp.asarray(_doublings(self, stride))

        def digit(carry: tuple[Array, Limbs, Vector]) -> tuple[Array, Limbs, Vector]:
            place, left, x = carry
            pairs = zip(self._apply(table[place], x), x, strict=True)
            odd = left[0] & 1 == 1
            return place + 1, limbs.halve(left), tuple(limbs.where(odd, *pair) for pair in pairs)

        start = (jnp.int32(0), count, x)
        return control.while_loop(lambda carry: ~limbs.is_zero(carry[1]), digit, start)[2]


@functools.lru_cache(maxsize=64)
def _output_rows(recurrence: Recurrence, count: int) -> np.ndarray:
    """The rows that give outputs 1 to `count` from a state, as [column, limb, output]."""
    rows = [recurrence.rows[-1]]
    for _ in range(count - 1):
        rows += recurrence._compose((rows[-1],), recurrence.rows)
    return np.moveaxis(recurrence._encode(tuple(rows)), 0, -1)


@functools.lru_cache(maxsize=64)
def _multiples(recurrence: Recurrence, stride: int, count: int) -> np.ndarray:
    """The maps of 0, `stride`, 2 `stride`, ... steps, as [row, column, limb, multiple]."""
    leap, powers = recurrence._power(stride), [recurrence._power(0)]
    for _ in range(count - 1):
        powers.append(recurrence._compose(leap, powers[-1]))
    return np.stack([recurrence._encode(power) for power in powers], -1)


@functools.lru_cache(maxsize=64)
def _doublings(recurrence: Recurrence, stride: int) -> np.ndarray:
    powers = [recurrence._power(stride)]
    for _ in range(63):
        powers.append(recurrence._compose(powers[-1], powers[-1]))
    return np.stack([recurrence._encode(power) for power in powers])
