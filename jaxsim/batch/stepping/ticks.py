"""The rounding of a float clock that moves in fixed ticks.

Ten ticks of 0.1 add up to 1.0000001 in float32, which is past a snapshot at 1. So the snapshots of
such a clock are moved later by as much as its rounding can have added.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import limbs
from ..._core.findings import Kind, report
from ..._core.tracing import traced
from ..._execution import control
from ..._execution.executables import compiled_per_program
from ...generators._state import State
from ...generators._threefry import seed
from ..arguments.derivatives import without_gradient
from ..arguments.options import Options
from ..arguments.sweep import Case, evenly
from ..model.analysis import clock_adds_up, clock_is_discrete
from ..model.model import Model, Replica
from ..model.tracing import Functions, trace_model
from ..statistics.statistic import analysed
from .replicas import Replicas
from .runner import ModelRunner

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


@compiled_per_program("steps")
def _readings(model: Model, source: Replicas, steps: int) -> Array:
    given = limbs.constant(0), _REPLICAS, _REPLICAS
    return source.map(lambda *x: _first_readings(model, steps, *x), *given).reshape(-1, steps + 1)


def _moved(given: tuple[Any, Any], adds_up: bool, is_discrete: bool, xp: Any) -> tuple[Any, Any]:
    """From the first readings and the times: later times, and whether rounding can pass a tick.

    A clock `adds_up` if each reading is computed from earlier floats, and not from a count. Unless
    it is known that it `is_discrete`, only a tick that repeats shows that.
    """
    readings, times = given
    eps, gaps = float(jnp.finfo(times.dtype).eps), xp.diff(readings)
    tick = xp.where(gaps > 0, gaps, np.inf).min()
    rounding = eps * xp.maximum(abs(times), abs(readings[:, 0]).max())
    is_tick = (gaps > 0) & (gaps <= tick + 4 * eps * abs(readings).max(1, keepdims=True))
    # A tick with few binary digits, such as 1 or 0.25, adds up without any rounding.
    is_exact = xp.frexp(tick)[0] * 2 ** (jnp.finfo(times.dtype).nmant // 3 + 1) % 1 == 0
    # On a clock that starts late, any tick has been rounded to few digits.
    largest = abs(readings[:, 0]).max() + tick
    is_exact &= tick % (32 * (xp.nextafter(largest, 2 * largest) - largest)) == 0
    repeats = (is_tick.sum(1) > 1).any()
    drifts = repeats & ~is_exact & adds_up
    ticks = xp.where(drifts, (times - readings[:, 0].min()) / tick, 0)
    bound = xp.where(repeats | is_discrete, rounding * (2 + ticks / 2), 0)
    return times + xp.minimum(bound, tick / 2), drifts & (bound[-1] > tick)


def allowing_for_ticks(
    runner: ModelRunner, steps: int, functions: Functions, options: Options
) -> ModelRunner:
    """`runner`, whose model has a float clock, with times that allow for any ticks."""
    course = runner.course
    if not steps:
        return runner
    # The ticks are found on plain replicas of a fixed seed and on no mesh, which compile fastest.
    source = Replicas(control.vary_like(seed(0), runner.replicas.parent))
    model = trace_model(functions, source.example())
    if (sweep := functions.params.sweep) is not None:
        # There are always equally many cases, so that another count of rows compiles nothing.
        numbers = np.resize(evenly(sweep.rows * sweep.cases_per_row, _ROWS), _ROWS).astype(np.int32)
        cases = sweep.cases(numbers)._replace(streams=None)
        source = dataclasses.replace(source, cases=cases)
    model, source = jax.tree.map(without_gradient, (model, source))
    model = dataclasses.replace(model, inputs=[x[:_STEPS] for x in model.inputs])
    readings = _readings(model, source, min(steps, _STEPS))
    xp: Any = jnp if traced(readings) else np
    known = clock_adds_up(model), clock_is_discrete(model)
    with np.errstate(all="ignore"):
        times, drifts = analysed(xp, _moved, (xp.asarray(readings), course.times), *known)
    report(Kind.COARSE_CLOCK, _DRIFT, drifts)
    times, model = times.astype(course.times.dtype), course.model
    if model.repeat is not None:  # its time averages must start anew just as a snapshot is taken
        with options.as_on_devices():
            model = trace_model(functions._replace(limits=times), runner.replicas.example())
    return dataclasses.replace(runner, course=dataclasses.replace(course, model=model, times=times))
