"""A network's definition, and its functions once the params are known."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._core import checks
from .._core.frames import by_label
from .._programs.program import Program
from ..batch import params_from
from ._calling import Call
from ._counts import Counts
from ._events import Event, change_of, holds, may_turn, times_of
from ._products import Rates
from ._rates import RateLaws, check_constants
from ._reactions import Reaction
from ._scheme import Scheme

# The entries of x that events set, other than the counts that reactions change.
Settings = dict[str, Array]


class Definition(NamedTuple):
    reactions: tuple[Reaction, ...]
    events: tuple[Event, ...]
    scheme: Scheme
    # Entries of x that only show a function of the others, and the SBML that it was read from.
    rules: Mapping[str, Callable[..., Any]]
    source: bytes | None = None

    def shown(self, x: Mapping[str, Any], params: Any, ok: Any) -> dict[str, Array]:
        """The values of the `rules`."""
        calls = {
            name: Call(f"the rule for {name!r}", "rule", f, x, params)
            for name, f in self.rules.items()
        }
        found = {}
        for name, call in calls.items():
            with call.naming_errors():
                found[name] = checks.mark(jnp.asarray(call(None), checks.float_dtype()), ok)
        return found


class Kinetics(NamedTuple):
    """Each function takes the counts and the `Settings`, and then one time or a window's ends."""

    # It gives the rates, and those of them that read the time.
    rates: Callable[..., tuple[Rates, list[Array]]]
    # It gives the same with upper bounds for the window, and whether a condition may turn in it.
    bounds: Callable[..., tuple[Rates, list[Array], Array]]
    timed_rates: Callable[..., list[Array]]
    conditions: Callable[..., list[Array]]
    # For each event, as `change_of`.
    changes: Callable[..., list[tuple[dict[str, Array], Array]]]
    times: Callable[..., list[Any]]


@dataclasses.dataclass
class _Bound:
    definition: Definition
    others: Mapping[str, Any]
    params: Any

    def _x(self, counts: Array, settings: Settings) -> dict[str, Any]:
        others = {**self.others, **settings}
        return Counts(counts, others, True).as_dict(self.definition.scheme.species)

    def _laws(self, counts: Array, settings: Settings) -> RateLaws:
        reactions, _, scheme, *_ = self.definition
        return RateLaws(reactions, scheme, counts, self._x(counts, settings), self.params)

    @property
    def _watched(self) -> list[Event]:
        return [x for x in self.definition.events if not x.firing.is_timed]

    def rates(self, counts: Array, settings: Settings, *times: Array) -> tuple[Rates, list[Array]]:
        laws = self._laws(counts, settings)
        return laws.every(timed := laws.timed(*times)), timed

    def bounds(self, counts: Array, settings: Settings, *window: Array) -> tuple[Any, ...]:
        x = self._x(counts, settings)
        turns = (may_turn(event, x, self.params, *window) for event in self._watched)
        may = functools.reduce(jnp.logical_or, turns, jnp.asarray(False))
        return *self.rates(counts, settings, *window), may

    def timed_rates(self, counts: Array, settings: Settings, time: Array) -> list[Array]:
        return self._laws(counts, settings).timed(time)

    def conditions(self, counts: Array, settings: Settings, time: Array) -> list[Array]:
        x = self._x(counts, settings)
        return [holds(event, x, self.params, time) for event in self._watched]

    def changes(self, counts: Array, settings: Settings, time: Array) -> list[Any]:
        x, species = self._x(counts, settings), {*self.definition.scheme.species}
        return [change_of(event, species, x, self.params, time) for event in self.definition.events]

    def times(self, counts: Array, settings: Settings, time: Array) -> list[Any]:
        return times_of(self.definition.events, self.params)


def kinetics_of(definition: Definition, others: Mapping[str, Any], params: Any) -> Kinetics:
    """`others` are the entries of x that no reaction changes."""
    bound = _Bound(definition, others, params)
    return Kinetics(*(getattr(bound, name) for name in Kinetics._fields))


def first_settings(definition: Definition, counts: Counts, params: Any) -> Settings:
    """The present values, in dtypes that can hold whatever the events give them."""
    check_constants(definition.reactions)
    if not definition.events:
        return {}
    scheme, now = definition.scheme, jnp.zeros((), checks.float_dtype())
    x, settings = counts.as_dict(scheme.species), dict[str, Array]()
    changes = kinetics_of(definition, counts.others, params).changes
    is_settled = False
    while not is_settled:  # one event may copy a float that another has put in place of an integer
        is_settled = True
        for new, _ in jax.eval_shape(lambda: changes(counts.values, settings, now)):
            for name in sorted(new.keys() - {*scheme.changing}):
                old = settings[name] if name in settings else jnp.asarray(x[name])
                with jax.numpy_dtype_promotion("standard"):
                    dtype = jnp.result_type(old, new[name].dtype)
                settings[name], is_settled = old.astype(dtype), is_settled and dtype == old.dtype
    return settings


def _call(program: Program, arrays: list[Any], *given: Any) -> Any:
    return program(*given, arrays)


def traced_kinetics(
    definition: Definition, counts: Counts, params: Any, is_exact: bool
) -> tuple[Kinetics, Settings]:
    """As an argument of `jit`, with just the functions that an exact run or a leap calls."""
    given = {"x": counts.others, "params": {} if params is None else by_label("params", params)}
    flat, scheme = params_from(given, None, True, None), definition.scheme
    settings = first_settings(definition, counts, given["params"])
    time, has_windows = np.zeros((), checks.float_dtype()), is_exact and scheme.has_windows
    needed = ["bounds", "timed_rates"] if has_windows else ["rates"]
    needed += ["conditions", "changes", "times"] * bool(scheme.events)

    def traced(name: str) -> Any:
        def function(*arguments: Any) -> Any:
            *first, own = arguments
            return getattr(kinetics_of(definition, own["x"], own["params"]), name)(*first)

        times = [time] * (1 + (name == "bounds"))
        program = flat.trace("the network", function, counts.values, settings, *times)
        return Partial(_call, program, flat.arrays)

    return Kinetics(*(traced(x) if x in needed else None for x in Kinetics._fields)), settings  # type: ignore[arg-type]
