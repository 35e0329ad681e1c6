"""Tracing a filter's model, with the two functions that `simulate` does not have."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core import checks
from ..._core.findings import Kind, report
from ..._execution import plan
from ..._programs.dataflow import Labels, inputs_reaching
from ..._programs.gaps import allowing_for_gaps
from ..._programs.precision import without_cancellation
from ..._programs.program import Code, Program
from ...generators._state import State
from ..arguments.data import may_have_partial_rows
from ..arguments.series import Inputs
from ..arguments.values import called_as, takes
from .analysis import TracedModel, labels_of_x
from .flow import Through, numbered
from .forms import Form, Layout, one_number
from .model import Model, carried_types
from .tracing import Functions, checked_cast, model_and_layout


class FilterFunctions(NamedTuple):
    """The user's functions, as `particle_filter` names them."""

    start: Callable[..., Any]
    step: Callable[..., Any]
    log_likelihood: Callable[..., Any]
    reset: Callable[..., Any] | None
    observe: Any

    def checked(self) -> "FilterFunctions":
        for name, function in zip(self._fields[:4], self, strict=False):
            if function is not None or name != "reset":
                checks.check_function(name, function)
        return self


class TracedFilter(NamedTuple):
    """`score` takes x, a row of the data and the params. `reset` takes x and the params."""

    model: Model
    layout: Layout
    score: Program
    reset: Program | None

    @property
    def programs(self) -> Sequence[Program | None]:
        return *self.model.programs, self.score, self.reset

    @property
    def _columns(self) -> slice:
        """Where the row of data lies among the inputs of `score`."""
        return slice(len(self.model.dtypes), len(self.score.jaxpr.invars) - len(self.model.params))

    def labels(self, through: Through) -> list[Labels]:
        """The data are numbered on from the inputs."""
        model, columns = self.model, self._columns
        params = numbered(0, len(model.params))
        x = labels_of_x(model, through, numbered(len(params), len(model.inputs)))
        row = numbered(len(params) + len(model.inputs), columns.stop - columns.start)
        return TracedModel(model).labels(through) + through(self.score, x + row + params)

    @property
    def are_read(self) -> list[bool]:
        """For each series of the data, whether the score reads it."""
        return inputs_reaching(self.score)[self._columns]

    def as_x(self, leaves: Sequence[Any]) -> Any:
        """From plain leaves, which may have more axes in front."""
        return self.layout.structure.unflatten(
            x if form.key_impl is None else form.from_plain(x)
            for form, x in zip(self.layout.forms, leaves, strict=False)
        )

    def scored(self, data: list[Any]) -> list[Any]:
        """The series that the score reads, or all of them if it reads none."""
        return [x for x, read in zip(data, self.are_read, strict=True) if read] or data


@functools.lru_cache(16)
def _rewritten(score: Code, chosen: plan.Plan) -> dict[bool, Program]:
    return {}


def _in_layout(layout: Layout, x: Any) -> list[Array]:
    """What `reset` returned, as the plain leaves of the same x."""
    leaves, structure = jax.tree.flatten(x)
    forms = tuple(Form.of(jnp.asarray(leaf)) for leaf in leaves)
    layout.after("reset", Layout(structure, forms), may_promote=False)
    pairs = zip(layout.forms, map(checked_cast, layout.paths, leaves, layout.forms), strict=True)
    return [form.to_plain(leaf).astype(form.plain_dtype) for form, leaf in pairs]


def trace_filter(
    functions: Functions,
    log_likelihood: Callable[..., Any],
    reset: Any,
    data: Inputs,
    state: State,
) -> TracedFilter:
    """For a particle's `state`, of which only the shapes are used."""
    (model, layout), params = model_and_layout(functions, state), functions.params
    _, types = carried_types(model.programs.start, model.dtypes)
    count, scoring = (
        len(layout.forms),
        called_as("log_likelihood", log_likelihood, "x", "row", *params.names),
    )

    def score(x: list[Array], row: list[Array], *last: Any) -> Array:
        found = scoring(layout.unflatten(x[:count]), *data.unflatten(row), *last)
        return one_number("log_likelihood", found, "Add up the terms of a row with sum()")

    def after_reset(x: list[Array], *last: Any) -> list[Array]:
        last = () if takes(reset, 1) else last
        own = called_as("reset", reset, "x", *params.names[: len(last)])
        return _in_layout(layout, own(layout.unflatten(x[:count]), *last)) + x[count:]

    resetting = None if reset is None else params.trace("reset", after_reset, types)
    plain = params.trace("log_likelihood", score, types, data.types)
    found = TracedFilter(model, layout, plain, resetting)
    has_gaps = may_have_partial_rows(found.scored(data.arrays))

    def careful(x: list[Array], row: list[Array], own: list[Array]) -> Array:
        def of_row(row: list[Array]) -> Array:
            return plain(x, row, own)

        return without_cancellation(
            lambda: allowing_for_gaps(of_row, row) if has_gaps else of_row(row)
        )

    # A score that closes over no array is rewritten only once.
    known = {} if plain.constants else _rewritten(plain.code, plan.current())
    if has_gaps not in known:
        known[has_gaps] = params.trace_flat("log_likelihood", careful, types, data.types)
    return found._replace(score=known[has_gaps])


def warn_of_copied_generators(layout: Layout) -> None:
    nodes = jax.tree.leaves(
        layout.structure.unflatten(layout.forms), lambda x: isinstance(x, State | Form)
    )
    if any(isinstance(x, State) or x.key_impl for x in nodes):
        report(
            Kind.SHARED_DRAWS,
            "x holds a state or a JAX key, which resampling copies, so copies of a particle would "
            "repeat each other's draws from it. Draw from the state that step is given, and get a "
            "key from that with jaxsim.key",
        )
