"""Any simulation, run for any number of replicas."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from ..._core.findings import holding_findings
from ..._core.limbs import Limbs
from ..._core.pytree import pytree, static
from ..._execution import plan
from ..._programs.backends import XLA
from ..._programs.choice import cost_as_mapped
from ..._programs.cost import drawing_cost, is_short
from ..._programs.dataflow import inputs_reaching, passed_on
from ..._programs.differentiability import is_held_on_purpose
from ..._programs.draws import origins_of, takes_any_draws
from ..._programs.failures import BITS, Causes, possible_causes, run_noting_failures
from ..._programs.kernel import note_no_kernel
from ..._programs.mapping import Mapper, Vmap
from ..._programs.program import Program
from ..._programs.recompiling import warn_of_changing_numbers
from ...generators._operations import stream
from ...generators._state import State
from ..arguments.options import FilePath, Options
from ..arguments.params import Params
from ..arguments.sweep import Case, with_case
from ..arguments.values import called_as, checked_result, one_boolean
from ..checkpoints.identity import Identity
from ..checks.checking import Facts
from ..model.analysis import report_outer_draws
from ..model.flow import STATE, Function
from ..model.unread import report_unread_sweep
from ..results.summary import Summary
from ..running.general import first_outcome
from ..running.job import Job, sample_of
from ..statistics.chunk import Outcome
from ..statistics.wanted import Wanted
from ..stepping.pace import Pace, pace_for
from ..stepping.places import Buffers
from ..stepping.replicas import Replicas
from .study import Study


def _one_call(calls: "FunctionRunner", _: Mapper, state: State, case: Case) -> Outcome:
    params = with_case(calls.params, case)
    values, failures = run_noting_failures(calls.fn, calls.causes, state, params)
    selected = None if calls.where is None else calls.where(values, params)
    return Outcome(jax.tree.leaves(values), failures=failures, selected=selected)


@pytree
class FunctionRunner:
    """The runner of `replicate`, which calls `fn` once for each replica."""

    fn: Program
    where: Program | None
    params: list[Any]
    replicas: Replicas
    causes: Causes = static()

    @classmethod
    def of(cls, traced: Function, params: Params, replicas: Replicas) -> "FunctionRunner":
        causes = possible_causes(traced.program)
        return cls(traced.program, traced.where, params.arrays, replicas, causes)

    def __call__(self, first: Limbs, size: int, count: Array) -> Outcome:
        one = Partial(_one_call, dataclasses.replace(self, replicas=None))  # type: ignore[arg-type]
        if is_short(self.fn) and self.replicas.backend == XLA and type(self.replicas) is Replicas:
            note_no_kernel("it is so short that one would gain nothing")
            return self.replicas.map(functools.partial(one, Vmap()), first, size, count)
        bits = BITS if self.causes else None
        selected = None if self.where is None else self.where.example
        example = Outcome(jax.tree.leaves(self.fn.example), failures=bits, selected=selected)
        return self.replicas.run(one, example, first, size, count)

    def flat(self, first: Limbs, size: int, count: Array) -> Outcome:
        return self.replicas.flat(self(first, size, count))

    @property
    def results(self) -> tuple[int, None]:
        return sum(x.size for x in jax.tree.leaves(self.fn.example)), None

    def general(self, buffers: Buffers, pauses: bool) -> "FunctionRunner":
        return self


def _trace(fn: Any, where: Any, params: Params, replicas: Replicas) -> Function:
    call = called_as("fn", fn, "state", *params.names)
    program = params.trace("fn", lambda *x: checked_result("fn", call(*x)), replicas.example())
    if where is not None:
        test = called_as("where", where, "result", *params.names)
        where = params.trace("where", lambda *x: one_boolean("where", test(*x)), program.example)
    return Function(program, len(params.arrays), where)


def _probe(
    fn: Callable[..., Any], params: Params, source: Replicas, pace: Pace, count: int, is_older: bool
) -> Any:
    """The first results of row 0. Formats 1 to 4 did not give that row its own stream."""
    parent = source.parent if is_older or not source.own_streams else stream(source.parent, 0)
    replicas = Replicas(parent, source.method, source.digits)
    runner = FunctionRunner.of(_trace(fn, None, params, replicas), params, replicas)
    job = Job.giving(runner.fn.example, runner, (), method=replicas.method)
    return list(map(sample_of, first_outcome(job, count, count, pace).values))


@plan.follows_mesh
@holding_findings
def replicate(
    state: State,
    fn: Callable[..., Any],
    replicas: int,
    *,
    params: Any = None,
    sweep: Any = None,
    common: bool | Sequence[str] | None = None,
    quantiles: Sequence[float] | None = None,
    derivatives: Sequence[str] | Mapping[str, Any] | None = None,
    method: str = "plain",
    tolerance: Any = None,
    relative_tolerance: Any = None,
    min_replicas: int | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    histogram: Any = None,
    keep: bool = False,
    where: Callable[..., Any] | None = None,
    joint: bool = False,
    backend: str = XLA,
) -> tuple[State, Summary]:
    """Summarise `fn(stream(state, i))` for i below `replicas`, in memory that does not grow.

    Args:
        state: The generator's state.
        fn: A function of a state that returns an array or a pytree of arrays. With `params` or
            `sweep` it is called as `fn(state, params)`.
        replicas: How many replicas to run in each row, or the cap if there is a tolerance. It is
            rounded to a multiple of 2 for antithetic replicas, and of 32 for Sobol ones.
        params: Any pytree. Its numbers and arrays are traced, so new values compile nothing.
        sweep: A dict of arrays with equally long first axes, a `grid` or a data frame. Row k is
            merged into `params`, or replaces its fields, and each array of the result gains a first
            axis of rows. A column that holds no numbers only labels the rows.
        common: Whether all rows use the same random numbers, as they do by default. If not, row k
            runs from `stream(state, k)`. Unless it is given, hundreds of rows of a few replicas
            bring a warning. With a `grid`, it may list the names in which rows that share their
            numbers differ.
        quantiles: Levels from 0 to 1, at which to find the exact quantiles and the tails' means.
        derivatives: The names of entries of `params` or `sweep` in which to differentiate the
            mean, by central differences with a step of 1%. A dict gives each name its own step, or
            "pathwise" for automatic differentiation.
        method: "plain", "antithetic" for mirrored pairs, or "sobol" for 32 scrambles of Sobol's
            points.
        tolerance: Stop once the standard error of every mean is this small. It may be a pytree
            with one tolerance, or None, for each leaf.
        relative_tolerance: The same as a share of each mean. With both, either is enough.
        min_replicas: With a tolerance, run at least this many before stopping.
        chunk: How many replicas a device runs at a time, in all rows together.
        mesh: The devices to spread the work over.
        progress: Whether to show a progress bar.
        checkpoint: A path from which the same call resumes the run, and a call for more extends it.
        histogram: A vector of bin edges, or a pytree with one (or None) for each leaf.
        keep: Whether to return every replica's result as well.
        where: `where(result, params)` says whether to select a replica. Every estimate is then
            over those that are selected.
        joint: Whether to keep the correlations of the means' errors, for the result's `estimate`.
        backend: "xla", or "pallas" to run each replica in one thread of a GPU's kernel. On a CPU
            that kernel is interpreted. See [On a GPU](../gpu.md) for what it can run.

    Returns:
        A state that shares nothing with the replicas, and a `Summary`. A replica in which a draw
        has a bad parameter is counted in its `failed`, with a warning.

    Raises:
        ValueError: If an option is invalid, or the checkpoint is damaged or of another run.
        TypeError: If a function takes or returns the wrong things, or JAX cannot trace it.

    Examples:
        >>> import jaxsim as js
        >>> draw = lambda state, params: js.poisson(state, params["mean"])[1]
        >>> state, summary = js.replicate(js.seed(0), draw, 100_000, sweep={"mean": [3, 5]})
        >>> summary.mean.round(1).tolist()
        [3.0, 5.0]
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
    trace = functools.partial(_trace, fn, where)
    with study.options.as_on_devices():
        study, _, traced = study.tracing(lambda flat, _: trace(flat, study.source))
    flat, program, labels = study.params, traced.program, traced.labels(passed_on)
    warn_of_changing_numbers([fn, where], [program, traced.where])
    report_unread_sweep(flat, traced.programs)
    if any(outer and not own for own, outer in zip(*origins_of(program), strict=True)):
        report_outer_draws("fn")
    arrays = jax.tree.leaves(traced.programs)
    source = study.guarding_derivatives(study.source, lambda: program, arrays, [], False)
    pace = pace_for(cost_as_mapped(program, inputs=study.swept_elements))
    pace = pace._replace(drawing=drawing_cost(program, len(flat.arrays)))
    runner = FunctionRunner.of(traced, flat, source)

    def plain() -> Function:
        return trace(flat, Replicas(state))

    def on_devices(options: Options, replicas: Replicas) -> FunctionRunner:
        with options.as_on_devices():
            return FunctionRunner.of(trace(flat, replicas), flat, replicas)

    def tilted() -> tuple[FunctionRunner, Pace] | None:
        if not takes_any_draws(program):
            return None
        return on_devices(study.options, Replicas.extreme(source.backend)), pace

    def constant() -> list[bool]:
        """A leaf that `where` reads may have just one value among those that it selects."""
        read = inputs_reaching(traced.where) if traced.where else [False] * len(labels)
        return [STATE not in own or is_read for own, is_read in zip(labels, read, strict=False)]

    def is_held(place: int) -> bool:
        return is_held_on_purpose(program, place - len(flat.arrays))

    def sampler(options: Options, replicas: Replicas) -> Partial:
        return Partial(FunctionRunner.flat, on_devices(options, replicas))

    result = "fn's result", program.example, runner.causes, list[str](), constant
    facts = Facts(*result, labels, snapshots=False, is_held=is_held, tilted=tilted)
    identity = Identity(
        state,
        {"run": "replicate"},
        programs=lambda: plain().programs,
        derivative=study.derivative_digest(plain),
        probe=functools.partial(_probe, fn, flat, source, pace),
        samples=True,
    )
    state, fields = study.run(runner, pace, facts, identity, sampler)
    del fields["unfinished"]
    return state, Summary(**fields)
