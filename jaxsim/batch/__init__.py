"""The engine that runs many replicas. Other packages import from this file alone.

Each folder imports only those before it: arguments, statistics, model, stepping, running,
checkpoints, checks, results and methods. To follow a run, start at `methods/simulate.py`.
"""

from .arguments.clock import clock_times
from .arguments.data import data_from
from .arguments.fields import field_names, field_of, has_fields, with_field
from .arguments.grid import Grid, grid
from .arguments.labels import Labels
from .arguments.options import FilePath, Options
from .arguments.params import params_from
from .arguments.snapshots import snapshot_times
from .arguments.tables import numbers_and_labels, refuse_labels
from .arguments.values import as_array, called_as, takes
from .checkpoints.identity import Identity
from .checkpoints.resuming import run
from .checks.counts import report_invalid
from .methods.particle_filter import particle_filter
from .methods.replicate import replicate
from .methods.simulate import simulate
from .model.observers import time_average, with_functions
from .model.starts import starting_from
from .model.unread import report_unread
from .results.axes import Axes, as_text, estimates_of, groups_of, name_of
from .results.filtered import Filtered
from .results.summary import Simulation, Summary
from .running.job import PROBES, Job, Totals, sample_of
from .running.tolerance import Precision, StoppingRule
from .statistics.chunk import Outcome
from .statistics.counts import Failures
from .statistics.estimate import Estimate
from .statistics.groups import GROUP_SIZES, group_statistics, with_rounding
from .statistics.moments import MeanAndVariance
from .statistics.report import Report
from .statistics.skewness import Skewness
from .statistics.statistic import shapes_of
from .stepping.pace import Pace, pace_for
from .stepping.replicas import whole_groups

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
    "Report",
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
