"""Time averages, by a model that carries their sums after its own x.

A *window* is the time between two snapshots. The sums start again in each, so an average keeps its
precision however long the earlier windows were.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core import checks
from ..._core.double_word import DoubleWord, low_words
from ..._execution import control
from ..._programs.program import Program
from ...generators._state import State
from ..arguments.clock import passed
from ..arguments.params import Params
from .model import Model, Programs, as_carried, carried_types
from .starts import row_types


class Windows(NamedTuple):
    # The times of the snapshots, and the readings of the clock up to which each one sees.
    times: DoubleWord
    limits: Any


class _Sums(NamedTuple):
    """The integrals of the values, from the start of a window up to the time of x."""

    integrals: list[DoubleWord]
    since: DoubleWord
    # The number of the snapshot that ends the window.
    due: Array | None
    # The steps so far, if there is no clock.
    steps: DoubleWord | None


def _as_floats(values: Array) -> Array:
    return checks.mark(values.astype(checks.float_dtype()), ~checks.is_marked_integer(values))


@dataclasses.dataclass
class _Averaging:
    """The model's functions, on an x that has the leaves of its `_Sums` at the end."""

    model: Model
    # It gives the leaves of the result that are `averaged`.
    values: Program
    averaged: list[bool]
    windows: Windows | None

    def _values(self, x: list[Array], params: list[Array]) -> list[Array]:
        return list(map(_as_floats, jax.tree.leaves(self.values(x, params))))

    def _reading(self, x: list[Array], params: list[Array], steps: DoubleWord | None) -> Any:
        return steps if self.model.programs.clock is None else self.model.reading(x, params)

    def _split(self, x: list[Array]) -> tuple[list[Array], _Sums]:
        count = len(self.model.dtypes)
        return x[:count], jax.tree.unflatten(self.structure, x[count:])

    def start(
        self, state: State, rows: list[Array], params: list[Array]
    ) -> tuple[State, list[Array]]:
        state, x = self.model.programs.start(state, rows, params)
        state, x = as_carried(state, x, self.model.dtypes)

        def zeros(shape: tuple[int, ...]) -> DoubleWord:
            return DoubleWord(*[jnp.zeros(shape, checks.float_dtype())] * 2)

        steps = zeros(()) if self.model.programs.clock is None else None
        integrals = [zeros(leaf.shape) for leaf in jax.tree.leaves(self.values.example)]
        since = DoubleWord.of(self._reading(x, params, steps))
        sums = _Sums(integrals, since, self.windows and jnp.int32(0), steps)
        leaves, self.structure = jax.tree.flatten(sums)
        return state, x + leaves

    def step(
        self, state: State, x: list[Array], inputs: list[Array], params: list[Array]
    ) -> tuple[State, list[Array]]:
        old, (integrals, since, due, steps) = self._split(x)
        state, new = self.model.programs.step(state, old, inputs, params)
        state, new = as_carried(state, new, self.model.dtypes)
        before = DoubleWord.of(self._reading(old, params, steps))
        steps = None if steps is None else steps + 1
        reading = self._reading(new, params, steps)
        if self.windows is not None and due is not None:
            times, limits = self.windows
            # A wait may be infinite, and what follows the last snapshot is not needed.
            last = control.gather(limits, jnp.int32(len(limits) - 1))
            reading = control.where_rows(reading > last, last, reading)
            later = passed(limits, due, reading)[1]
            is_new, due = later > due, later
            opening = control.gather(times, jnp.maximum(due - 1, 0))
            since, before = control.where_rows(is_new, (opening, opening), (since, before))
            integrals = jax.tree.map(lambda x: jnp.where(is_new, 0, x), integrals)
        length = DoubleWord.of(reading) - before
        values = self._values(old if steps is None else new, params)
        integrals = [total + x * length for total, x in zip(integrals, values, strict=True)]
        return state, new + jax.tree.leaves(_Sums(integrals, since, due, steps))

    def _result(self, x: list[Array], params: list[Array], averages: list[Array]) -> Any:
        leaves, structure = jax.tree.flatten(self.model.programs.observe(x, params))
        rest = iter(averages)
        pairs = zip(leaves, self.averaged, strict=True)
        return jax.tree.unflatten(structure, [next(rest) if own else x for x, own in pairs])

    def observe(self, x: list[Array], params: list[Array]) -> Any:
        x, (integrals, since, due, steps) = self._split(x)
        now = end = DoubleWord.of(self._reading(x, params, steps))
        if self.windows is not None and due is not None:
            end = control.gather(self.windows.times, due)
        rest, length = end - now, end - since

        def average(total: DoubleWord, value: Array) -> Array:
            whole = total.high + value * rest
            return jnp.where(length > 0, whole / jnp.where(length > 0, length, 1), value)

        return self._result(x, params, list(map(average, integrals, self._values(x, params))))

    def repeat(self, x: list[Array], params: list[Array]) -> Any:
        """A later snapshot of the same x has had that x for the whole of its window."""
        x = self._split(x)[0]
        return self._result(x, params, self._values(x, params))

    def ignoring_sums(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, params: function(self._split(x)[0], params)


def with_averages(
    model: Model,
    values: Program,
    averaged: list[bool],
    windows: Windows | None,
    params: Params,
    given: tuple[State, list[Any]],
) -> Model:
    """`model`, with time averages for the leaves of its result that are `averaged`.

    `values` gives just those leaves. `given` has the types of a new state and of a row of inputs.
    """
    own, (parent, inputs) = _Averaging(model, values, averaged, windows), given
    start = params.trace_flat("start", own.start, parent, row_types(model.tables))
    dtypes = tuple(x.dtype for x in start.example[1])
    state, x = carried_types(start, dtypes)

    def unchanged(name: str, function: Callable[..., Any] | None) -> Program | None:
        return function and params.trace_flat(name, own.ignoring_sums(function), x)  # type: ignore[return-value]

    programs = Programs(
        start,
        params.trace_flat("step", own.step, state, x, inputs),
        unchanged("until", model.programs.until),
        params.trace_flat("observe", own.observe, x),
        unchanged("clock", model.programs.clock and model.reading),
    )
    return dataclasses.replace(
        model,
        programs=programs,
        repeat=params.trace_flat("observe", own.repeat, x),
        where=unchanged("where", model.where),
        dtypes=dtypes,
        low_words=model.low_words + low_words(own.structure),
    )
