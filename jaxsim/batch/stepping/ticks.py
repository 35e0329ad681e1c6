"""The rounding of a float clock that moves in fixed ticks.

Ten ticks of 0.1 add up to 1.0000001 in float32, which is past a snapshot at 1. So the snapshots of
such a clock are moved later by as much as its rounding can have added.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import limbs
from ..._core.findings import Kind, report
from ..._core.tracing import traced
from ..._execution import control
from ..._execution.compiling import compiled_per_program
from ...generators._state import State
from ...generators._threefry import seed
from ..arguments.derivatives import without_gradient
from ..arguments.options import Options
from ..arguments.sweep import Case, evenly
from ..model.analysis import clock_adds_up, clock_is_discrete
from ..model.model import Model, Replica
from ..model.tracing import Functions, trace_model
from .replicas import Replicas
from .runner import Stepping

_REPLICAS, _STEPS, _ROWS = 8, 4, 64
_DRIFT = (
    "the clock adds up so many ticks that its rounding can pass a whole one, and a snapshot would "
    "then see the wrong step. Count the ticks in an integer, and let the clock be that count times "
    "the tick, or turn x64 on"
)


def _first_readings(model: Model, steps: int, state: State, case: Case) -> Array:
    """A replica's clock at the start, and after each of its first `steps`."""

    def step(old: Replica, time: Array) -> tuple[Replica, Array]:
        # A replica that has ended must not step, so it takes its last step again.
        new = model.step(old, model.inputs_at(time))
        return control.where_rows(model.until(new.x, case), old, new), model.clock(new.x, case)

    first = model.start(state, case)
    later = control.scan(step, first, jnp.arange(steps, dtype=jnp.int32))[1]
    return jnp.append(model.clock(first.x, case), later)


@compiled_per_program("steps", "adds_up", "is_discrete")
def _moved(
    model: Model, source: Replicas, times: Array, steps: int, adds_up: bool, is_discrete: bool
) -> tuple[Array, Array]:
    """The later times, and whether rounding can pass a whole tick.

    A clock `adds_up` if each reading is computed from earlier floats, and not from a count. Unless
    it is known that it `is_discrete`, only a tick that repeats shows that.
    """
    readings = source.map(
        lambda *given: _first_readings(model, steps, *given),
        limbs.constant(0),
        _REPLICAS,
        _REPLICAS,
    ).reshape(-1, steps + 1)
    eps, gaps = float(jnp.finfo(times.dtype).eps), jnp.diff(readings)
    tick = jnp.where(gaps > 0, gaps, np.inf).min()
    rounding = eps * jnp.maximum(abs(times), abs(readings[:, 0]).max())
    is_tick = (gaps > 0) & (gaps <= tick + 4 * eps * abs(readings).max(1, keepdims=True))
    # A tick with few binary digits, such as 1 or 0.25, adds up without any rounding.
    is_exact = lax.reduce_precision(tick, 11, jnp.finfo(times.dtype).nmant // 3) == tick
    # On a clock that starts late, any tick has been rounded to few digits.
    largest = abs(readings[:, 0]).max() + tick
    is_exact &= tick % (32 * (jnp.nextafter(largest, 2 * largest) - largest)) == 0
    repeats = (is_tick.sum(1) > 1).any()
    drifts = repeats & ~is_exact & adds_up
    ticks = jnp.where(drifts, (times - readings[:, 0].min()) / tick, 0)
    bound = jnp.where(repeats | is_discrete, rounding * (2 + ticks / 2), 0)
    return times + jnp.minimum(bound, tick / 2), drifts & (bound[-1] > tick)


def allowing_for_ticks(runner: Stepping, functions: Functions, options: Options) -> Stepping:
    """`runner`, whose model has a float clock, with times that allow for any ticks."""
    if not (course := runner.course).steps:
        return runner
    # The ticks are found on plain replicas of a fixed seed and on no mesh, which compile fastest.
    source = Replicas(control.vary_like(seed(0), runner.replicas.parent))
    model = trace_model(functions, source.example())
    if (sweep := functions.params.sweep) is not None:
        numbers = evenly(sweep.rows * sweep.cases_per_row, _ROWS).astype(np.int32)
        cases = sweep.cases(numbers)._replace(streams=None)
        source = dataclasses.replace(source, cases=cases)
    model, source = jax.tree.map(without_gradient, (model, source))
    steps = min(course.steps, _STEPS)
    known = clock_adds_up(model), clock_is_discrete(model)
    moved, drifts = _moved(model, source, course.times, steps, *known)
    report(Kind.COARSE_CLOCK, _DRIFT, drifts)
    times, model = moved if traced(moved) else np.asarray(moved), course.model
    if model.repeat is not None:  # its time averages must start anew just as a snapshot is taken
        with options.as_on_devices():
            model = trace_model(functions._replace(limits=times), runner.replicas.example())
    return dataclasses.replace(runner, course=dataclasses.replace(course, model=model, times=times))
