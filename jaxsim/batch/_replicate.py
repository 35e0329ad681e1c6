"""Any simulation, run for any number of replicas."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from .._core import checks
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._execution import plan
from .._programs.cost import cost_of
from .._programs.dataflow import constant_outputs
from .._programs.failures import possible_causes, run_noting_failures
from .._programs.program import Program
from ..generators._state import State, check_state
from ._checkpoints.identity import Identity, first_results
from ._derivatives import may_be_differentiated, warning_of_discrete_draws
from ._job import Job, Outcome
from ._replicas import Replicas, whole_groups
from ._running.engine import run
from ._running.options import FilePath, Options
from ._running.pace import pace_for
from ._statistics.histogram import edges_by_leaf
from ._statistics.summary import (
    Summary,
    checked_result,
    statistics_for,
    stopping_rule,
    summary_fields,
)


@pytree
class _Calls:
    """The runner of `replicate`, which calls `fn` once for each replica."""

    fn: Program
    replicas: Replicas
    causes: tuple[str, ...] = static()

    def __call__(self, first: Limbs, size: int, count: Array) -> Outcome:
        one = functools.partial(run_noting_failures, self.fn, self.causes)
        values, failures = self.replicas.map(one, first, size, count)
        return Outcome(values, failures=failures)


def _trace(fn: Callable[[State], Any], replicas: Replicas) -> Program:
    return Program.trace("fn", lambda state: checked_result("fn", fn(state)), replicas.example())


def _probe(fn: Callable[[State], Any], replicas: Replicas, count: int) -> Any:
    program = _trace(fn, replicas)
    runner = _Calls(program, replicas, possible_causes(program))
    return first_results(Job.giving(program.example, runner, (), method=replicas.method), count)


@plan.follows_mesh
def replicate(
    state: State,
    fn: Callable[[State], Any],
    replicas: int,
    *,
    method: str = "plain",
    tolerance: Any = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    histogram: Any = None,
    keep: bool = False,
) -> tuple[State, Summary]:
    """Summarise `fn(stream(state, i))` for i below `replicas`, in memory that does not grow.

    With the `method` "antithetic" replicas come in mirrored pairs, and with "sobol" their uniforms
    are the coordinates of points from 32 scrambles; `replicas` is rounded to a multiple of 2 or
    32. A `tolerance` stops the run once every standard error is that small, with `replicas` as the
    cap.

    Each device of `mesh` runs `chunk` replicas at a time. With a `checkpoint` path the same call
    resumes a run that was stopped, and a call for more extends it. `histogram` is a vector of bin
    edges. It and `tolerance` may be pytrees with one (or None) for each leaf. `keep` returns every
    replica's result as well.

    A replica in which a draw has a bad parameter is counted in `failed`, with a warning.

    >>> import jaxsim as js
    >>> state, summary = js.replicate(js.seed(0), lambda s: js.poisson(s, 3.0)[1], 100_000)
    >>> bool(abs(summary.mean - 3) < 4 * summary.stderr)
    True
    """
    check_state(state)
    checks.check_function("fn", fn)
    count = whole_groups("replicas", replicas, method, is_cap=tolerance is not None)
    source, options = (
        Replicas.of(state, method, count),
        Options.of(chunk, mesh, progress, checkpoint),
    )
    with options.as_on_devices():
        program = _trace(fn, source)
    if any(map(may_be_differentiated, program.arrays)):
        source = source.from_parent(warning_of_discrete_draws(state, program))

    example, causes = program.example, possible_causes(program)
    edges = edges_by_leaf(histogram, example)
    job = Job.giving(
        example,
        _Calls(program, source, causes),
        statistics_for(example, method, edges, causes),
        method=method,
        keep=checks.flag("keep", keep),
    )
    rule = stopping_rule(tolerance, job, lambda: constant_outputs(program))
    identity = Identity(
        state,
        {"run": "replicate"},
        edges,
        programs=lambda: [_trace(fn, Replicas(state))],
        probe=functools.partial(_probe, fn, source),
        samples=True,
    )
    totals, count = run(job, count, options, pace_for(cost_of(program)), identity, rule)
    return source.after(count), Summary(**summary_fields("fn's result", job, totals, count, state))
