"""The engine that runs many replicas. Other packages import from this file alone.

To follow a run, start at `_replicate.py` or `_stepped/simulate.py`. Each gives a runner to
`_study.py`, which makes a `Job` of it and of the statistics that are wanted. `_running/engine.py`
runs the job chunk by chunk and merges the totals, and `_results/assembly.py` makes the result.
"""

from ._arguments import as_array, called_as, takes
from ._checkpoints.identity import Identity
from ._estimate import Estimate
from ._fields import field_names, field_of, has_fields, with_field
from ._filter.data import data_from
from ._filter.particle_filter import particle_filter
from ._filter.result import Filtered
from ._grid import Grid, grid
from ._job import PROBES, Job, Totals, sample_of, shapes_of
from ._labels import Labels
from ._params import params_from
from ._replicas import whole_groups
from ._replicate import replicate
from ._results.axes import Axes, as_text, estimates_of, groups_of, name_of
from ._results.problems import report_invalid
from ._results.summary import Simulation, Summary
from ._running.engine import run
from ._running.options import FilePath, Options
from ._running.pace import Pace, pace_for
from ._statistics.counts import Failures
from ._statistics.groups import GROUP_SIZES, group_statistics, with_rounding
from ._statistics.moments import MeanAndVariance
from ._statistics.skewness import Skewness
from ._statistics.statistic import Outcome
from ._statistics.tolerance import Precision, StoppingRule
from ._stepped.clock import clock_times
from ._stepped.observers import time_average, with_functions
from ._stepped.simulate import simulate
from ._stepped.snapshots import snapshot_times
from ._stepped.starts import starting_from
from ._tables import numbers_and_labels, refuse_labels
from ._unread import report_unread

__all__ = [
    "GROUP_SIZES",
    "PROBES",
    "Axes",
    "Estimate",
    "Failures",
    "FilePath",
    "Filtered",
    "Grid",
    "Identity",
    "Job",
    "Labels",
    "MeanAndVariance",
    "Options",
    "Outcome",
    "Pace",
    "Precision",
    "Simulation",
    "Skewness",
    "StoppingRule",
    "Summary",
    "Totals",
    "as_array",
    "as_text",
    "called_as",
    "clock_times",
    "data_from",
    "estimates_of",
    "field_names",
    "field_of",
    "grid",
    "group_statistics",
    "groups_of",
    "has_fields",
    "name_of",
    "numbers_and_labels",
    "pace_for",
    "params_from",
    "particle_filter",
    "refuse_labels",
    "replicate",
    "report_invalid",
    "report_unread",
    "run",
    "sample_of",
    "shapes_of",
    "simulate",
    "snapshot_times",
    "starting_from",
    "takes",
    "time_average",
    "whole_groups",
    "with_field",
    "with_functions",
    "with_rounding",
]
