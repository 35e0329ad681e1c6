"""All the checks of a finished run's estimates, in their order."""

import dataclasses
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..._programs.dataflow import Labels
from ..._programs.failures import Causes
from ..arguments.params import Params
from ..running.job import Job
from ..statistics.report import Report
from ..stepping.pace import Pace
from . import differences, rare, unmoved
from .pathwise import checking_pathwise
from .trial import Trials


class Facts(NamedTuple):
    """What the traces of the user's functions show, as far as a run and its checks need it."""

    # What warnings call the function that gives the result, and the types of that result.
    name: str
    example: Any
    # What can fail in a draw, and the flags that the runner sets, which are counted.
    causes: Causes
    flags: list[str]
    # For each leaf, where the result depends on no random draw.
    constant: Callable[[], list[Any]]
    # For each leaf of the result, whether the state and which parameters may change it.
    labels: list[Labels]
    # Whether the first axis of each leaf is that of snapshots.
    snapshots: bool
    # Whether the parameter at a place passes through `stop_gradient` on its way to the result.
    is_held: Callable[[int], bool]
    # A runner of replicas with extreme draws, and its pace. It gives None if they might do harm.
    tilted: Callable[[], tuple[Any, Pace] | None]
    # About how many steps a replica takes. The default is a guess, where that is not known.
    steps: int = 1000
    # The lengths of the tables that replicas start from.
    tables: tuple[int, ...] = ()
    # By its length, how many neighbouring rows of a table are worth one, if it comes from chains.
    alike: Mapping[int, int] = MappingProxyType({})


def checked(
    trials: Trials, params: Params, known: Facts, report: Report, has_tolerance: bool
) -> Report:
    """`report`, with wider errors where a check shows that they were too small. It also warns."""
    job = trials.job

    def tilted() -> Trials | None:
        if (found := known.tilted()) is None:
            return None
        sweep = job.sweep and dataclasses.replace(job.sweep, streams=None)
        extreme = Job.giving(job.example, found[0], (), sweep=sweep)
        return dataclasses.replace(trials, job=extreme, pace=found[1])

    with np.errstate(all="ignore"):
        # A run with a tolerance has warned already of a result that never varied.
        given = known.labels, known.snapshots, tilted, not has_tolerance
        report = rare.checking_rare_events(trials, report, *given)
        report = unmoved.checking_rows(trials, report, known.labels)
        if trials.xp is np:
            report = differences.checking_rows(trials, report, known.steps)
        for name, (place, _) in params.differentiated.items():
            if job.sweep and place in job.sweep.pathwise:
                if known.is_held(place):  # the derivative is then not meant to be the true one
                    continue
                report = checking_pathwise(trials, params, name, report)
            report = unmoved.checking_derivative(trials, params, name, report, known.labels)
        return differences.checking_derivatives(trials, params, report)
