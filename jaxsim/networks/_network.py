"""The public class, which checks the arguments of its three ways to run."""

import io
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._core import checks
from .._core.frames import by_label
from .._core.guest import as_guest
from .._core.pytree import replaced
from ..batch import Simulation, clock_times, numbers_and_labels, simulate
from ..generators._state import State, check_state
from ..rare import Probability, splitting_probability
from ._advancing import advanced
from ._algorithms import ALGORITHMS
from ._counts import Counts, as_mapping, counts_from, like
from ._equations import is_joined_term
from ._events import Event, events_from
from ._inputs import Inputs
from ._kinetics import Definition, Settings, traced_kinetics
from ._leaping import leaped
from ._model import Model
from ._path import MOST_STEPS
from ._reactions import Reaction, reactions_from
from ._scheme import Scheme
from ._stacking import by_species
from ._times import NEARLY, Span, are_reachable, on_floats


def _defined(reactions: tuple[Reaction, ...], events: tuple[Event, ...]) -> Definition:
    species = list(dict.fromkeys(name for x in reactions for name in x.species))
    return Definition(reactions, events, Scheme.of(reactions, events, species), {})


class _Reading(NamedTuple):
    """In a pickle it stands for what `read_sbml` gives for this file."""

    source: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        from ._sbml import read_sbml

        return read_sbml, (io.BytesIO(self.source),)


def _seeing_events(times: np.ndarray, scheme: Scheme) -> Any:
    """A snapshot at 0.1 + 0.7 must see an event at 0.8."""
    times = on_floats(times) if scheme.has_float_times else times
    return times * (1 + NEARLY) if scheme.events else times


def _new_x(
    definition: Definition, x: Any, params: Any, values: Any, settings: Settings, ok: Any
) -> dict[str, Any]:
    species = definition.scheme.species
    settings = {name: checks.mark(v, ok) for name, v in settings.items() if name not in species}
    new = like(x, species, values, ok) | settings
    return new | definition.shown(new, {} if params is None else by_label("params", params), ok)


class Network:
    """Reactions among species with integer counts, which make a Markov process in continuous time.

    A rate that is a number, or a name in `params`, follows mass action: `"2 P -> D": k` has the
    rate `k * P * (P - 1) / 2`. A function `rate(x, params)` gives the whole rate, which must be 0
    when the reactants are lacking. As `rate(x, params, t)` it also reads the time.

    x is a dict of counts. They may be arrays of one shape, such as age groups, to which single
    numbers are broadcast. Each element then reacts on its own, and a rate function may couple them.
    An entry that no equation names stays as it is. See [Reaction networks](../networks.md).

    Args:
        reactions: A dict of equations and their rates, or a list of such pairs. An equation is
            written as `"S + I -> 2 I"`, with `0` or nothing for a side that has no species.
            `"A <-> B"` takes a pair of rates, forward and back.
        events: Pairs `(when, change)`. `when` is a time, a list of times, a name in `params`, or a
            condition `when(x, params)`, which fires each time it turns true. `change` is a dict of
            new counts, or a function `change(x, params)` that gives one. Both functions may take
            the time too. Events at one time go in the order given.

    Attributes:
        species: The names of the species, in the order in which the equations first have them.

    Raises:
        ValueError: If an equation cannot be read, a number given as a rate or a time is negative,
            or there are over 10,000 reactions or species, 1,000 rate functions or 200 events.

    Examples:
        >>> import jaxsim as js
        >>> js.Network({"-> P": 10.0, "2 P -> D": "binding", "D ->": lambda x, params: x["D"] / 2})
        Network of P, D
          -> P      at 10.0
          2 P -> D  at 'binding'
          D ->      at a function
    """

    def __init__(self, reactions: Any, events: Any = None) -> None:
        is_read = isinstance(reactions, Definition)
        self._definition: Definition = (
            reactions if is_read else _defined(reactions_from(reactions), events_from(events))
        )
        self.species = self._definition.scheme.species

    def __repr__(self) -> str:
        reactions, events, *_ = self._definition
        width = max(len(x.equation) for x in reactions)
        lines = [f"  {x.equation:{width}}  at {x.shown_rate()}" for x in reactions]
        lines += [f"  {x.firing.name} {x.shown_time()}" for x in events]
        return "\n".join([f"Network of {', '.join(self.species)}", *lines])

    def _read_for(self, x: Any) -> Definition:
        """A key of x such as "1O2" is a species in an equation."""
        if callable(x) or not any(map(is_joined_term, names := as_mapping(x))):
            return self._definition
        reactions, events, *_, source = self._definition
        if source is not None:
            return self._definition
        return _defined(reactions_from([(x.equation, x.rate) for x in reactions], names), events)

    def _moving(self, state: State, x: Any) -> tuple[Definition, Counts]:
        check_state(state)
        definition = self._read_for(x)
        return definition, counts_from(x, definition.reactions, definition.scheme.species)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds only what the user gave, so that it does not depend on our classes."""
        reactions, events, *_, source = self._definition
        if source is not None:
            return operator.getitem, (_Reading(source), 0)
        pairs = [(x.equation, x.rate) for x in reactions]
        return type(self), (pairs, [x[1:] for x in events]) if events else (pairs,)

    @as_guest
    def simulate(
        self,
        state: State,
        x: Any,
        replicas: int,
        *,
        snapshots: Sequence[float],
        inputs: Any = None,
        input_times: Sequence[float] | None = None,
        steps: int | None = None,
        algorithm: str = "direct",
        **options: Any,
    ) -> tuple[State, Simulation]:
        """Summarise exact runs from time 0.

        A replica fails if a rate is negative or not finite, if a reaction fires without its
        reactants, if a count overflows, or if an event gives an invalid count. The counts that
        change are invalid from then on.

        Args:
            state: The generator's state.
            x: The counts at time 0, or a function `x(state, params)` that gives a state and those.
                A column of the `sweep` that has a species' name sets its count.
            replicas: How many replicas to run in each row, or the cap if there is a tolerance.
            snapshots: The times at which to observe, in rising order. The last one ends the run.
            inputs: A dict of series, or a data frame. Row k is merged into `params` from
                `input_times[k]` until the next of those times. One that is named after an entry of
                x which no reaction changes sets that entry.
            input_times: The times at which the inputs change, in rising order. Before the first,
                the values in `params` hold.
            steps: The cap on a replica's reactions and other stops, by default `2**28`.
            algorithm: "direct" for Gillespie's method, or "next_reaction" for Anderson's. In a
                network of many reactions that is slower, but has more precise differences.
            **options: Those of `jaxsim.simulate`, except `clock` and `horizon`. `observe`, `until`
                and `where` get the counts, and may take the params with the present inputs.

        Returns:
            A state that shares nothing with the replicas, and a `Simulation`.

        Raises:
            ValueError: If a species or a parameter is missing, a count is negative or not whole, or
                the times are not in order.

        Examples:
            >>> import jaxsim as js
            >>> queue = js.Network({"-> N": "arrivals", "N ->": 1.0})
            >>> state, result = queue.simulate(
            ...     js.seed(0), {"N": 0}, 10_000, snapshots=[9, 20],
            ...     inputs={"arrivals": [0, 5]}, input_times=[0, 10],
            ... )
            >>> result.mean["N"].round().tolist()
            [0.0, 5.0]
        """
        if refused := options.keys() & {"clock", "horizon"}:
            raise TypeError(f"a network takes no {refused.pop()}: its last snapshot ends the run")
        are_reachable("snapshots", given := clock_times(snapshots))
        definition, swept = self._read_for(x), numbers_and_labels(options.get("sweep"))[0]
        scheme, swept = definition.scheme, swept if isinstance(swept, Mapping) else {}
        # A swept species needs no count in x.
        unset = dict.fromkeys(
            swept.keys() & {*scheme.species} - {*(() if callable(x) else as_mapping(x))}, 0
        )
        first = (
            x
            if callable(x)
            else counts_from(unset | dict(as_mapping(x)), definition.reactions, scheme.species)
        )
        series = Inputs.of(inputs, input_times, swept, options.get("derivatives"))
        times = _seeing_events(given, scheme)
        if series is not None and scheme.has_float_times:
            series = series._replace(times=on_floats(series.times))
        algorithm = checks.choice("algorithm", algorithm, ALGORITHMS)
        observers = {
            x: options[x] for x in ("until", "where", "observe") if options.get(x) is not None
        }
        model = Model(definition, first, series, algorithm, observers, swept)
        options |= model.functions(options) | {"steps": MOST_STEPS if steps is None else steps}
        state, result = simulate(state, replicas=replicas, snapshots=times, **options)
        result = replaced(
            result, {"times": np.broadcast_to(given, result.times.shape).astype(float)}
        )
        return state, by_species(result, scheme.changing)

    @as_guest
    def hitting_probability(
        self,
        state: State,
        x: Any,
        score: Callable[..., Any],
        level: float,
        duration: float,
        params: Any = None,
        *,
        relative_tolerance: float = 0.05,
        mesh: Mesh | None = None,
        progress: bool = False,
    ) -> tuple[State, Probability]:
        """The chance that a score reaches `level` within a time, however small, by splitting.

        It works outside `jit`. See [Rare events](../rare-events.md).

        Args:
            state: The generator's state.
            x: The counts at time 0, or a function `x(state, params)` that gives a state and those.
            score: `score(x, params)` is one number, which should rise as the event gets likelier.
                It sees x after any events that a reaction fires.
            level: The least score that counts as the event.
            duration: The time within which it must happen.
            params: What the rates and the score read.
            relative_tolerance: Stop once the standard error is this share of the estimate.
            mesh: The devices of this process to spread the repeats over, in place of threads.
            progress: Whether to show a progress bar.

        Returns:
            A state that shares nothing with the run, and a `Probability`. It is NaN, with a
            warning, if a replica fails or takes `2**22` steps without reaching a new level.

        Raises:
            TypeError: If `score` does not return one real number, or the call is under `jit`.
            ValueError: If an argument is invalid.

        Examples:
            >>> import jaxsim as js
            >>> births = js.Network({"-> X": 1.0, "X ->": 0.025})
            >>> size = lambda x, params: x["X"]
            >>> state, full = births.hitting_probability(js.seed(0), {"X": 40}, size, 80, 100.0)
            >>> f"{full.value:.0e}"
            '3e-07'
        """
        are_reachable("duration", end := clock_times([duration], "duration"))
        definition, options = self._read_for(x), (relative_tolerance, mesh, progress)
        reactions, _, scheme, *_ = definition
        first = x if callable(x) else counts_from(x, reactions, scheme.species)
        model = Model(definition, first, None, "direct", {}, {}, _seeing_events(end, scheme))
        own = model.on_counts("score", score)
        functions = model.start, model.functions({})["step"], own, model.has_ended, model.clock
        params = {} if params is None else params
        return splitting_probability(
            state, functions, params, 2**22, float(end[0]), level, *options
        )

    @as_guest
    def advance(
        self,
        state: State,
        x: Any,
        duration: ArrayLike,
        params: Any = None,
        *,
        time: ArrayLike = 0.0,
        steps: int = MOST_STEPS,
        algorithm: str = "direct",
    ) -> tuple[State, dict[str, Any]]:
        """Move one x forward in time, exactly.

        It is a pure function, to use in a step of `jaxsim.simulate` or under `jit`, `vmap` and
        `scan`. It takes one uniform from the state, however many reactions fire.

        Args:
            state: The generator's state.
            x: A dict with the count of each species.
            duration: How much time passes. It may be traced.
            params: What the rates read. New values compile nothing.
            time: When it begins, for the rates and the events that depend on that. It fires the
                events after this time and up to its end, and from time 0 those of time 0 too.
            steps: The cap on the reactions and other stops. A call that needs more has failed.
            algorithm: "direct" or "next_reaction"; see `simulate`.

        Returns:
            The next state and the new x. If a traced call fails, its counts are all invalid.

        Raises:
            ValueError: If an argument is invalid, or a call outside `jit` fails.

        Examples:
            >>> import jaxsim as js
            >>> state, x = js.Network({"A -> B": 1.0}).advance(js.seed(0), {"A": 9, "B": 0}, 50.0)
            >>> int(x["A"]), int(x["B"])
            (0, 9)
        """
        definition, counts = self._moving(state, x)
        span, ok = Span.of(time, duration, definition.scheme.has_float_times)
        checks.choice("algorithm", algorithm, ALGORITHMS)
        steps, scheme = checks.integer("steps", steps, 0, 2**31), definition.scheme
        kinetics, settings = traced_kinetics(definition, counts, params, is_exact=True)
        given = counts.values, settings, span, np.uint32(steps)
        state, (values, settings, fault, has_ended) = advanced(
            state, scheme, kinetics, given, algorithm
        )
        message = f"advance needs more than {steps:,} events. Raise steps, unless it explodes"
        ok &= checks.require_no_fault(fault, scheme.messages)
        ok &= checks.require(has_ended, message) & state.valid
        return state, _new_x(definition, x, params, values, settings, ok & counts.ok)

    @as_guest
    def leap(
        self,
        state: State,
        x: Any,
        duration: ArrayLike,
        params: Any = None,
        *,
        time: ArrayLike = 0.0,
    ) -> tuple[State, dict[str, Any]]:
        """Move one x forward in time, in one approximate step of fixed cost.

        The rates keep their first values. The exits from a species share one multinomial draw, so
        no count goes below zero, and a reaction that uses nothing up is a Poisson draw. The error
        of a run shrinks in proportion to the `duration` of its steps. Events act at the end of the
        step, after its reactions, in the order of their times.

        Args:
            state: The generator's state.
            x: A dict with the count of each species.
            duration: How much time passes. It may be traced.
            params: What the rates read. New values compile nothing.
            time: When it begins; see `advance`.

        Returns:
            The next state and the new x. If a traced call fails, its counts are all invalid.

        Raises:
            ValueError: If an argument is invalid, or a call outside `jit` fails.

        Examples:
            >>> import jaxsim as js
            >>> state, x = js.Network({"A -> B": 1.0}).leap(js.seed(0), {"A": 10**6, "B": 0}, 1.0)
            >>> round(int(x["A"]) / 10**6, 2)
            0.37
        """
        definition, counts = self._moving(state, x)
        span, ok = Span.of(time, duration, definition.scheme.has_float_times)
        kinetics, settings = traced_kinetics(definition, counts, params, is_exact=False)
        scheme = definition.scheme
        state, (values, settings, fault) = leaped(
            kinetics, state, counts.values, settings, span, scheme
        )
        ok &= checks.require_no_fault(fault, scheme.messages) & state.valid
        return state, _new_x(definition, x, params, values, settings, ok & counts.ok)
