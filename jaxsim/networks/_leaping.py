"""Moving one x forward in a single approximate step, by the Euler-multinomial scheme.

The rates are held at their first values. Each member of a species then leaves by the first of its
exits to come, so the exits are one multinomial draw, which is made as a binomial for each of them.
A reaction that uses nothing up is a Poisson draw.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._execution import control
from .._execution.compiling import compiled
from .._execution.executables import compiled_per_program
from .._special import count_quantiles
from ..generators._state import State
from ._firing import Watched, fire_events, first_triggers
from ._kinetics import Kinetics, Settings
from ._products import Products
from ._scheme import NO_FAULT, Fault, Scheme
from ._times import Span


class _Exit(NamedTuple):
    """How a reaction uses up one species."""

    species: int
    # How many it takes each time, and how often the first count would allow that.
    size: Any
    capacity: Array
    # The chances that a member leaves by this exit, and that it stays or takes a later one.
    own: Array
    later: Array


def _exits(changes: np.ndarray, counts: Array, expected: list[Array]) -> list[list[_Exit]]:
    """For each reaction, from how often it would fire if its rate stayed the same."""
    exits: list[list[_Exit]] = [[] for _ in expected]
    for species, column in enumerate(changes.T.tolist()):
        sizes = {j: -change for j, change in enumerate(column) if change < 0}
        if not sizes:
            continue
        capacities = {j: _times(counts[species], size) for j, size in sizes.items()}
        hazards = {
            j: expected[j] / jnp.maximum(x, 1).astype(expected[j].dtype)
            for j, x in capacities.items()
        }
        total = functools.reduce(jnp.add, hazards.values())
        leaving, later = -jnp.expm1(-total), jnp.exp(-total)
        for j in reversed(sizes):
            own = (
                leaving * (hazards[j] / jnp.where(total > 0, total, 1))
                if len(sizes) > 1
                else leaving
            )
            exits[j].append(_Exit(species, sizes[j], capacities[j], own, later))
            later += own
    return exits


def _times(count: Array, size: Any) -> Array:
    return count if isinstance(size, int) and size == 1 else count // size


def _scarcest(exits: list[_Exit], left: list[Array]) -> tuple[Array, Array, Array]:
    """The trials and the two chances of a reaction, from the species that limits it most."""

    def scarcer(a: Any, b: Any) -> Any:
        return tuple(jnp.where(b[0] < a[0], y, x) for x, y in zip(a, b, strict=True))

    each = ((x.capacity, _times(left[x.species], x.size), x.own, x.later) for x in exits)
    _, trials, own, later = functools.reduce(scarcer, each)
    total = own + later
    return trials, jnp.where(total > 0, own / total, 0), jnp.where(total > 0, later / total, 1)


def _rounds(exits: list[list[_Exit]]) -> Iterator[list[int]]:
    """Reactions that share no species, and so can be drawn together. Each keeps its order."""
    rounds, taken = dict[int, list[int]](), dict[int, int]()
    for j, own in enumerate(exits):
        if own:
            number = max(taken.get(x.species, 0) for x in own)
            taken |= {x.species: number + 1 for x in own}
            rounds.setdefault(number, []).append(j)
    return (rounds[number] for number in sorted(rounds))


@compiled("shape", draws=True)
def _uniforms(state: State, shape: tuple[int, ...]) -> tuple[State, Array]:
    state, bits = state.draw_in_bulk(shape)
    dtype = checks.float_dtype()
    return state, bits.apply(lambda own: own.folded(dtype))


@compiled("scheme")
def _leap(
    scheme: Scheme, counts: Array, expected: list[Array], folded: Array
) -> tuple[Array, Array]:
    fault: Any = jnp.full(counts.shape[1:], NO_FAULT)
    changes, all_needs = scheme.dense(counts)
    for j, (mean, needs) in enumerate(zip(expected, all_needs, strict=True)):
        for species in np.flatnonzero(needs).tolist():
            lacks = (counts[species] < int(needs[species])) & (mean > 0)
            fault = scheme.fault(Fault.LACKING, j, lacks, fault)
        fault = scheme.fault(Fault.RATE, j, ~(mean < np.inf), fault)
    expected = [jnp.where(fault < 0, mean, 0) for mean in expected]

    exits, left, fired = _exits(changes, counts, expected), list(counts), dict[int, Array]()
    for together in _rounds(exits):
        laws = map(jnp.stack, zip(*(_scarcest(exits[j], left) for j in together), strict=True))
        draws = count_quantiles.binomial(jnp.stack([folded[j] for j in together]), *laws)
        for j, draw in zip(together, draws.astype(counts.dtype), strict=True):
            most = (_times(left[x.species], x.size) for x in exits[j] if len(exits[j]) > 1)
            fired[j] = functools.reduce(jnp.minimum, most, draw)
            for x in exits[j]:
                left[x.species] -= x.size * fired[j]
    if free := [j for j, own in enumerate(exits) if not own]:
        stacked = (jnp.stack([x[j] for j in free]) for x in (folded, expected))
        fired |= zip(free, count_quantiles.poisson(*stacked), strict=True)

    largest, unsigned = np.iinfo(counts.dtype).max, checks.count_dtype()
    for j, species in itertools.product(range(len(exits)), range(len(left))):
        if (size := int(changes[j, species])) > 0:
            room = _times(largest - left[species], size).astype(unsigned)
            fault = scheme.fault(Fault.OVERFLOW, j, fired[j].astype(unsigned) > room, fault)
            left[species] += size * fired[j].astype(counts.dtype)
    return jnp.stack(left), fault.max()


@compiled("scheme")
def _leap_by_table(
    scheme: Scheme, counts: Array, expected: Array, folded: Array
) -> tuple[Array, Array]:
    """The same as `_leap`, by loops over the reactions of a large network."""
    places, changes, needs = (x[:-1].astype(counts.dtype) for x in scheme.sparse(counts))
    used = (-changes).clip(0)
    numbers = np.expand_dims(np.arange(len(places), dtype=np.int32), [*range(1, counts.ndim)])

    def aligned(x: Any) -> Array:
        return jnp.expand_dims(x, range(x.ndim, x.ndim + counts.ndim - 1))

    def added(rows: Array, at: Array, terms: Array) -> Array:
        return control.scatter(rows, at, terms, "clip", add=True)

    first = control.gather(counts, places)
    lacks = (first < aligned(needs)).any(1) & (expected > 0)
    fault = scheme.fault(Fault.LACKING, numbers, lacks, NO_FAULT)
    fault = scheme.fault(Fault.RATE, numbers, ~(expected < np.inf), fault).max(0)
    expected = jnp.where(fault[None] < 0, expected, 0)
    is_exit, sizes = aligned(used > 0), aligned(used.clip(1))
    capacities = jnp.where(is_exit, first // sizes, np.iinfo(counts.dtype).max)
    hazards = expected[:, None] / jnp.maximum(capacities, 1).astype(expected.dtype)
    hazards = jnp.where(is_exit, hazards, 0)
    zeros = jnp.zeros(counts.shape, expected.dtype)
    total = control.scan(lambda x, row: (added(x, *row), None), zeros, (places, hazards))[0]
    totals = control.gather(total, places)
    own = -jnp.expm1(-totals) * (hazards / jnp.where(totals > 0, totals, 1))

    def chance_of_later(later: Array, row: Any) -> tuple[Array, Array]:
        return added(later, *row), control.gather(later, row[0])

    later = control.scan(chance_of_later, jnp.exp(-total), (places[::-1], own[::-1]))[1][::-1]

    def react(left: Array, row: Any) -> tuple[Array, Array]:
        at, taken, size, u, *parts = row
        exits = [_Exit(i, *x) for i, x in enumerate(zip(size, *parts, strict=True))]
        rows = jnp.where(aligned(taken > 0), control.gather(left, at), np.iinfo(left.dtype).max)
        fired = count_quantiles.binomial(u, *_scarcest(exits, list(rows))).astype(left.dtype)
        fired = jnp.minimum(fired, (rows // size).min(0))
        return added(left, at, -aligned(taken) * fired[None]), fired

    has_exit = used.any(1)
    left, fired = counts, jnp.zeros(expected.shape, counts.dtype)
    if len(some := np.flatnonzero(has_exit)):
        rows = jax.tree.map(
            lambda x: x[some], (places, used, sizes, folded, capacities, own, later)
        )
        left, draws = control.scan(react, counts, rows)
        fired = fired.at[some].set(draws)
    if len(free := np.flatnonzero(~has_exit)):
        draws = count_quantiles.poisson(folded[free], expected[free])
        fired = fired.at[free].set(draws.astype(counts.dtype))

    def produce(old: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
        (left, fault), (j, at, size, fired), unsigned = old, row, checks.count_dtype()
        room = (np.iinfo(left.dtype).max - control.gather(left, at)) // jnp.maximum(size, 1)
        overflows = ((size > 0) & (fired[None].astype(unsigned) > room.astype(unsigned))).any(0)
        return (
            added(left, at, size * fired[None]),
            scheme.fault(Fault.OVERFLOW, j, overflows, fault),
        ), None

    rows = numbers, places, aligned(changes.clip(0)), fired
    left, fault = control.scan(produce, (left, fault), rows)[0]
    return left, fault.max()


def _with_events(
    scheme: Scheme, kinetics: Kinetics, now: Watched, fault: Array, span: Span
) -> tuple[Watched, Array]:
    """Fire the events of each time in the span in turn. Conditions are tested at each."""

    def at_next_stop(loop: tuple[Watched, Array, Array]) -> tuple[Watched, Array, Array]:
        now, fault, goes_on = loop
        stop = now.triggers.stop
        time = control.where_rows(stop < span.since, span.since, stop)
        time = control.where_rows(is_last := span.until <= time, span.until, time)
        now, own = fire_events(scheme, kinetics, now, time, True, goes_on)
        return now, jnp.maximum(fault, own), goes_on & ~is_last & (own < 0)

    first = now, fault, (span.duration.high > 0) & (fault < 0)
    return control.while_loop(lambda loop: loop[2], at_next_stop, first)[:2]


@compiled_per_program("scheme")
def leaped(
    kinetics: Kinetics, state: State, counts: Array, settings: Settings, span: Span, scheme: Scheme
) -> tuple[State, tuple[Array, Settings, Array]]:
    """The next state; and the counts and the settings after the `span`, and any fault."""
    state, folded = _uniforms(state, (len(scheme.equations), *counts.shape[1:]))
    rates, duration = kinetics.rates(counts, settings, span.start.high)[0], span.duration.high
    if isinstance(rates, Products):
        new, fault = _leap_by_table(scheme, counts, rates.whole() * duration, folded)
    else:
        new, fault = _leap(scheme, counts, [rate * duration for rate in rates], folded)
    if scheme.events:
        triggers = first_triggers(scheme, kinetics, counts, settings, span.start, span.since)
        (new, settings, _), fault = _with_events(
            scheme, kinetics, Watched(new, settings, triggers), fault, span
        )
    return state, (new, settings, fault)
