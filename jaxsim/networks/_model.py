"""A network as the start, the step and the clock that `simulate` takes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.double_word import DoubleWord
from .._execution import control
from .._execution.control import where_rows
from .._programs.dataflow import inputs_reaching
from .._programs.program import Program
from .._programs.recompiling import made_from
from ..batch import called_as, field_of, report_unread, takes, value_of, with_functions, with_values
from ..generators._state import State
from ._counts import Counts, counts_from, whole_counts
from ._firing import first_triggers
from ._inputs import Inputs
from ._kinetics import Definition, Kinetics, first_settings, kinetics_of
from ._named import can_hold, names_in
from ._path import Path, after_events, first_path, next_step
from ._scheme import NO_FAULT, Scheme
from ._stacking import Stacked, should_stack
from ._times import earlier, never


class Carried(NamedTuple):
    """The x that the engine sees."""

    path: Path
    # The entries of x that nothing changes. Kept apart, they are seen to be constant.
    others: dict[str, Any]
    # False once it has failed.
    ok: Array
    # The row of the inputs that holds now.
    row: Array | None


class _Roles(NamedTuple):
    """What the names of the sweep and of the inputs stand for."""

    # The swept columns that set entries of x at the start, and the inputs that set them later.
    swept: list[str]
    driven: list[str]
    # The inputs that the user's functions read from the params.
    merged: list[str]


@dataclasses.dataclass
class Model:
    """Its functions take the params last, if the run has any."""

    definition: Definition
    # The first counts, or the user's function that draws them.
    first: Counts | Callable[..., Any]
    inputs: Inputs | None
    algorithm: str
    # The user's `until`, `where` and `observe`, and the columns of the sweep.
    observers: dict[str, Any]
    sweep: Mapping[str, Any]
    # The time at which a step must stop, if no snapshot ends the run.
    end: np.ndarray | None = None
    # They are found when `start` is first traced, which comes before any other function.
    roles: _Roles | None = None

    @property
    def scheme(self) -> Scheme:
        return self.definition.scheme

    def _counts_from(self, x: Any) -> Counts:
        return counts_from(x, self.definition.reactions, self.scheme.species)

    def _kinetics(self, x: Carried, given: tuple[Any, ...]) -> Kinetics:
        return kinetics_of(self.definition, x.others, self._params(x, given))

    def _params(self, x: Carried, given: tuple[Any, ...]) -> Any:
        params = given[0] if given else {}
        if self.inputs is None or x.row is None or self.roles is None:
            return params
        return self.inputs.only(self.roles.merged).merged(params, x.row)

    def _first_counts(self, state: State, params: tuple[Any, ...]) -> tuple[State, Counts]:
        if isinstance(self.first, Counts):
            return state, jax.tree.map(jnp.asarray, self.first)
        drawn = _with_params("x", self.first, "state", bool(params))(state, *params or [{}])
        if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[0], State)):
            raise TypeError("if x is a function, it must return (state, x)")
        return drawn[0], self._counts_from(drawn[1])

    def _names_read(self, state: State, params: tuple[Any, ...], given: dict[str, Any]) -> set[str]:
        """Of the `given` values, those that any of the user's functions reads from the params."""

        def everything(values: list[Any]) -> Any:
            own = with_values(params[0] if params else {}, dict(zip(given, values, strict=True)))
            counts, functions = self._first_counts(state, (own,) if params else ())[1], list[Any]()
            with_functions(functions.append, self.observers)
            x = counts.as_dict(self.scheme.species)
            seen = [_with_params("observe", f, "x", bool(params))(dict(x), own) for f in functions]
            kinetics = kinetics_of(self.definition, counts.others, own)
            parts = kinetics.rates, kinetics.conditions, kinetics.changes, kinetics.times
            found = [f(counts.values, {}, jnp.zeros((), checks.float_dtype())) for f in parts]
            return counts, found, seen, self.definition.shown(x, own, True)

        if not given:
            return set()
        are_read = inputs_reaching(Program.trace("the network", everything, list(given.values())))
        return {name for name, is_read in zip(given, are_read, strict=True) if is_read}

    def _find_roles(self, state: State, counts: Counts, params: tuple[Any, ...]) -> _Roles:
        """A name that the model reads as a parameter is one, even if x has it too."""
        in_x, own = {*self.scheme.species, *counts.others}, params[0] if params else {}
        series = {} if self.inputs is None else self.inputs.series
        swept = {name: value_of(own, name) for name in self.sweep if name in in_x}
        # What is no field of the params, a function cannot read from them.
        rows = {name: x[0] for name, x in series.items() if can_hold(own, name)}
        for name in () if self.inputs and self.inputs.is_table else series.keys() - {*rows, *in_x}:
            field_of(own, name, "inputs")
        constants = {x.rate for x in self.definition.reactions if isinstance(x.rate, str)}
        given = swept | rows
        read = constants | (
            set() if given.keys() <= constants else self._names_read(state, params, given)
        )
        driven = [name for name in series if name in in_x and name not in read]
        for name in set(driven) & {*self.scheme.changing}:
            raise ValueError(
                f"inputs[{name!r}] is named after a species that the reactions change, so it "
                f"cannot hold its count. To add {name!r} at a rate, give a reaction '-> {name}' "
                "the input as its rate. To set the count at given times, use an event"
            )
        if self.inputs is not None:
            used, others = (read & {*series}) | {*driven}, {*names_in(own)} - {*series}
            report_unread("inputs", series, used, others | in_x, self.inputs.is_table)
        roles = _Roles(
            [x for x in swept if x not in read], driven, [x for x in series if x in read]
        )
        for option, names, columns in (
            ("sweep", roles.swept, self.sweep),
            ("inputs", driven, series),
        ):
            for name in (x for x in names if x in self.scheme.species):
                whole_counts(f"{option}[{name!r}], which sets a count,", columns[name])
        return roles

    def _driven(self, x: Carried) -> Carried:
        """`x`, with the entries that the present row of the inputs sets."""
        if self.inputs is None or x.row is None or not (self.roles and self.roles.driven):
            return x
        counts, others, ok = x.path.counts, dict(x.others), x.ok
        for name, new in control.gather(self.inputs.only(self.roles.driven).series, x.row).items():
            if name in self.scheme.species:
                new, is_whole = whole_counts(f"inputs[{name!r}]", new)
                ok &= jnp.all(is_whole)
            old = jnp.asarray(others[name])
            dtype = old.dtype if old.dtype == new.dtype else checks.float_dtype()
            holds = (x.row > 0) | (not self.inputs.starts_late)
            others[name] = jnp.where(
                holds, *jnp.broadcast_arrays(new.astype(dtype), old.astype(dtype))
            )
            if name in self.scheme.species:
                counts = counts.at[self.scheme.species.index(name)].set(others[name])
        return Carried(x.path._replace(counts=counts), others, ok, x.row)

    def start(self, state: State, *params: Any) -> tuple[State, Carried]:
        after, counts = self._first_counts(state, params)
        self.roles = self.roles or self._find_roles(state, counts, params)
        if swept := {name: value_of(params[0], name) for name in self.roles.swept}:
            new = self._counts_from(counts.as_dict(self.scheme.species) | swept)
            counts = new._replace(ok=new.ok & counts.ok)
        scheme, values, row = self.scheme, jnp.asarray(counts.values), self.inputs and jnp.int32(0)
        state, path = first_path(after, scheme, values, {}, self.algorithm)
        ok, changing = counts.ok & state.valid, {*scheme.changing}
        marked = checks.mark(values, ok)
        fixed = {name: marked[i] for i, name in enumerate(scheme.species) if name not in changing}
        x = self._driven(Carried(path, counts.others | fixed, ok, row))
        own = Counts(x.path.counts, x.others, ok)
        settings = first_settings(self.definition, own, self._params(x, params))
        for name in settings.keys() & {*self.roles.driven}:
            raise ValueError(f"both inputs and an event set {name!r}; let just one of them do so")
        x = x._replace(others={k: v for k, v in x.others.items() if k not in settings})
        path = x.path._replace(settings=settings)
        if scheme.events:
            given = self._kinetics(x, params), path.counts, settings, path.time, path.time
            path = path._replace(triggers=first_triggers(scheme, *given))
        return state, x._replace(path=path)

    def step(self, state: State, x: Carried, *params: Any) -> tuple[State, Carried]:
        inputs, row, scheme = self.inputs, x.row, self.scheme
        limit = None if inputs is None or row is None else inputs.end_of(row)
        stop = earlier(limit, None if self.end is None else self._end())
        state, path, fault = next_step(state, scheme, self._kinetics(x, params), x.path, stop)
        is_new_row = False
        if limit is not None and row is not None:
            row += (is_new_row := limit <= path.time).astype(row.dtype)
        new = self._driven(Carried(path, x.others, x.ok, row))
        path = new.path
        if scheme.events:
            given = self._kinetics(new, params), path, fault, path.time, is_new_row, x.ok
            path, fault = after_events(scheme, *given)
        # A replica that has failed goes straight to the end.
        path = path._replace(time=where_rows(x.ok, path.time, DoubleWord.of(never())))
        ok = checks.require_no_fault(jnp.where(x.ok, fault, NO_FAULT), scheme.messages)
        return state, new._replace(path=path, ok=new.ok & ok)

    def _end(self) -> DoubleWord:
        """As an array and not a number, another end compiles nothing."""
        return jax.tree.map(lambda x: jnp.asarray(x)[0], DoubleWord.of(self.end))

    def has_ended(self, x: Carried, *params: Any) -> Array:
        return self._end() <= x.path.time

    def clock(self, x: Carried) -> DoubleWord:
        return x.path.time

    def _others(self, x: Carried, params: tuple[Any, ...]) -> dict[str, Any]:
        """The entries of x that no reaction changes, as the user sees them."""
        others = x.others | {k: checks.mark(v, x.ok) for k, v in x.path.settings.items()}
        if not self.definition.rules:
            return others
        whole = Counts(x.path.counts, others, x.ok).as_dict(self.scheme.species)
        return others | self.definition.shown(whole, self._params(x, params), x.ok)

    def stacked(self, x: Carried, *params: Any) -> Stacked:
        counts, species, changing = x.path.counts, self.scheme.species, self.scheme.changing
        if changing != species:
            counts = control.gather(counts, np.flatnonzero(np.isin(species, changing)))
        return Stacked(checks.mark(counts, x.ok), self._others(x, params))

    def counts(self, x: Carried, *params: Any) -> dict[str, Any]:
        counts = Counts(checks.mark(x.path.counts, x.ok), self._others(x, params), x.ok)
        return counts.as_dict(self.scheme.species)

    def on_counts(self, name: str, function: Any) -> Callable[..., Any]:
        """The user's `function` of the counts, as one of what the engine carries."""

        def call(x: Carried, *params: Any) -> Any:
            own = _with_params(name, function, "x", bool(params))
            return own(self.counts(x, *params), self._params(x, params))

        checks.check_function(name, function)
        return call

    def functions(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `simulate` that are functions, given the user's `options`."""
        found = {
            name: with_functions(functools.partial(self.on_counts, name), function)
            for name, function in self.observers.items()
        }
        stacks = should_stack(self.scheme.changing, options)
        found.setdefault("observe", self.stacked if stacks else self.counts)
        reactions, events, *_, source = self.definition
        users = [
            *(x.rate for x in reactions),
            *(f for x in events for f in x[1:]),
            self.first,
            source,
        ]
        with_functions(users.append, self.observers)
        step = made_from(self.step, users)
        return found | {"start": self.start, "step": step, "clock": self.clock}


def _with_params(name: str, function: Any, first: str, are_given: bool) -> Callable[..., Any]:
    """`function`, which now takes the params, whether or not it did."""
    if takes(function, 2) and (are_given or not takes(function, 1)):
        return called_as(name, function, first, "params")
    return lambda x, params: called_as(name, function, first)(x)
