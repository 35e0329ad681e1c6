"""The likelihood of a stepped model, by a bootstrap particle filter."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.findings import holding_findings
from ..._core.parameters import numeric
from ..._core.resources import check_memory
from ..._core.tracing import traced, tracing
from ..._execution import control
from ..._programs.backends import XLA
from ..._programs.cost import cost_of
from ..._programs.recompiling import warn_of_changing_numbers
from ...choosing._resample import METHODS
from ...generators._operations import check_streams
from ...generators._state import State, check_state
from ..arguments.data import Observed, are_missing, are_partial, observed_from
from ..arguments.params import Params, readings_from
from ..arguments.series import Inputs
from ..arguments.snapshots import Spacing, segments_of
from ..arguments.spacing import check_spacing
from ..model.analysis import report_unread_arguments, warn_of_slips
from ..model.filter import FilterFunctions, TracedFilter, trace_filter, warn_of_copied_generators
from ..model.guards import refusing_derivatives
from ..model.model import Model
from ..model.readings import first_that_traces
from ..model.tracing import Functions
from ..results.filtered import Filtered
from ..stepping.course import Course
from ..stepping.replicas import Replicas
from ..stepping.slots import unroll_for
from .filter_findings import report_problems
from .filtering import Ending, Filter, Row, run_filter

# What each particle needs beside its state and its x, in weighing and resampling.
_BYTES_FOR_WEIGHTS = 16
_NO_DERIVATIVE = (
    "particle_filter has no automatic derivative: one would miss how the resampling moves. "
    "Call the filter inside replicate, and name the parameters in its derivatives=[...]"
)


def _threshold_from(given: Any) -> float:
    if traced(given):
        raise TypeError("threshold must be concrete, got a traced value; make it static")
    if (threshold := numeric("threshold", given)).ndim or not 0 <= threshold <= 1:
        raise ValueError(f"threshold must be a share of the particles from 0 to 1, got {given!r}")
    return float(threshold)


def _rows(
    data: list[Any], is_missing: Any, times: np.ndarray, threshold: float, particles: int
) -> Row:
    """Rows of one time multiply their weights, and only the last of them resamples and resets.

    A missing row changes no weight, and the last particles must have equal ones.
    """
    xp: Any = jnp if traced(is_missing) else np
    firsts, groups = np.unique(times, return_index=True, return_inverse=True)[1:]
    is_first, ends_time = np.diff(times, prepend=-1) > 0, np.diff(times, append=times[-1] + 1) > 0
    seen = xp.cumsum(xp.append(False, ~is_missing))
    least = xp.where(ends_time & (seen[1:] > seen[firsts[groups]]), threshold * particles, -1)
    is_last = np.arange(len(times)) == len(times) - 1
    least = xp.where(is_last & (threshold < 1), particles, least).astype(checks.float_dtype())
    segments = np.where(is_first, groups, len(firsts)).astype(np.int32)
    return Row(data, is_missing, least, segments, None if ends_time.all() else ends_time)


def _check_spacing(series: Inputs, found: TracedFilter) -> None:
    columns, are_read = series.unflatten(series.arrays)[0], series.unflatten(found.are_read)[0]
    named = columns.items() if isinstance(columns, dict) else ()
    unread = {name: x for name, x in named if are_read[name] is False and not traced(x)}
    check_spacing(series.labels, unread)


def _result(ending: Ending, traced_filter: TracedFilter, times: np.ndarray) -> Filtered:
    """What follows a failure is invalid, and there is no mean at a row that nothing explains."""
    (total, found, particles), layout = ending, traced_filter.layout
    mean = traced_filter.model.programs.observe.code.structure.unflatten(found.mean)
    xp: Any = jnp if traced(total) else np
    is_sound = xp.cumsum(found.failed > 0) == 0

    def only(is_kept: Any, values: Any) -> Any:
        is_kept = xp.expand_dims(is_kept, tuple(range(is_kept.ndim, values.ndim)))
        return xp.where(is_kept, values, checks.invalid(values.dtype))

    total = xp.where((found.effective_size == 0).any(), -np.inf, total)
    leaves = [only(is_sound[-1], x) for x in particles[: len(layout.forms)]]
    return Filtered(
        only(is_sound[-1], total)[()],
        only(is_sound, found.term),
        only(is_sound, found.effective_size),
        jax.tree.map(lambda x: only(is_sound & (found.effective_size > 0), x), mean),
        found.failed[xp.argmax(found.failed > 0)],
        traced_filter.as_x(leaves),
        xp.asarray(times),
        problems=None,
    )


def check_room(model: Model, particles: int) -> None:
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(model.programs.step.example))
    check_memory(f"a filter of {particles:,} particles", particles * (size + _BYTES_FOR_WEIGHTS))


def prepared(
    state: State,
    functions: FilterFunctions,
    observed: Observed,
    readings: Iterator[Params],
    particles: int,
    method: str,
    threshold: float,
) -> tuple[Filter, Row, TracedFilter, Params]:
    """Trace and check a model. The params are the first of the `readings` that it accepts."""
    start, step, log_likelihood, reset, observe = functions
    series, (steps, *_), driving, are_consecutive = observed

    def trace(flat: Params, types: list[Any]) -> TracedFilter:
        own = driving._replace(types=types[: len(driving.types)])
        functions = Functions(start, step, None, observe, None, None, flat, own, False, steps)
        rows = series._replace(types=types[len(driving.types) :])
        return trace_filter(functions, log_likelihood, reset, rows, Replicas(state).example())

    flat, types, found = first_that_traces(trace, next(readings), readings, [driving, series])
    if are_consecutive:
        _check_spacing(series, found)
    arrays = jax.tree.leaves((found.model, found.score, found.reset, series.arrays))
    if control.in_shard_map():  # after a resampling, x varies between shards as any array does
        state = control.vary_like(state, arrays)
        found = trace(flat, types)
    model = found.model
    warn_of_slips(model)
    report_unread_arguments(model, flat._replace(swept=None), driving, found.score, found.reset)
    warn_of_copied_generators(found.layout)
    warn_of_changing_numbers([step, start, log_likelihood, observe, reset], found.programs)

    parent = refusing_derivatives(state, arrays, _NO_DERIVATIVE)
    source = Replicas(parent).reading(model.tables, particles)
    last, unroll = int(steps[-1]), unroll_for(cost_of(model.programs.step))
    # A row at the time of the one before takes no step, so the rows then have no spacing.
    spacing = Spacing.of(last, steps) if np.diff(steps).all() else None
    segments, mean = segments_of(last, np.unique(steps)), last // len(np.unique(steps))
    course = Course(model, None, segments, spacing, mean, None, unroll, XLA)
    is_missing = are_missing(found.scored(series.arrays))
    rows = _rows(series.arrays, is_missing, steps, threshold, particles)
    return Filter(course, found.score, found.reset, source, particles, method), rows, found, flat


@holding_findings
def particle_filter(
    state: State,
    start: Callable[..., tuple[State, Any]],
    step: Callable[..., tuple[State, Any]],
    log_likelihood: Callable[..., Any],
    particles: int,
    *,
    data: Any,
    times: Any = None,
    step_size: Any = None,
    origin: Any = None,
    inputs: Any = None,
    params: Any = None,
    observe: Any = None,
    reset: Callable[..., Any] | None = None,
    method: str = "systematic",
    threshold: float = 1.0,
) -> tuple[State, Filtered]:
    """Estimate the likelihood of data under a model, and the model's x given those data.

    The particles step to each row of the data, are weighted by how well they explain it, and are
    resampled. It is a pure function, so it runs under `jit`, `vmap` and `replicate`. See
    [Fitting and forecasting](../fitting.md).

    Args:
        state: The generator's state.
        start: Gives a particle's state and its first x, as in `simulate`.
        step: Gives the next state and x, as in `simulate`.
        log_likelihood: `log_likelihood(x, row, params)` is the log density of one row of the data,
            given one particle's x. It may be -inf. `params` is passed only if it is given.
        particles: How many particles to run.
        data: A pytree of series, or a data frame. A row is skipped if every series that
            `log_likelihood` reads is NaN there. Columns of dates or text are left out.
        times: When each row is seen, in rising order, or the name of that column of `data`. Without
            `step_size` they count steps. Rows may share a time. By default row k is seen after
            k + 1 steps, and any dates must then be evenly spaced.
        step_size: The time that one step takes, in the unit of `times`. For dates it is a duration.
        origin: The time that `start` stands for. For numbers it is 0 by default.
        inputs: A pytree of series with a row for each step, as in `simulate`.
        params: Any pytree. Its numbers and arrays are traced, so new values compile nothing.
        observe: Gives from x what to find the mean of at each row. By default that is x itself.
        reset: `reset(x)` gives the x to go on from after the rows of each time, even skipped ones.
            It clears counters, such as a week's cases.
        method: How to resample: "systematic", "stratified", "residual" or "multinomial".
        threshold: Resample when the effective size is at most this share of the particles.

    Returns:
        A state that shares nothing with the particles, and a `Filtered`. Outside `jit`, a warning
        names a row at which a particle fails, or which few or none can explain.

    Raises:
        ValueError: If the data do not match the times or the inputs, or under `jax.grad`.
        TypeError: If a function takes or returns the wrong things, or JAX cannot trace it.

    Examples:
        >>> import jaxsim as js
        >>> from jax.scipy.stats import norm
        >>> score = lambda x, row: norm.logpdf(row, x)
        >>> state, fit = js.particle_filter(
        ...     js.seed(0), js.normal, js.normal, score, 100_000, data=[1.5, 2.0]
        ... )
        >>> round(float(fit.log_likelihood), 1), round(float(fit.mean[0]), 1)
        (-3.4, 1.0)
    """
    check_state(state)
    count = checks.integer("particles", particles, 1, checks.MAX_DRAWS - 1)
    check_streams(state, "particles", count)
    method, share = checks.choice("method", method, METHODS), _threshold_from(threshold)
    functions = FilterFunctions(start, step, log_likelihood, reset, observe).checked()
    observed = observed_from(data, times, step_size, origin, inputs)
    readings = readings_from(params, None, True, None)
    own, rows, found, _ = prepared(state, functions, observed, readings, count, method, share)
    check_room(found.model, count)
    state, ending = run_filter(own, rows)
    ending, causes = ending if tracing() else jax.device_get(ending), found.model.causes
    scored = found.scored(observed.series.arrays)
    report_problems(ending.at_rows, count, causes, state.valid, lambda: are_partial(scored))
    return state, _result(ending, found, observed.times.steps)
