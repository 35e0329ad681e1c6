"""A network as the start, the step and the clock that `simulate` takes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks
from .._core.double_word import DoubleWord
from .._execution.control import where_rows
from .._programs.recompiling import made_from
from ..batch import called_as, takes, with_functions
from ..generators._state import State
from ._counts import Counts, counts_from
from ._events import Path, first_path, never, next_event
from ._inputs import Inputs
from ._rates import rates_of
from ._reactions import Reaction
from ._scheme import NO_FAULT, Scheme
from ._stacking import Stacked, should_stack


class Carried(NamedTuple):
    """The x that the engine sees."""

    path: Path
    # The entries of x that no reaction changes. Kept apart, they are seen to be constant.
    others: dict[str, Any]
    # False once it has failed.
    ok: Array
    # The row of the inputs that holds now.
    row: Array | None


@dataclasses.dataclass(frozen=True)
class Model:
    """Its functions take the params last, if the run has any."""

    reactions: tuple[Reaction, ...]
    scheme: Scheme
    # The first counts, or the user's function that draws them.
    first: Counts | Callable[..., Any]
    inputs: Inputs | None
    algorithm: str

    def _params(self, x: Carried, given: tuple[Any, ...]) -> Any:
        params = given[0] if given else {}
        return params if self.inputs is None or x.row is None else self.inputs.merged(params, x.row)

    def start(self, state: State, *params: Any) -> tuple[State, Carried]:
        if isinstance(counts := self.first, Counts):
            counts = jax.tree.map(jnp.asarray, counts)
        else:
            drawn = _with_params("x", counts, "state", bool(params))(state, *params or [{}])
            if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[0], State)):
                raise TypeError("if x is a function, it must return (state, x)")
            state, counts = drawn[0], counts_from(drawn[1], self.reactions)
        state, path = first_path(state, self.scheme, jnp.asarray(counts.values), self.algorithm)
        ok = counts.ok & state.valid
        pairs = zip(self.scheme.species, checks.mark(path.counts, ok), strict=True)
        fixed = {name: count for name, count in pairs if name not in self.scheme.changing}
        return state, Carried(path, counts.others | fixed, ok, self.inputs and jnp.int32(0))

    def step(self, state: State, x: Carried, *params: Any) -> tuple[State, Carried]:
        counts, inputs, row = Counts(x.path.counts, x.others, x.ok), self.inputs, x.row
        rates = rates_of(self.reactions, self.scheme.species, counts, self._params(x, params))
        limit = None if inputs is None or row is None else inputs.end_of(row)
        state, path, fault = next_event(state, self.scheme, x.path, rates, limit)
        if limit is not None and row is not None:
            row += (limit <= path.time).astype(row.dtype)
        # A replica that has failed goes straight to the end.
        path = path._replace(time=where_rows(x.ok, path.time, DoubleWord.of(never())))
        ok = checks.require_no_fault(jnp.where(x.ok, fault, NO_FAULT), self.scheme.messages)
        return state, Carried(path, x.others, x.ok & ok, row)

    def clock(self, x: Carried) -> DoubleWord:
        return x.path.time

    def stacked(self, x: Carried, *params: Any) -> Stacked:
        counts, species, changing = x.path.counts, self.scheme.species, self.scheme.changing
        if changing != species:
            counts = jnp.stack([counts[species.index(name)] for name in changing])
        return Stacked(checks.mark(counts, x.ok), x.others)

    def counts(self, x: Carried, *params: Any) -> dict[str, Any]:
        return Counts(checks.mark(x.path.counts, x.ok), x.others, x.ok).as_dict(self.scheme.species)

    def _on_counts(self, name: str, function: Any) -> Callable[..., Any]:
        """The user's `function` of the counts, as one of what the engine carries."""

        def call(x: Carried, *params: Any) -> Any:
            own = _with_params(name, function, "x", bool(params))
            return own(self.counts(x), self._params(x, params))

        checks.check_function(name, function)
        return call

    def functions(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `simulate` that are functions, given the user's `options`."""
        given = {x: options[x] for x in ("until", "where", "observe") if options.get(x) is not None}
        found = {
            name: with_functions(functools.partial(self._on_counts, name), function)
            for name, function in given.items()
        }
        stacks = should_stack(self.scheme.changing, options)
        found.setdefault("observe", self.stacked if stacks else self.counts)
        users = [*(x.rate for x in self.reactions), self.first]
        with_functions(users.append, given)
        step = made_from(self.step, users)
        return found | {"start": self.start, "step": step, "clock": self.clock}


def _with_params(name: str, function: Any, first: str, are_given: bool) -> Callable[..., Any]:
    """`function`, which now takes the params, whether or not it did."""
    if takes(function, 2) and (are_given or not takes(function, 1)):
        return called_as(name, function, first, "params")
    return lambda x, params: called_as(name, function, first)(x)
