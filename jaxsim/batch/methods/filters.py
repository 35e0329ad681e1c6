"""Many filters of one model, each with its own parameters. The methods of fitting are built on it.

A filter may also give each particle its own values of some parameters, which then take a random
walk and are resampled with it. That is one iteration of IF2 (Ionides and others, 2015).
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.pytree import pytree, static
from ..._core.resources import check_memory
from ..._execution import control
from ..._execution.executables import compiled_per_program
from ..._programs.program import Program
from ...generators._state import State
from ...laws._normal import normal
from ..arguments.data import Observed, are_partial
from ..arguments.params import Params, readings_from
from ..arguments.sweep import Case, with_case
from ..model.filter import FilterFunctions
from ..model.unread import last_inputs_read
from ..stepping.replicas import Replicas
from .filter_findings import report_problems
from .filtering import AtRow, Carry, Filter, Row
from .particle_filter import check_room, prepared

# More particles than any filter has, so that every row that is not missing resamples.
_ALWAYS = 2**31


class Jitter(NamedTuple):
    """The free elements of each particle, as offsets on an unbounded scale from one centre.

    An offset d stands for `value + slope * e / (1 + share * e)`, where e is `expm1(bend * d)`, or d
    itself if `bend` is 0. That is a logit or a logarithm, in a form that keeps its precision
    however far the bounds lie from the value.
    """

    # With the axes [particles, elements].
    offsets: Any
    # Its rows are the value, slope, share and bend of each element, and its least and most value.
    scales: Any
    # A factor of the covariance of the move before each row.
    factor: Any


class Found(NamedTuple):
    """What one filter gives."""

    at_rows: AtRow
    # The leaves of one particle's last x, which is drawn by weight.
    last: list[Any]
    # With a `Jitter`, the last offsets.
    offsets: Any
    # If paths are wanted, the leaves of what is observed at each row, and each particle's parent.
    history: Any

    @property
    def has_failed(self) -> bool:
        return bool(self.at_rows.failed.any())

    @property
    def log_likelihood(self) -> float:
        """It is NaN if a particle has failed, and -inf if a row was not explained."""
        return np.nan if self.has_failed else float(self.at_rows.term.sum(dtype=float))


@pytree
class OneFilter:
    """The free entries are at these `places` of the params. It may be called in a trace."""

    own: Filter
    rows: Row
    places: tuple[int, ...] = static()
    keeps_history: bool = static()

    def _case(self, jitter: Jitter, offsets: Array) -> Case:
        """The particles' own values of the free entries."""

        def value(i: int) -> Array:
            centre, slope, share, bend, low, high = jitter.scales[:, i]
            change = jnp.where(bend == 0, offsets[:, i], jnp.expm1(bend * offsets[:, i]))
            return jnp.clip(centre + slope * change / (1 + share * change), low, high)

        values, case = map(value, range(offsets.shape[1])), {}
        for place in self.places:
            array = self.own.course.model.params[place]
            elements = jnp.stack([next(values) for _ in range(array.size)], 1)
            case[place] = elements.reshape(len(offsets), *array.shape).astype(array.dtype)
        return case

    def _moved(self, jitter: Jitter, carry: Carry, offsets: Array) -> tuple[Carry, Array]:
        state, draws = normal(carry.state, shape=offsets.shape[::-1])
        offsets += jnp.matmul(jitter.factor, draws, precision="highest").T
        particles = carry.particles._replace(case=self._case(jitter, offsets))
        return carry._replace(state=state, particles=particles), offsets

    def __call__(
        self, state: State, values: Sequence[Any] = (), jitter: Jitter | None = None
    ) -> Found:
        """With any `values` of the free entries for all particles, or else those of a `jitter`."""
        own, model = self.own, self.own.course.model
        params = with_case(model.params, dict(zip(self.places, values, strict=False)))
        course = dataclasses.replace(own.course, model=dataclasses.replace(model, params=params))
        own = dataclasses.replace(own, course=course, source=own.source.from_parent(state))

        def one_row(old: tuple[Carry, Any], row: Row) -> tuple[tuple[Carry, Any], Any]:
            carry, offsets = old
            if jitter is not None:
                moved = functools.partial(self._moved, jitter, *old)
                # A move of zero would still use up draws, so every device must take this branch.
                carry, offsets = control.branch((jitter.factor != 0).any(), moved, lambda: old)
            carry = own.to_row(carry, row)
            seen = own.seen(carry.particles) if self.keeps_history else None
            carry, found, parents = own.at_row(carry, row)
            history = (seen, parents) if self.keeps_history else None
            return (carry, control.gather(offsets, parents)), (found._replace(mean=None), history)

        offsets = None if jitter is None else jitter.offsets
        first = own.start({} if jitter is None else self._case(jitter, jitter.offsets))
        (last, offsets), (found, history) = control.scan(one_row, (first, offsets), self.rows)
        return Found(found, own.any_particle(last), offsets, history)


@compiled_per_program()
def _run(one: OneFilter, state: State, jitter: Jitter | None) -> Found:
    return one(state, (), jitter)


def _in_order(params: Params, names: list[Any]) -> Params:
    """A model may read the values of an `OrderedDict` by their places."""

    def unflatten(arrays: list[Any]) -> tuple[Any, ...]:
        (own,) = params.unflatten(arrays)
        return (OrderedDict((name, own[name]) for name in names),)

    return params._replace(unflatten=unflatten)


class Filters:
    """A model that is traced once, with the `free` entries of its params as arguments.

    If they are `jittered`, each particle has its own. If it `keeps_history`, paths can be traced.
    """

    def __init__(
        self,
        state: State,
        functions: FilterFunctions,
        observed: Observed,
        params: Any,
        free: Mapping[Any, np.ndarray],
        jittered: bool = False,
        keeps_history: bool = False,
    ) -> None:
        # The free entries are read as the one row of a sweep, which may name fields too.
        row = {name: value[None] for name, value in free.items()} or None
        order = list(params) if row and isinstance(params, OrderedDict) else None
        if row and isinstance(params, Mapping):
            params = {name: x for name, x in params.items() if name not in free}
        readings = readings_from(params, row, True, None)
        readings = (_in_order(x, order) for x in readings) if order else readings
        readings = readings if jittered else (x._replace(sweep=None) for x in readings)
        own, self.rows, self.traced, flat = prepared(
            state, functions, observed, readings, _ALWAYS, "systematic", 1.0
        )
        by_name = {leaf.name: i for i, leaf in enumerate(flat.leaves) if leaf.axes}
        self.places, self.observed = tuple(by_name[x] for x in free), observed
        self.own, self.keeps_history = own, keeps_history
        self.params, self.x_types = flat.arrays, self.traced.model.x_types
        self._kept = functools.cache(self._on_device)

    @property
    def programs(self) -> Sequence[Program | None]:
        return self.traced.programs

    def read_by(self, *programs: Program | None) -> list[bool]:
        """For each free entry, whether any of the `programs` reads it."""
        are_read = last_inputs_read(programs, len(self.params))
        return [are_read[place] for place in self.places]

    def check_room(self, particles: int) -> None:
        check_room(self.traced.model, particles)
        self.check_room_for_paths(particles * self.keeps_history)

    def check_room_for_paths(self, count: int) -> None:
        row = 4 + sum(x.size * x.dtype.itemsize for x in self.traced.model.seen_types[0])
        check_memory(f"a history of {count:,} paths", count * len(self.rows.segment) * row)

    def _on_device(self, particles: int, device: Any) -> OneFilter:
        source = Replicas(self.own.source.parent).reading(self.traced.model.tables, particles)
        own = dataclasses.replace(self.own, source=source, particles=particles)
        return jax.device_put(OneFilter(own, self.rows, self.places, self.keeps_history), device)

    def one(self, particles: int) -> OneFilter:
        """Its arrays are on the default device."""
        return self._kept(particles, jax.default_device.value)

    def run(self, state: State, particles: int, jitter: Jitter | None = None) -> Found:
        return jax.tree.map(np.asarray, _run(self.one(particles), state, jitter))

    def report(self, found: Found, particles: int) -> None:
        """Tell the user of a row at which this filter has failed or has found no explanation."""
        scored = self.traced.scored(self.observed.series.arrays)
        sizes = np.where(found.at_rows.effective_size > 0, particles, 0)
        at_rows, causes = found.at_rows._replace(effective_size=sizes), self.traced.model.causes
        report_problems(at_rows, particles, causes, True, lambda: are_partial(scored))

    def as_x(self, leaves: Sequence[Any]) -> Any:
        return self.traced.as_x(leaves)

    def as_observed(self, leaves: Sequence[Any]) -> Any:
        return self.traced.model.programs.observe.code.structure.unflatten(leaves)
