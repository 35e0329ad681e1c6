"""A model given as a start, a step and a reason to stop, run for any number of replicas."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._core import checks, limbs
from .._core.pytree import pytree
from .._core.tracing import traced, tracing
from .._core.warning import warn
from .._execution import control, plan
from ..generators._operations import stream
from ..generators._state import State, check_state
from . import _engine
from ._identity import Identity, describe
from ._job import PROBES, Job, sample_of
from ._methods import Replicas, whole_groups
from ._model import Model, checked_model
from ._pace import even_pace, lanes_for, uneven_pace, unroll_for
from ._program import certain_outputs, digest, extent
from ._snapshots import common_gap, legs_of, snapshot_times
from ._stepping import Stepping
from ._summary import Summary, edges_by_leaf, goal_for, summary_fields
from ._tolerance import limits_by_leaf

_MAX_STEPS = 2**48
_PROBE_STEPS = 64


@pytree
class Simulation(Summary):
    """What `simulate` returns: a `Summary`, and how many replicas ran out of steps.

    With snapshots, one replica's result has the `times` on its first axis. Otherwise that is None.
    """

    unfinished: Any
    times: Any


def _briefly(model: Model, state: State, steps: int) -> Any:
    """The plain loop for a few steps: what `observe` and `until` then give, and x."""

    def step(at: tuple[State, list[Array]]) -> tuple[State, list[Array]]:
        state, x = model.move(*at)
        if model.until is not None:
            over = model.is_over(at[1])
            x = [jnp.where(over, old, new) for old, new in zip(at[1], x, strict=True)]
        return state, x

    at = model.begin(state)
    x = (control.repeat(steps, step, at) if steps else at)[1]
    return model.look(x), model.is_over(x), x


@jax.jit(static_argnames=("steps", "digest"))
def _probe(model: Model, state: State, steps: int, digest: str | None) -> Any:
    found = Replicas(state).map(lambda s: _briefly(model, s, steps), limbs.constant(0), PROBES)
    return jax.tree.map(sample_of, found)


def _certain(model: Model, state: State, program: Any, times: np.ndarray | None) -> list[Any]:
    """For each leaf of the result, where it is the same in every replica."""
    later = certain_outputs(program)
    if times is None or times[0]:
        return later
    start, shapes = jax.make_jaxpr(lambda s: _briefly(model, s, 0)[0], return_shape=True)(state)
    return [
        np.where(times == 0, first, rest).reshape(-1, *(1,) * leaf.ndim)
        for first, rest, leaf in zip(
            certain_outputs(start), later, jax.tree.leaves(shapes), strict=False
        )
    ]


@jax.custom_jvp
def _no_derivative(constants: list[Array]) -> Array:
    return jnp.asarray(True)


@_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "simulate with until has no derivative in what start, step or until depend on: it would "
        "miss how the stopping time moves. Leave until out, or take differences with one state"
    )


def _without_derivative(state: State, *programs: Any) -> State:
    """`state`, which raises if anything that `programs` close over is differentiated."""
    constants = [x for program in programs for x in program.consts if traced(x)]
    return state.replace(valid=state.valid & _no_derivative(constants))


def _report_unfinished(unfinished: int, count: int, steps: int) -> int:
    if unfinished:
        message = (
            f"{unfinished:,} of {count:,} replicas were unfinished after {steps:,} steps, and "
            "count with the x that they had reached"
        )
        warn(message)
    return unfinished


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
    checkpoint: _engine.FilePath | None = None,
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
    how, times = (
        _engine.options(chunk, mesh, progress, checkpoint),
        snapshot_times(snapshots, steps),
    )
    if until is None and times is not None:
        steps = int(times[-1])
    if until is None and tracing():
        checks.integer("under jit and without until, steps", steps, 0, checks.MAX_DRAWS)

    own = jax.eval_shape(lambda state: stream(state, 0), state)
    model, quick, moving, x = checked_model(own, start, step, until, observe)
    with checks.naming_trace_errors("until"):
        one_step = jax.make_jaxpr(lambda *at: (quick.move(*at), quick.is_over(at[1])))(moving, x)
    with checks.naming_trace_errors("observe"):
        program, (example, *_) = jax.make_jaxpr(
            lambda state: _briefly(quick, state, _PROBE_STEPS), return_shape=True
        )(own)
    if until is not None and tracing():
        state = _without_derivative(state, jax.make_jaxpr(lambda s: model.begin(s))(own), one_step)
    if times is not None:
        example = jax.eval_shape(jax.vmap(lambda x: x, None, axis_size=len(times)), example)

    source, legs = Replicas.of(state, method, count), legs_of(steps, times)
    lanes = lanes_for(one_step, legs.length.max())
    job = Job.giving(
        example,
        Stepping(model, source, times, legs, steps, lanes, unroll_for(one_step), common_gap(times)),
        edges=edges_by_leaf(histogram, example),
        keep=checks.flag("keep", keep),
        method=method,
        stops=until is not None,
        digest=digest(program),
    )
    held = max(extent(program)[0], *(leaf.size for leaf in job.leaves))
    if job.stops:
        pace = uneven_pace(one_step, held, lanes)
    else:
        pace = even_pace(one_step, held, steps, count, how.chunk)
    goal = None
    if tolerance is not None:
        certain = _certain(model, own, program, times)[: len(job.leaves)]
        goal = goal_for(job, limits_by_leaf(tolerance, example), certain)
    settings = {"run": "simulate", "steps": steps, "snapshots": times, "until": job.stops}
    probe = functools.partial(_probe, model, state, min(steps, _PROBE_STEPS), job.digest)
    identity = Identity(state, settings | {"x": describe(x)}, program, probe)
    totals, count = _engine.run(job, count, how, pace, identity, goal)

    unfinished = totals.unfinished if job.stops else 0
    if not tracing():
        unfinished = _report_unfinished(int(unfinished), count, steps)
    fields = summary_fields("x" if observe is None else "observe's result", job, totals, count)
    return source.after(count), Simulation(*fields, unfinished, times)  # type: ignore[call-arg]
