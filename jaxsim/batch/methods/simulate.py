"""A model given as a start, a step and a reason to stop, run for any number of replicas."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from ..._core import checks, limbs
from ..._core.double_word import DoubleWord, low_words
from ..._core.findings import Kind, holding_findings, report
from ..._core.tracing import traced, tracing
from ..._execution import control, plan
from ..._execution.executables import compiled_per_program
from ..._programs.backends import PALLAS, XLA
from ..._programs.choice import cost_as_mapped
from ..._programs.cost import Cost, cost_of, drawing_cost
from ..._programs.dataflow import inputs_reaching
from ..._programs.differentiability import is_held_on_purpose
from ..._programs.draws import takes_any_draws
from ..._programs.program import Program
from ..._programs.recompiling import warn_of_changing_numbers
from ...generators._state import State
from ..arguments.clock import clock_times, on_the_clock
from ..arguments.derivatives import may_be_differentiated
from ..arguments.options import FilePath, Options
from ..arguments.params import Params
from ..arguments.series import inputs_and_steps
from ..arguments.snapshots import Spacing, segments_of, snapshot_times
from ..arguments.values import type_of
from ..checkpoints.identity import Identity, contents, describe
from ..checks import agreement as _agreement
from ..checks.checking import Facts
from ..checks.counts import share_of
from ..model.analysis import (
    TracedModel,
    constant_results,
    may_have_ticks,
    report_unread_arguments,
    result_labels,
    warn_of_slips,
)
from ..model.guards import refusing_through_stops
from ..model.model import Model
from ..model.own_params import allowing_own_params, in_use
from ..model.tracing import Functions, trace_model
from ..results.summary import Simulation
from ..running.general import first_outcome
from ..running.job import PROBE_STEPS, PROBES, Job, sample_of
from ..statistics.wanted import Wanted
from ..stepping.course import Course
from ..stepping.pace import Pace
from ..stepping.replicas import MAX_REPLICAS, Replicas
from ..stepping.runner import ModelRunner
from ..stepping.slots import even_pace, slots_for, uneven_pace, unroll_for
from ..stepping.ticks import allowing_for_ticks
from .study import Study

_MAX_STEPS, _TILTED_STEPS = 2**48, 4096
# A guess at the steps of a replica that may stop early.
_SHORT_LIFE = 16
_STALLED = ". A float clock also stands still if its waits are too small for its dtype to add"


def _report_unfinished(model: Model, unfinished: Any, count: int, steps: int) -> None:
    if (clock := model.programs.clock) is not None and isinstance(clock.example, DoubleWord):
        advice = "Raise steps, unless the network explodes"
    else:
        advice = "If that is their natural end, give horizon in place of steps"
        advice += _STALLED * model.has_float_clock
    share = "some replicas" if traced(unfinished) else share_of(unfinished, count)
    text = (
        f"{share} were unfinished after {steps:,} steps, and count with the x that they had reached"
    )
    report(Kind.UNFINISHED, f"{text}. {advice}", unfinished > 0)


def _traced(functions: Functions, study: Study) -> tuple[Functions, Study, Model, Replicas]:
    """The model and the source of its states, after the arguments as they had to be read."""

    def with_types(params: Params, types: list[Any]) -> Functions:
        return functions._replace(params=params, inputs=functions.inputs._replace(types=types))

    with study.options.as_on_devices():
        source, state = study.source, study.source.example()
        study, types, (model,) = study.tracing(
            lambda *given: TracedModel(trace_model(with_types(*given), state)),
            [functions.inputs],
        )
    functions = with_types(study.params, types)
    if control.in_shard_map():
        # Under the user's shard_map, x comes to vary between the shards as any program does.
        results = model.plain_loop(source.first(), 0), jax.tree.leaves(model)
        source = source.from_parent(control.vary_like(source.parent, results))
        model = trace_model(functions, source.example())
    return functions, study, model, source


def _whole_replica(model: Model, source: Replicas, study: Study, steps: int) -> Program:
    """One program from a state, the inputs and the params to a result, for its dataflow."""

    def result(state: State, inputs: list[Any], params: list[Any]) -> Any:
        return dataclasses.replace(model, inputs=inputs, params=params).plain_loop(state, steps)[0]

    inputs = [type_of(x, x) for x in model.inputs]
    with study.options.as_on_devices():
        return Program.trace("step", result, source.example(), inputs, study.params.types)


def _guarding_derivatives(model: Model, source: Replicas, study: Study) -> Replicas:
    if model.stops and any(map(may_be_differentiated, jax.tree.leaves(model))):
        start, step, until, _, clock = model.programs
        values = jax.tree.leaves((start, step, until, clock, model.inputs))
        for program in filter(None, (start, step, until, model.clock_with_params)):
            used = inputs_reaching(program)[::-1]
            values += [x for x, is_used in zip(model.params[::-1], used, strict=False) if is_used]
        rule = "clock" if until is None else "until"
        source = source.from_parent(refusing_through_stops(source.parent, values, rule))
    return study.guarding_derivatives(
        source,
        lambda: _whole_replica(model, source, study, PROBE_STEPS),
        jax.tree.leaves((model.programs, model.where)),
        model.inputs,
        model.stops,
    )


def _facts(
    functions: Functions, model: Model, source: Replicas, steps: int, times: Any, study: Study
) -> Facts:
    def is_held(place: int) -> bool:
        replica = _whole_replica(model, source, study, PROBE_STEPS)
        return is_held_on_purpose(replica, place - len(model.params))

    def tilted() -> tuple[ModelRunner, Pace] | None:
        if not takes_any_draws(*model.programs):
            return None
        extreme = Replicas.extreme(source.backend)
        extreme = extreme.from_parent(control.vary_like(extreme.parent, source.parent))
        with study.options.as_on_devices():
            own = trace_model(functions, extreme.example())
        # With extreme draws, a replica may never end.
        least = 0 if times is None or model.programs.clock else int(times[-1])
        most = min(steps, max(_TILTED_STEPS, least)) if model.stops else steps
        return _runner_and_pace(own, extreme, most, times, study)

    flags = ["unfinished"] * model.has_cap + ["bad clock"] * (functions.clock is not None)
    axis = () if times is None else times.shape
    facts = Facts(
        "x" if functions.observe is None else "observe's result",
        jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(axis + x.shape, x.dtype), model.programs.observe.example
        ),
        model.causes,
        flags + ["coarse clock"] * model.has_float_clock,
        constant=lambda: constant_results(model, times),
        labels=result_labels(model, times is None and model.has_cap),
        snapshots=times is not None,
        is_held=is_held,
        tilted=tilted,
        tables=model.tables,
        alike={} if (own := in_use.get()) is None else {own.rows: own.alike},
    )
    return facts._replace(steps=min(steps, facts.steps) if model.stops else steps)


@compiled_per_program("steps")
def _older_probe(model: Model, source: Replicas, steps: int) -> Any:
    found = source.map(lambda s, _: model.plain_loop(s, steps), limbs.constant(0), PROBES, PROBES)
    # A low word holds only rounding errors, which change with the compiler and the device.
    seen, ended, time = (low_words(jax.tree.structure(found[i])) for i in (0, 1, 3))
    samples = map(sample_of, jax.tree.leaves(found))
    pairs = zip(samples, seen + ended + model.low_words + time, strict=True)
    return [x[:, :0] if is_low else x for x, is_low in pairs]


def _probe(functions: Functions, study: Study, steps: int, times: Any, pace: Pace) -> Any:
    """The x and the results of row 0's first replicas after a few `steps`, by the run's program."""
    source, sweep = dataclasses.replace(study.source, backend=XLA), study.params.sweep
    model = trace_model(functions, source.example())
    times = times if times is None or functions.clock else np.array([steps], times.dtype)
    runner = _runner_and_pace(model, source, steps, times, study)[0]
    runner = ModelRunner(runner.course, source.reading(model.tables, MAX_REPLICAS))
    sweep = sweep if sweep and sweep.is_on_host else None
    job = Job(runner, (), (), (), None, source.method, sweep=sweep)
    found = first_outcome(job, PROBES, study.replicas, pace)
    are_low = model.low_words + low_words(model.programs.observe.code.structure)
    pairs = zip(map(sample_of, found.x + found.values), are_low, strict=True)
    return [x[:, :0] if is_low else x for x, is_low in pairs]


def _identity(
    functions: Functions, model: Model, study: Study, steps: int, times: Any, pace: Pace
) -> Identity:
    state, few = study.state, min(steps, PROBE_STEPS)

    def probe(_: int, is_older: bool) -> Any:
        if is_older:
            return _older_probe(plain_model(), Replicas(state), few)
        return _probe(functions, study, few, times, pace)

    def plain_model() -> Model:
        return trace_model(functions, Replicas(state).example())

    def programs() -> list[Program | None]:
        plain = plain_model()
        return [*plain.programs, *filter(None, [plain.where])]

    x = map(jax.ShapeDtypeStruct, (x.shape for x in model.programs.step.example[1]), model.dtypes)
    settings = {"run": "simulate", "steps": steps, "snapshots": times}
    settings |= {"until": functions.until is not None, "x": describe(list(x))}
    if model.inputs:
        settings["inputs"] = contents("inputs", *functions.inputs.unflatten(model.inputs))
    if model.tables:
        settings["xs"] = contents("xs", model.programs.start.constants)
    if functions.clock is not None:
        settings["clock"] = True
    if model.stops and not model.has_cap:
        settings["horizon"] = True
    return Identity(
        state,
        settings,
        programs=programs,
        probe=probe,
        derivative=study.derivative_digest(lambda: TracedModel(plain_model())),
        tables=model.tables,
    )


def _runner_and_pace(
    model: Model, source: Replicas, steps: int, times: Any, study: Study
) -> tuple[ModelRunner, Pace]:
    _, step_program, until, observe, clock = model.programs
    step = cost_as_mapped(step_program, until, clock, inputs=study.swept_elements)
    result = max(leaf.size for leaf in jax.tree.leaves(observe.example))
    width = max(
        cost_of(*model.programs).width, step.width, result * (1 if times is None else len(times))
    )
    segments = segments_of(steps, None if clock else times)
    sweep = study.params.sweep
    count = study.replicas * (sweep.rows * sweep.work_per_row if sweep else 1)
    spacing, slots = None, None
    if source.backend == PALLAS:
        pace = uneven_pace(step, width, min(plan.current().slots, count), in_threads=True)
    elif model.stops:
        slots = slots_for(model, step, int(segments.length.max()), count)
        pace = uneven_pace(step, width, slots)
    else:
        # Scans end at the last snapshot, but `where` may need the steps after it.
        spacing = Spacing.of(steps, times) if times is None or times[-1] == steps else None
        pace = even_pace(step, width, steps, count, study.options.chunk)
    if sweep and not sweep.can_pause:
        pace = pace._replace(chunks=1, first_slice=None)
    times = on_the_clock(times, clock.example) if clock else times
    mean_segment = steps // (len(segments.length) - 1)
    course = Course(
        model, times, segments, spacing, mean_segment, slots, unroll_for(step), source.backend
    )
    whole, life = cost_of(*model.programs), min(steps, _SHORT_LIFE) if model.stops else steps
    others = len(model.dtypes) + len(model.inputs) + len(model.params)
    pace = pace._replace(
        replica=Cost(max(whole.width, step.width), whole.operations + step.operations * life),
        longest=step.operations * steps,
        drawing=drawing_cost(step_program, others) * life
        + cost_of(model.programs.start).operations,
    )
    return ModelRunner(course, source.reading(model.tables, study.replicas)), pace


def _first_steps(
    functions: Functions, steps: int, times: Any, study: Study, options: Options, few: Replicas
) -> Partial:
    """The `Sampler` of a stepped model."""
    with options.as_on_devices():
        model = trace_model(functions, few.example())
    steps = min(steps, _agreement.STEPS)
    if times is not None and functions.clock is None:
        times = np.hstack([times[times < steps], times.dtype.type(steps)])
    times = None if times is None else times[: _agreement.STEPS + 1]
    return Partial(ModelRunner.flat, _runner_and_pace(model, few, steps, times, study)[0])


@allowing_own_params
@plan.follows_mesh
@holding_findings
def simulate(
    state: State,
    start: Callable[..., tuple[State, Any]],
    step: Callable[..., tuple[State, Any]],
    replicas: int,
    *,
    steps: int | None = None,
    until: Callable[..., Any] | None = None,
    observe: Any = None,
    snapshots: int | Sequence[float] | None = None,
    clock: Callable[[Any], Any] | None = None,
    inputs: Any = None,
    params: Any = None,
    sweep: Any = None,
    common: bool | Sequence[str] | None = None,
    quantiles: Sequence[float] | None = None,
    derivatives: Sequence[str] | Mapping[str, Any] | None = None,
    keep: bool = False,
    histogram: Any = None,
    method: str = "plain",
    tolerance: Any = None,
    relative_tolerance: Any = None,
    min_replicas: int | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    horizon: int | None = None,
    where: Callable[..., Any] | None = None,
    joint: bool = False,
    backend: str = XLA,
) -> tuple[State, Simulation]:
    """Summarise this loop for i below `replicas`, where x is any pytree::

        state, x = start(stream(state, i), params)
        for t in range(steps):
            if until and until(x, params):
                break
            state, x = step(state, x, inputs[t], params)
        result = observe(x, params)

    `inputs[t]` is passed only if there are `inputs`, and `params` only with `params` or `sweep`.

    Args:
        state: The generator's state.
        start: Gives a replica's state and its first x.
        step: Gives the next state and x. It must keep the structure, shapes and dtypes of x.
        replicas: How many replicas to run in each row, or the cap if there is a tolerance.
        steps: How many steps to take, or the cap with `until` or `clock`. It defaults to the
            length of `inputs`.
        until: Whether a replica has ended. From then on it holds its last value.
        observe: Gives the result from x. By default the result is x itself. It may also be a
            `time_average`, or a dict of observers of either kind.
        snapshots: A list of steps, or how many to space evenly up to the end. The result then has
            `observe(x)` at each of them, on a first axis. With `clock`, a list of its times.
        clock: `clock(x)` or `clock(x, params)` is the model's own time. The snapshot at time T
            observes the last x whose clock is at most T. The first step past the last snapshot ends
            the replica, and is discarded.
        inputs: A pytree of series with a row for each step, as `xs` is in `jax.lax.scan`.
        params: Any pytree. Its numbers and arrays are traced, so new values compile nothing.
        sweep: A dict of arrays with equally long first axes, a `grid` or a data frame. Row k is
            merged into `params`, or replaces its fields, and each array of the result gains a first
            axis of rows. A column that holds no numbers only labels the rows.
        common: Whether all rows use the same random numbers, as they do by default. With a `grid`,
            it may list the names in which rows that share their numbers differ.
        quantiles: Levels from 0 to 1, at which to find the exact quantiles and the tails' means.
        derivatives: The names of the parameters in which to differentiate the mean, or a dict of
            their steps. See `replicate`.
        keep: Whether to return every replica's result as well.
        histogram: A vector of bin edges, or a pytree with one (or None) for each leaf.
        method: "plain", "antithetic" or "sobol". See `replicate`.
        tolerance: Stop once the standard error of every mean is this small. See `replicate`.
        relative_tolerance: The same as a share of each mean. With both, either is enough.
        min_replicas: With a tolerance, run at least this many before stopping.
        chunk: How many replicas a device runs at a time, in all rows together.
        mesh: The devices to spread the work over.
        progress: Whether to show a progress bar.
        checkpoint: A path from which the same call resumes the run, and a call for more extends it.
        horizon: In place of `steps`, if the last step is a natural end, such as a maturity. A
            replica that reaches it is then not unfinished.
        where: `where(x, params)` says from its last x whether to select a replica. Every estimate
            is then over those that are selected.
        joint: Whether to keep the correlations of the means' errors, for the result's `estimate`.
        backend: "xla", or "pallas" to run each replica in one thread of a GPU's kernel. On a CPU
            that kernel is interpreted. See [On a GPU](../gpu.md) for what it can run.

    Returns:
        A state that shares nothing with the replicas, and a `Simulation`.

    Raises:
        ValueError: If an option is invalid, or the checkpoint is damaged or of another run.
        TypeError: If a function takes or returns the wrong things, or JAX cannot trace it.

    Examples:
        >>> import jaxsim as js
        >>> def bet(state, purse):
        ...     state, gain = js.rademacher(state)
        ...     return state, purse + gain
        >>> state, ruin = js.simulate(
        ...     js.seed(0), lambda state: (state, 3), bet, 10_000, steps=10**6,
        ...     until=lambda purse: purse % 10 == 0, observe=lambda purse: purse == 0,
        ... )
        >>> round(float(ruin.mean), 1), ruin.unfinished
        (0.7, 0)
    """
    study = Study.of(
        state,
        replicas,
        (params, sweep, common, derivatives),
        Options.of(chunk, mesh, progress, checkpoint, backend),
        Wanted.of(method, quantiles, histogram, joint, where),
        keep=keep,
        tolerances=(tolerance, relative_tolerance),
        min_replicas=min_replicas,
    )
    if horizon is not None and steps is not None:
        raise TypeError("give steps or horizon, not both: a horizon is the number of steps")
    steps = steps if horizon is None else checks.integer("horizon", horizon, 0, _MAX_STEPS)
    series, steps = inputs_and_steps(inputs, steps, _MAX_STEPS)
    times = snapshot_times(snapshots, steps) if clock is None else clock_times(snapshots)
    if until is None and clock is None:
        steps = steps if times is None or where is not None else int(times[-1])
        if tracing() or (study.params.sweep and study.params.sweep.pathwise):
            name = "under jit or with a pathwise derivative, and without until, steps"
            checks.integer(name, steps, 0, checks.MAX_DRAWS)

    functions = Functions(
        start, step, until, observe, clock, where, study.params, series, horizon is None, times
    )
    functions, study, model, source = _traced(functions, study)
    warn_of_slips(model)
    report_unread_arguments(model, study.params, series)
    warn_of_changing_numbers(
        [step, start, until, observe, clock, where], [*model.programs, model.where]
    )
    source = _guarding_derivatives(model, source, study)
    runner, pace = _runner_and_pace(model, source, steps, times, study)
    identity = _identity(functions, model, study, steps, times, pace)
    if may_have_ticks(model):
        exact, runner = runner, allowing_for_ticks(runner, steps, functions, study.options)
        if study.options.checkpoint:
            identity = identity._replace(
                has_ticks=bool(np.any(runner.course.times != exact.course.times))
            )
    facts = _facts(functions, model, source, steps, times, study)
    sampler = functools.partial(_first_steps, functions, steps, times, study)
    state, fields = study.run(runner, pace, facts, identity, sampler)
    if model.has_cap:
        _report_unfinished(model, fields["unfinished"], fields["count"], steps)
    if times is not None:
        times = study.for_each_row(times if clock is None else times.astype(np.float64))
    return state, Simulation(**fields, times=times)
