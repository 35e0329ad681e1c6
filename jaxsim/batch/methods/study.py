"""What `replicate` and `simulate` share: their options, and the way from a runner to a result."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..._core import checks
from ..._core.tracing import tracing
from ..._programs.backends import PALLAS
from ..._programs.program import Program
from ..._programs.threads.call import refuse
from ...generators._state import State, check_state
from ..arguments.derivatives import may_be_differentiated
from ..arguments.options import Options
from ..arguments.params import Params, readings_from
from ..checkpoints.identity import Identity, contents
from ..checkpoints.resuming import run
from ..checks.agreement import Sampler, check_agreement
from ..checks.checking import Facts, checked
from ..checks.counts import report_shared_noise
from ..checks.trial import Trials
from ..model.flow import STATE, Traced, derivative_digest
from ..model.guards import check_pathwise, refusing_derivatives, warning_of_discrete_draws
from ..model.readings import first_that_traces
from ..results.assembly import allowing_for_rounding, result_fields
from ..running.job import Job, Totals
from ..running.tolerance import Precision, StoppingRule
from ..statistics.report import Report
from ..statistics.wanted import Wanted
from ..stepping.pace import Pace
from ..stepping.replicas import Replicas, whole_groups

_NOT_WITH_WHERE = (
    "a mean under where has no derivative here, since it would miss how the selection moves. "
    "Sweep two nearby values, and divide the result's difference by their distance"
)
M = TypeVar("M", bound=Traced)


class Study(NamedTuple):
    """The checked arguments of a call."""

    state: State
    source: Replicas
    replicas: int
    params: Params
    options: Options
    wanted: Wanted
    keep: bool
    tolerance: Any
    relative_tolerance: Any
    min_replicas: int
    # The other ways of reading `params`, to try if the model cannot be traced with this one.
    readings: Iterator[Params]
    # Whether the user has said if rows should share their random numbers.
    chose_common: bool

    @classmethod
    def of(
        cls,
        state: State,
        replicas: int,
        params: tuple[Any, ...],
        options: Options,
        wanted: Wanted,
        *,
        keep: bool,
        tolerances: tuple[Any, Any],
        min_replicas: Any,
    ) -> "Study":
        """`params` has the arguments of `params_from`."""
        check_state(state)
        method, is_cap = wanted.method, any(x is not None for x in tolerances)
        count = whole_groups("replicas", replicas, method, is_cap)
        least = 1 if min_replicas is None else checks.integer("min_replicas", min_replicas, 1)
        if least > replicas:
            raise ValueError(f"min_replicas must be at most replicas, {replicas}, got {least}")
        given, sweep, common, derivatives = params
        chose_common = common is not None
        readings = readings_from(given, sweep, common if chose_common else True, derivatives)
        flat = next(readings)
        own_streams = flat.sweep.rows if flat.sweep and flat.sweep.streams is not None else None
        if options.backend == PALLAS and flat.sweep and flat.sweep.pathwise:
            refuse("has no pathwise derivatives. Ask for differences, with derivatives=[name]")
        if wanted.has_where and flat.differentiated:
            raise ValueError(_NOT_WITH_WHERE)
        source = Replicas.of(state, method, count, own_streams, options.backend)
        keep = checks.flag("keep", keep)
        rest = *tolerances, least, readings, chose_common
        return cls(state, source, count, flat, options, wanted, keep, *rest)

    def tracing(
        self, trace: Callable[[Params, list[Any]], M], series: Sequence[Any] = ()
    ) -> tuple["Study", list[Any], M]:
        """The study and the types of the `series` with which `trace` works, and what it gives."""
        params, types, found = first_that_traces(trace, self.params, self.readings, series)
        return self._replace(params=params), types, found

    @property
    def swept_elements(self) -> int:
        """The size of the largest parameter that differs from case to case."""
        columns = self.params.sweep.columns.values() if self.params.sweep else ()
        return max((math.prod(x.shape[1:]) for x in columns), default=1)

    def guarding_derivatives(
        self,
        source: Replicas,
        replica: Callable[[], Program],
        arrays: list[Any],
        inputs: list[Any],
        stops: bool,
    ) -> Replicas:
        """`source`, which warns if a derivative reaches a discrete draw.

        `replica()` is a program of the state, the `inputs` and the params, and holds these
        `arrays`.
        """
        params = self.params
        for name, (place, _) in params.differentiated.items():
            if params.sweep and place in params.sweep.pathwise:
                check_pathwise(replica(), len(params.arrays) - place, name, stops)
        if not any(map(may_be_differentiated, [*arrays, *inputs, *params.arrays])):
            return source
        if self.wanted.has_where:
            values = [*arrays, *inputs, *params.arrays]
            return source.from_parent(refusing_derivatives(source.parent, values, _NOT_WITH_WHERE))
        parent = warning_of_discrete_draws(source.parent, replica(), [*inputs, *params.arrays])
        return source.from_parent(parent)

    def derivative_digest(self, plain: Callable[[], Traced]) -> Callable[[], str] | None:
        """For a checkpoint's `Identity`. `plain()` traces the functions as for plain replicas."""
        places = self.params.sweep.pathwise if self.params.sweep else ()
        return (lambda: derivative_digest(plain(), places)) if places else None

    @property
    def _has_tolerance(self) -> bool:
        return self.tolerance is not None or self.relative_tolerance is not None

    def _settings(self) -> dict[str, Any]:
        """For a checkpoint: the params, the sweep and the derivatives, where a run has them."""
        params, settings = self.params, dict[str, Any]()
        if params.fixed is not None:
            settings["params"] = contents("params", params.fixed)
        if (sweep := params.sweep) and params.swept is not None:
            settings |= {"sweep": contents("sweep", params.swept), "common": sweep.paired}
            if sweep.partners is not None:
                settings["common"] = contents("common", sweep.partners)
        if sweep and params.differentiated:
            # The ends of the differences, or True for a pathwise derivative.
            ends = {
                x: sweep.ends.get(place, np.True_)
                for x, (place, _) in params.differentiated.items()
            }
            settings["derivatives"] = contents("derivatives", ends)
        return settings

    def _rule(self, job: Job, facts: Facts) -> StoppingRule | None:
        def precision(totals: Totals, count: int) -> list[Precision]:
            report = allowing_for_rounding(
                job, job.report(totals, count, lambda x: x.sets_precision)
            )
            deviations = map(np.sqrt, report["variance"])
            return list(map(Precision, report["stderr"], deviations, report["mean"]))

        if not self._has_tolerance:
            return None
        others = self.relative_tolerance, self.min_replicas, facts.tables
        return StoppingRule(self.tolerance, job, precision, facts.constant, *others)

    def _report(self, job: Job, totals: Totals, count: int, pace: Pace, facts: Facts) -> Report:
        report, options = job.report(totals, count), self.options._replace(checkpoint=None)
        # Each replica depends only on its number, so a run can be repeated.
        while any(others := [x.for_another_try(report) for x in job.on_host]):
            on_host = tuple(new or old for new, old in zip(others, job.on_host, strict=True))
            job = dataclasses.replace(job, on_host=on_host, keep=False)
            report = job.report(run(job, count, options, pace)[0], count)
        trials = Trials(job, count, pace, options._replace(progress=False))
        report = allowing_for_rounding(job, report)
        return checked(trials, self.params, facts, report, self._has_tolerance)

    def run(
        self, runner: Any, pace: Pace, facts: Facts, identity: Identity, sampler: Sampler
    ) -> tuple[State, dict[str, Any]]:
        """The state to go on from, and the fields of the result."""
        sweep, example = self.params.sweep, facts.example
        # A later call may extend a checkpoint to any count.
        most = math.inf if self.options.checkpoint else self.replicas
        tables = {length: facts.alike.get(length, 1) for length in facts.tables}
        given = facts.flags, facts.causes, tables, most
        statistics = self.wanted.statistics(example, self.params, *given)
        is_random = any(STATE in labels for labels in facts.labels)
        if sweep and sweep.paired and is_random and not self.chose_common:
            report_shared_noise(sweep.rows, self.replicas)
        if self.options.backend == PALLAS and not tracing():
            check_agreement(runner, sampler, self.source, sweep, self.options)
        options = {"method": self.source.method, "keep": self.keep, "sweep": sweep}
        job = Job.giving(example, runner, statistics, **options)
        identity = identity._replace(settings=identity.settings | self._settings())
        rule = self._rule(job, facts)
        totals, count = run(job, self.replicas, self.options, pace, identity, rule)
        report = self._report(job, totals, count, pace, facts)
        kept = jax.tree.leaves(totals.values) if self.keep else None
        fields = result_fields(facts.name, job, report, kept, self.state, self.params, facts.causes)
        return self.source.after(count), fields

    def for_each_row(self, array: np.ndarray) -> np.ndarray:
        if self.params.sweep is None or self.params.swept is None:
            return array
        return np.broadcast_to(array, (self.params.sweep.rows, *array.shape))
