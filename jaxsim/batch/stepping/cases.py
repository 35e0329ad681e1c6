"""Running replicas in each case of a sweep, and sorting what they give by rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments.sweep import Cases, Sweep
from ..statistics.chunk import Outcome, Variants

T = TypeVar("T")


def run_cases(sweep: Sweep, runner: Callable[[Cases], Outcome]) -> Outcome:
    """The outcome of all the cases, with the tangents of its values for `pathwise`."""

    def run(cases: Cases) -> Outcome:
        return with_tangents(runner, cases, sweep.pathwise, max(sweep.at_once // cases.length, 1))

    if sweep.case_count <= sweep.at_once:
        return run(sweep.cases())
    numbers = jnp.arange(sweep.case_count, dtype=jnp.int32)
    return _in_blocks(lambda x: run(sweep.cases(x)), numbers, sweep.at_once)


def with_tangents(
    runner: Callable[[Cases], Outcome], cases: Cases, places: tuple[int, ...], most: int
) -> Outcome:
    """With derivatives in the parameters at these `places`, for at `most` so many at a time."""

    def along(place: int, element: Array) -> tuple[Outcome, Any]:
        def values(column: Array) -> tuple[Any, Outcome]:
            outcome = runner(cases._replace(values=cases.values | {place: column}))
            return outcome.values, outcome

        column = cases.values[place]
        direction = jnp.arange(column[0].size, dtype=jnp.int32) == element
        direction = direction.astype(column.dtype).reshape(column.shape[1:])
        tangent = jnp.broadcast_to(direction, column.shape)
        primal, tangents, outcome = jax.jvp(values, (column,), (tangent,), has_aux=True)
        return outcome, jax.tree.map(_zero_for_integers, primal, tangents)

    def tangent_of(place: int, element: Array) -> Any:
        return along(place, element)[1]

    outcome, tangents = None, {}
    for place in places:
        elements = jnp.arange(cases.values[place][0].size, dtype=jnp.int32)
        if len(elements) <= most:
            outcome, found = jax.vmap(functools.partial(along, place), 0, (None, 0))(elements)
        else:
            outcome = runner(cases)
            found = _in_blocks(jax.vmap(functools.partial(tangent_of, place)), elements, most)
        tangents[place] = jax.tree.map(lambda x: x.swapaxes(0, 1), found)
    return runner(cases) if outcome is None else outcome._replace(tangents=tangents)


def by_rows(sweep: Sweep, outcome: Outcome) -> tuple[Outcome, dict[int, Variants], Outcome | None]:
    """Divide the outcome of the cases among the rows, their variants and their partners."""

    def part(start: int, count: int) -> Outcome:
        """`count` cases for each row, on a second axis."""
        cut = slice(start * sweep.rows, (start + count) * sweep.rows)
        return jax.tree.map(
            lambda x: x[cut].reshape(count, sweep.rows, *x.shape[1:]).swapaxes(0, 1), plain
        )

    plain, variants, start = Outcome(*outcome[:3]), {}, 1
    for place, (upper, lower) in sorted(sweep.ends.items()):
        count = sweep.elements(place)
        width = (upper - lower).reshape(sweep.rows, count)
        variants[place] = Variants(part(start, count), part(start + count, count), width)
        start += 2 * count
    baseline = jax.tree.map(lambda x: x[-1:] if sweep.baseline else x[:1], plain)
    if (partners := sweep.partners) is not None:
        cases = partners + (partners >= sweep.rows).astype(np.int32) * ((start - 1) * sweep.rows)
        baseline = jax.tree.map(lambda x: x[cases], plain)
    own = jax.tree.map(lambda x: x[: sweep.rows], outcome)
    return own, variants, baseline if sweep.paired else None


def _in_blocks(function: Callable[[Array], T], numbers: Array, most: int) -> T:
    """`function(numbers)`, for at `most` so many at a time. Its results have them as first axis."""
    count = len(numbers)
    blocks = -(-count // most)
    padded = jnp.pad(numbers, (0, -count % blocks)).reshape(blocks, -1)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], jax.lax.map(function, padded))


def _zero_for_integers(primal: Array, tangent: Array) -> Array:
    return jnp.zeros(primal.shape, float) if tangent.dtype == jax.dtypes.float0 else tangent


def for_cases(runner: Any, cases: Cases) -> Any:
    """The runner of `replicate` or `simulate`, set to run its replicas in each of `cases`."""
    return dataclasses.replace(runner, replicas=dataclasses.replace(runner.replicas, cases=cases))
