"""Moving one x forward in a single approximate step, by the Euler-multinomial scheme.

The rates are held at their first values. Each member of a species then leaves by the first of its
exits to come, so the exits are one multinomial draw, which is made as a binomial for each of them.
A reaction that uses nothing up is a Poisson draw.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._execution.compiling import compiled
from .._execution.executables import compiled_per_program
from .._special import count_quantiles
from ..generators._state import State
from ._rates import Rates
from ._scheme import NO_FAULT, Fault, Scheme


class _Exit(NamedTuple):
    """How a reaction uses up one species."""

    species: int
    # How many it takes each time, and how often the first count would allow that.
    size: int
    capacity: Array
    # The chances that a member leaves by this exit, and that it stays or takes a later one.
    own: Array
    later: Array


def _exits(scheme: Scheme, counts: Array, expected: list[Array]) -> list[list[_Exit]]:
    """For each reaction, from how often it would fire if its rate stayed the same."""
    exits: list[list[_Exit]] = [[] for _ in expected]
    for species, column in enumerate(zip(*scheme.changes, strict=True)):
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


def _times(count: Array, size: int) -> Array:
    return count if size == 1 else count // size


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
    for j, (mean, needs) in enumerate(zip(expected, scheme.needs(counts), strict=True)):
        for species in np.flatnonzero(needs).tolist():
            lacks = (counts[species] < int(needs[species])) & (mean > 0)
            fault = scheme.fault(Fault.LACKING, j, lacks, fault)
        fault = scheme.fault(Fault.RATE, j, ~(mean < np.inf), fault)
    expected = [jnp.where(fault < 0, mean, 0) for mean in expected]

    exits, left, fired = _exits(scheme, counts, expected), list(counts), dict[int, Array]()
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
        if (size := scheme.changes[j][species]) > 0:
            room = _times(largest - left[species], size).astype(unsigned)
            fault = scheme.fault(Fault.OVERFLOW, j, fired[j].astype(unsigned) > room, fault)
            left[species] += size * fired[j].astype(counts.dtype)
    return jnp.stack(left), fault.max()


@compiled_per_program("scheme")
def leaped(
    rates: Rates, state: State, counts: Array, duration: Array, scheme: Scheme
) -> tuple[State, tuple[Array, Array]]:
    """The next state; and the counts after the `duration`, and any fault."""
    state, folded = _uniforms(state, (len(scheme.equations), *counts.shape[1:]))
    return state, _leap(scheme, counts, [rate * duration for rate in rates(counts)], folded)
