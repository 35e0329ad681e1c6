"""The engine that runs many replicas. Other packages import from this file alone.

Each folder imports only those before it: arguments, statistics, model, stepping, running,
checkpoints, checks, results and methods. To follow a run, start at `methods/simulate.py`.
"""

from .arguments.clock import clock_times, count_below
from .arguments.data import Observed, data_from, observed_from
from .arguments.fields import field_names, field_of, has_fields, value_of, with_field, with_values
from .arguments.grid import Grid, grid
from .arguments.labels import Labels
from .arguments.options import FilePath, Options
from .arguments.params import params_from, readings_from
from .arguments.snapshots import snapshot_times
from .arguments.tables import numbers_and_labels, refuse_labels
from .arguments.values import as_array, called_as, one_boolean, one_score, takes
from .checkpoints.identity import Identity, contents, header_of, judge
from .checkpoints.resuming import run
from .checks.counts import report_invalid
from .methods.attempts import Attempts, parted, whole_attempt
from .methods.filters import Filters, Found, Jitter, OneFilter
from .methods.particle_filter import particle_filter
from .methods.replicate import replicate
from .methods.simulate import simulate
from .model.filter import FilterFunctions
from .model.flow import Function
from .model.forms import one_number
from .model.observers import time_average, with_functions
from .model.readings import first_that_traces
from .model.starts import ChainDraws, starting_from
from .model.unread import report_unread
from .results.axes import Axes, as_text, estimates_of, groups_of, name_of
from .results.filtered import Filtered
from .results.summary import Simulation, Summary
from .results.table import aligned
from .running.job import PROBES, Job, Totals, sample_of
from .running.progress_bar import bar
from .running.tolerance import Precision, StoppingRule
from .statistics.chains import effective_size, r_hat, tail_size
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
    "Attempts",
    "Axes",
    "ChainDraws",
    "Estimate",
    "Failures",
    "FilePath",
    "FilterFunctions",
    "Filtered",
    "Filters",
    "Found",
    "Function",
    "Grid",
    "Identity",
    "Jitter",
    "Job",
    "Labels",
    "MeanAndVariance",
    "Observed",
    "OneFilter",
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
    "aligned",
    "as_array",
    "as_text",
    "bar",
    "called_as",
    "clock_times",
    "contents",
    "count_below",
    "data_from",
    "effective_size",
    "estimates_of",
    "field_names",
    "field_of",
    "first_that_traces",
    "grid",
    "group_statistics",
    "groups_of",
    "has_fields",
    "header_of",
    "judge",
    "name_of",
    "numbers_and_labels",
    "observed_from",
    "one_boolean",
    "one_number",
    "one_score",
    "pace_for",
    "params_from",
    "parted",
    "particle_filter",
    "r_hat",
    "readings_from",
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
    "tail_size",
    "takes",
    "time_average",
    "value_of",
    "whole_attempt",
    "whole_groups",
    "with_field",
    "with_functions",
    "with_rounding",
    "with_values",
]
