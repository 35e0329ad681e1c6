"""The public class, which checks the arguments of its three ways to run."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.double_word import DoubleWord
from .._core.guest import as_guest
from .._core.parameters import numeric
from .._core.tracing import traced
from ..batch import Simulation, clock_times, numbers_and_labels, simulate
from ..generators._state import State, check_state
from ._advancing import advanced
from ._algorithms import ALGORITHMS
from ._counts import as_mapping, counts_from, like
from ._events import MOST_EVENTS, never
from ._inputs import Inputs
from ._leaping import leaped
from ._model import Model
from ._rates import Rates
from ._reactions import Reaction, is_joined_term, reactions_from
from ._scheme import Scheme
from ._stacking import by_species


def _are_reachable(name: str, times: Any) -> Any:
    values = times.astype(checks.float_dtype() if traced(times) else np.float64)
    least = np.finfo(checks.float_dtype()).tiny  # XLA would take less for 0
    message = f"{name} must be from 0 to {never():.0e}, and 0 or at least {least:.0e}, got {{time}}"
    fits = ((values == 0) | (values >= least)) & (values < never())
    return checks.require(fits, message, time=times)


def _duration(given: Any) -> tuple[DoubleWord, Any]:
    """The time, and whether it is valid. If not it is 0."""
    if (duration := numeric("duration", given)).ndim:
        raise ValueError(f"duration must be one number, got the shape {duration.shape}; use vmap")
    ok = _are_reachable("duration", duration)
    if traced(duration):
        mark_discrete(duration, sampler="Network")
        duration = jax.lax.stop_gradient(jnp.where(ok, duration, 0))
    return DoubleWord.of(duration), ok


class Network:
    """Reactions among species with integer counts, which make a Markov process in continuous time.

    A rate that is a number, or a name in `params`, follows mass action: `"2 P -> D": k` has the
    rate `k * P * (P - 1) / 2`. A function `rate(x, params)` gives the whole rate, which must be 0
    when the reactants are lacking.

    x is a dict of counts. They may be arrays of one shape, such as age groups, to which single
    numbers are broadcast. Each element then reacts on its own, and a rate function may couple them.
    An entry that no equation names stays as it is. See [Reaction networks](../networks.md).

    Args:
        reactions: A dict of equations and their rates, or a list of such pairs. An equation is
            written as `"S + I -> 2 I"`, with `0` or nothing for a side that has no species.

    Attributes:
        species: The names of the species, in the order in which the equations first have them.

    Raises:
        ValueError: If an equation cannot be read, or a number given as a rate is negative.

    Examples:
        >>> import jaxsim as js
        >>> js.Network({"-> P": 10.0, "2 P -> D": "binding", "D ->": lambda x, params: x["D"] / 2})
        Network of P, D
          -> P      at 10.0
          2 P -> D  at 'binding'
          D ->      at a function
    """

    def __init__(self, reactions: Any) -> None:
        self._reactions = reactions_from(reactions)
        self._scheme = Scheme.of(self._reactions)
        self.species = self._scheme.species

    def __repr__(self) -> str:
        width = max(len(x.equation) for x in self._reactions)
        lines = [f"  {x.equation:{width}}  at {x.shown_rate()}" for x in self._reactions]
        return "\n".join([f"Network of {', '.join(self.species)}", *lines])

    def _read_for(self, x: Any) -> tuple[tuple[Reaction, ...], Scheme]:
        """The reactions and their scheme. A key of x such as "1O2" is a species in an equation."""
        if callable(x) or not any(map(is_joined_term, names := as_mapping(x))):
            return self._reactions, self._scheme
        reactions = reactions_from([(x.equation, x.rate) for x in self._reactions], names)
        return reactions, Scheme.of(reactions)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ([(x.equation, x.rate) for x in self._reactions],)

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
        reactants, or if a count overflows. The counts that change are invalid from then on.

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
            steps: The cap on a replica's events and changes of inputs, by default `2**28`.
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
        _are_reachable("snapshots", clock_times(snapshots))
        (reactions, scheme), swept = self._read_for(x), numbers_and_labels(options.get("sweep"))[0]
        swept = swept if isinstance(swept, Mapping) else {}
        # A swept species needs no count in x.
        unset = dict.fromkeys(
            swept.keys() & {*scheme.species} - {*(() if callable(x) else as_mapping(x))}, 0
        )
        first = x if callable(x) else counts_from(unset | dict(as_mapping(x)), reactions)
        series = Inputs.of(inputs, input_times, swept, options.get("derivatives"))
        algorithm = checks.choice("algorithm", algorithm, ALGORITHMS)
        observers = {
            x: options[x] for x in ("until", "where", "observe") if options.get(x) is not None
        }
        model = Model(reactions, scheme, first, series, algorithm, observers, swept)
        options |= model.functions(options) | {"steps": MOST_EVENTS if steps is None else steps}
        state, result = simulate(state, replicas=replicas, snapshots=snapshots, **options)
        return state, by_species(result, scheme.changing)

    @as_guest
    def advance(
        self,
        state: State,
        x: Any,
        duration: ArrayLike,
        params: Any = None,
        *,
        steps: int = MOST_EVENTS,
        algorithm: str = "direct",
    ) -> tuple[State, dict[str, Any]]:
        """Move one x forward in time, exactly.

        It is a pure function, to use in a step of `jaxsim.simulate` or under `jit`, `vmap` and
        `scan`. It takes one uniform from the state, however many events there are.

        Args:
            state: The generator's state.
            x: A dict with the count of each species.
            duration: How much time passes. It may be traced.
            params: What the rates read. New values compile nothing.
            steps: The cap on the events. A call that needs more has failed.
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
        check_state(state)
        reactions, scheme = self._read_for(x)
        counts, (end, ok) = counts_from(x, reactions), _duration(duration)
        checks.choice("algorithm", algorithm, ALGORITHMS)
        steps = checks.integer("steps", steps, 0, 2**31)
        rates = Rates.of(reactions, scheme.species, counts, params)
        given = counts.values, end, np.uint32(steps)
        state, (values, fault, has_ended) = advanced(state, scheme, rates, given, algorithm)
        message = f"advance needs more than {steps:,} events. Raise steps, unless it explodes"
        ok &= checks.require_no_fault(fault, scheme.messages)
        ok &= checks.require(has_ended, message) & state.valid
        return state, like(x, scheme.species, values, ok & counts.ok)

    @as_guest
    def leap(
        self, state: State, x: Any, duration: ArrayLike, params: Any = None
    ) -> tuple[State, dict[str, Any]]:
        """Move one x forward in time, in one approximate step of fixed cost.

        The rates keep their first values. The exits from a species share one multinomial draw, so
        no count goes below zero, and a reaction that uses nothing up is a Poisson draw. The error
        of a run shrinks in proportion to the `duration` of its steps.

        Args:
            state: The generator's state.
            x: A dict with the count of each species.
            duration: How much time passes. It may be traced.
            params: What the rates read. New values compile nothing.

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
        check_state(state)
        reactions, scheme = self._read_for(x)
        counts, (end, ok) = counts_from(x, reactions), _duration(duration)
        rates = Rates.of(reactions, scheme.species, counts, params)
        state, (values, fault) = leaped(rates, state, counts.values, end.high, scheme)
        ok &= checks.require_no_fault(fault, scheme.messages) & state.valid
        return state, like(x, scheme.species, values, ok & counts.ok)
