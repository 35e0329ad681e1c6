"""The rates of a large network as a table, so that its code does not grow with its reactions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.pytree import pytree, static
from .._execution import control, plan

# The search keeps one running sum for each block of so many reactions.
BLOCK = 8


class Terms(NamedTuple):
    """A rate, as `number * constants[constant]` times its `factors`.

    The factor `(i, taken)` is `(values[i] - taken) / (taken + 1)`.
    """

    number: float
    constant: int
    factors: Sequence[tuple[int, int]]


class _Columns(NamedTuple):
    """`Terms` for each reaction, with the axes blocks and reactions. None stands for no effect."""

    numbers: Any
    constants: Any
    places: list[Any]
    taken: list[tuple[Any, Any] | None]


def _for_elements(rows: Array, index: Array) -> Array:
    """`rows[index]`, where the first axis of `index` is new and the others are those of a row."""
    return jnp.take_along_axis(rows, index, 0, mode="clip", wrap_negative_indices=False)


@pytree
class Products:
    """The `constants` and the `values` have a first axis, and then the shape of a species' counts.

    The last of each is 1, which is what an index of -1 in the `Terms` stands for.
    """

    columns: _Columns
    constants: Array
    values: Array
    count: int = static()

    @classmethod
    def of(cls, rows: Sequence[Terms], constants: Array, values: Array) -> "Products":
        order, dtype = max(len(x.factors) for x in rows), values.dtype
        padded = [*rows, *[Terms(0, -1, ())] * (-len(rows) % BLOCK)]

        def column(entries: Any, dtype: Any) -> np.ndarray:
            return np.array(entries, dtype).reshape(-1, BLOCK)

        factors = np.array([[*x.factors, *[(-1, 0)] * (order - len(x.factors))] for x in padded])
        places, taken = factors.reshape(len(padded), order, 2).T
        which = np.array([x.constant for x in padded]) % len(constants)
        columns = _Columns(
            column([x.number for x in padded], dtype),
            column(which, np.int32) if len(constants) > 1 else None,
            [column(x % len(values), np.int32) for x in places],
            [(column(x, dtype), column(1 / (x + 1), dtype)) if x.any() else None for x in taken],
        )
        return cls(jax.tree.map(jnp.asarray, columns), constants, values, len(rows))

    def __len__(self) -> int:
        return self.count

    def _rates(self, own: _Columns, take: Callable[[Array, Array], Array]) -> Array:
        factors = [take(self.values, x) for x in own.places]

        def aligned(x: Array) -> Array:
            return lax.expand_dims(x, range(x.ndim, factors[0].ndim))

        rate = aligned(own.numbers)
        rate = rate if own.constants is None else rate * take(self.constants, own.constants)
        for factor, taken in zip(factors, own.taken, strict=True):
            rate *= factor if taken is None else (factor - aligned(taken[0])) * aligned(taken[1])
        return rate

    def _in_blocks(self) -> Array:
        return self._rates(self.columns, control.gather)

    def whole(self) -> Array:
        return lax.collapse(self._in_blocks(), 0, 2)[: self.count]

    def running_sums(self) -> Array:
        """In float64, up to the end of each block."""
        if not plan.on_cpu():
            return lax.cumsum(self._in_blocks().astype(np.float64).sum(1))

        # Side by side, all the replicas read the same row of values, which needs no gather.
        def add_block(total: Array, block: _Columns) -> tuple[Array, Array]:
            rows = (jax.tree.map(lambda x: x[i], block) for i in range(BLOCK))  # noqa: B023
            rates = (self._rates(x, control.gather).astype(np.float64) for x in rows)
            return (total + functools.reduce(lax.add, rates),) * 2

        return control.scan(add_block, jnp.zeros(self.values.shape[1:], np.float64), self.columns)[
            1
        ]

    def block_at(self, ends: Array, target: Array) -> tuple[Array, list[Array], Array]:
        """The block in which the running sums pass `target`.

        That is the number of its first reaction, its rates in float64, and the rest of the target.
        """
        block = (ends <= target[None]).sum(0, dtype=np.int32)
        before = jnp.where(ends <= target[None], ends, 0).max(0)
        own = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), control.gather(self.columns, block))
        rates = self._rates(own, _for_elements).astype(np.float64)
        return block * BLOCK, list(rates), target - before


Rates = list[Array] | Products


def stacked(rates: Rates) -> Array:
    return rates.whole() if isinstance(rates, Products) else jnp.stack(rates)
