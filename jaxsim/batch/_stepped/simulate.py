"""A model given as a start, a step and a reason to stop, run for any number of replicas."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ..._core import checks, limbs
from ..._core.pytree import pytree
from ..._core.tracing import tracing
from ..._core.warning import warn
from ..._execution import control, plan
from ..._programs.cost import cost_of
from ..._programs.dataflow import constant_outputs
from ..._programs.program import Program
from ...generators._state import State, check_state
from .._checkpoints.identity import Identity, describe
from .._derivatives import may_be_differentiated, refusing_derivatives, warning_of_discrete_draws
from .._job import PROBE_STEPS, PROBES, Job, sample_of
from .._replicas import Replicas, whole_groups
from .._running.engine import run
from .._running.options import FilePath, Options
from .._running.pace import Pace
from .._statistics.histogram import edges_by_leaf
from .._statistics.summary import Summary, statistics_for, stopping_rule, summary_fields
from .fixed import Grid
from .model import Model
from .pace import even_pace, slots_for, uneven_pace, unroll_for
from .runner import Stepping
from .snapshots import segments_of, snapshot_times
from .tracing import Functions, trace_model

_MAX_STEPS = 2**48


@pytree
class Simulation(Summary):
    """What `simulate` returns: a `Summary`, and how many replicas ran out of steps.

    With snapshots, one replica's result has the `times` on its first axis. Otherwise that is None.
    """

    unfinished: Any
    times: Any


def _traced(functions: Functions, source: Replicas, options: Options) -> tuple[Model, Replicas]:
    """The model, and the source of the states that it was traced for."""
    with options.as_on_devices():
        model = trace_model(functions, source.example())
    if not control.in_shard_map():
        return model, source
    # Under the user's shard_map, x comes to vary between the shards as any of the programs does.
    state, x, _ = model.start(source.first())
    results = (
        [program(x) for program in model.programs[2:] if program],
        model.programs.step(state, x),
    )
    source = source.from_parent(control.vary_like(source.parent, results))
    return trace_model(functions, source.example()), source


def _whole_replica(model: Model, source: Replicas, options: Options, steps: int) -> Program:
    """One program from a replica's state to its result, to see what depends on what."""
    with options.as_on_devices():
        return Program.trace("step", lambda s: model.plain_loop(s, steps)[0], source.example())


def _guarding_derivatives(model: Model, source: Replicas, options: Options) -> Replicas:
    if not any(map(may_be_differentiated, jax.tree.leaves(model))):
        return source
    start, step, until, _ = model.programs
    parent = source.parent
    if until is not None:
        parent = refusing_derivatives(parent, start, step, until)
    replica = _whole_replica(model, source, options, PROBE_STEPS)
    return source.from_parent(warning_of_discrete_draws(parent, replica))


def _constant(model: Model, source: Replicas, options: Options, times: Any) -> list[Any]:
    """For each leaf of the result, where it depends on no random draw."""
    later = constant_outputs(_whole_replica(model, source, options, PROBE_STEPS))
    if times is None or times[0]:
        return later
    first = constant_outputs(_whole_replica(model, source, options, 0))
    leaves = zip(first, later, jax.tree.leaves(model.programs.observe.example), strict=True)
    return [np.where(times == 0, a, b).reshape(-1, *(1,) * leaf.ndim) for a, b, leaf in leaves]


@jax.jit(static_argnames="steps")
def _probe(model: Model, source: Replicas, steps: int) -> Any:
    found = source.map(lambda s: model.plain_loop(s, steps), limbs.constant(0), PROBES, PROBES)
    return jax.tree.map(sample_of, found)


def _identity(
    functions: Functions, model: Model, state: State, steps: int, times: Any, edges: list[Any]
) -> Identity:
    def plain_model() -> Model:
        return trace_model(functions, Replicas(state).example())

    x = map(jax.ShapeDtypeStruct, (x.shape for x in model.programs.step.example[1]), model.dtypes)
    settings = {"run": "simulate", "steps": steps, "snapshots": times, "until": model.stops}
    return Identity(
        state,
        settings | {"x": describe(list(x))},
        edges,
        programs=lambda: plain_model().programs,
        probe=lambda _: _probe(plain_model(), Replicas(state), min(steps, PROBE_STEPS)),
    )


def _runner_and_pace(
    model: Model, source: Replicas, steps: int, times: Any, count: int, options: Options
) -> tuple[Stepping, Pace]:
    step, segments = cost_of(*model.programs[1:3]), segments_of(steps, times)
    result = max(leaf.size for leaf in jax.tree.leaves(model.programs.observe.example))
    width = max(cost_of(*model.programs).width, result * (1 if times is None else len(times)))
    if model.stops:
        grid, slots = None, slots_for(step, segments.length.max())
        pace = uneven_pace(step, width, slots)
    else:
        grid, slots = Grid.of(steps, times), None
        pace = even_pace(step, width, steps, count, options.chunk)
    return Stepping(model, source, times, segments, steps, grid, slots, unroll_for(step)), pace


@plan.follows_mesh
def simulate(
    state: State,
    start: Callable[[State], tuple[State, Any]],
    step: Callable[[State, Any], tuple[State, Any]],
    replicas: int,
    *,
    steps: int,
    until: Callable[[Any], Any] | None = None,
    observe: Callable[[Any], Any] | None = None,
    snapshots: int | Sequence[int] | None = None,
    keep: bool = False,
    histogram: Any = None,
    method: str = "plain",
    tolerance: Any = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
) -> tuple[State, Simulation]:
    """Summarise this loop for i below `replicas`, where x is any pytree::

        state, x = start(stream(state, i))
        for _ in range(steps):
            if until and until(x):
                break
            state, x = step(state, x)
        result = observe(x)  # x itself by default

    `snapshots` is a list of steps, or how many to space evenly up to the end. The result then
    has `observe(x)` at each of them, and a replica that has stopped holds its last value. The
    other arguments are those of `replicate`.

    >>> import jaxsim as js
    >>> def bet(state, purse):
    ...     state, gain = js.rademacher(state)
    ...     return state, purse + gain
    >>> state, ruin = js.simulate(
    ...     js.seed(0), lambda state: (state, 3), bet, 10_000, steps=10**6,
    ...     until=lambda purse: (purse == 0) | (purse == 10), observe=lambda purse: purse == 0,
    ... )
    >>> round(float(ruin.mean), 1), ruin.unfinished
    (0.7, 0)
    """
    check_state(state)
    count = whole_groups("replicas", replicas, method, is_cap=tolerance is not None)
    steps = checks.integer("steps", steps, 0, _MAX_STEPS)
    options = Options.of(chunk, mesh, progress, checkpoint)
    times = snapshot_times(snapshots, steps)
    if until is None and times is not None:
        steps = int(times[-1])
    if until is None and tracing():
        checks.integer("under jit and without until, steps", steps, 0, checks.MAX_DRAWS)

    functions, given = Functions(start, step, until, observe), Replicas.of(state, method, count)
    model, source = _traced(functions, given, options)
    source = _guarding_derivatives(model, source, options)
    runner, pace = _runner_and_pace(model, source, steps, times, count, options)
    example = model.programs.observe.example
    if times is not None:
        example = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((len(times), *x.shape), x.dtype), example
        )
    edges = edges_by_leaf(histogram, example)
    statistics = statistics_for(example, method, edges, model.causes, model.stops)
    job = Job.giving(example, runner, statistics, method=method, keep=checks.flag("keep", keep))
    rule = stopping_rule(tolerance, job, lambda: _constant(model, source, options, times))
    identity = _identity(functions, model, state, steps, times, edges)
    totals, count = run(job, count, options, pace, identity, rule)

    name = "x" if observe is None else "observe's result"
    fields = summary_fields(name, job, totals, count, state)
    fields.setdefault("unfinished", 0)
    if not tracing() and fields["unfinished"]:
        warn(
            f"{fields['unfinished']:,} of {count:,} replicas were unfinished after {steps:,} "
            "steps, and count with the x that they had reached"
        )
    return given.after(count), Simulation(**fields, times=times)
