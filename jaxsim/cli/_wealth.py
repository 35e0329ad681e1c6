"""Run the wealth exchange, in which every agent gives 1 to a random agent each minute."""

import argparse
import functools
from typing import Any

import numpy as np

from .. import experiments, plot
from .._core.resources import check_memory
from ..experiments._wealth import prepare
from ..experiments._wealth_theory import LATTICE_BIAS, biases
from ..plot._style import counted
from . import _averages, _flags, _output
from ._output import Average, Row

# Each figure's label, and whether it is a percentage.
_FIGURES = {
    "above_start": ("agents above their start", True),
    "top_20": ("wealth of the richest 20%", True),
    "top_10": ("wealth of the richest 10%", True),
    "in_debt": ("agents in debt", False),
    "gini": ("Gini coefficient", False),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--agents", type=_flags.whole, metavar="N", help="agents (100, or as --initial lists)"
    )
    parser.add_argument(
        "--initial",
        type=_flags.wholes,
        default=100,
        metavar="N[,N...]",
        help="wealth at the start: one amount, or one for each agent (100)",
    )
    _flags.add_number(parser, "--steps", 10_000, "minutes")
    _flags.add_number(parser, "--replicas", 100, "independent runs")
    parser.add_argument(
        "--no-debt", action="store_true", help="an agent with nothing gives nothing"
    )
    parser.add_argument(
        "--snapshots",
        type=_flags.wholes,
        metavar="N[,N...]",
        help="keep wealth at N evenly spaced times, or at the times listed",
    )
    _flags.add_generator(parser)
    _flags.add_running(parser)
    _output.add_flags(parser)


def _rows(result: experiments.Wealth, averages: dict[str, Average]) -> dict[str, Row]:
    """An approximate theory is left out where the run is precise enough to show its error."""
    initial, replicas = np.asarray(result.initial), averages["gini"].size
    law, shares = biases(initial, result.steps, result.debt)
    lattice = LATTICE_BIAS * len(initial) ** 0.5 if law else 0
    errors = {"above_start": law + lattice, "in_debt": 0}
    theory, rows = result.theory, {}
    for name, (label, percent) in _FIGURES.items():
        shown = errors.get(name, shares + lattice) * replicas**0.5 <= 2
        rows[name] = averages[name].row(label, getattr(theory, name) if shown else np.nan, percent)
    return rows


def run(flags: argparse.Namespace) -> None:
    _output.check_paths(flags)
    listed = isinstance(flags.initial, list)
    agents = flags.agents if flags.agents is not None else len(flags.initial) if listed else 100
    times = len(flags.snapshots) if isinstance(flags.snapshots, list) else flags.snapshots or 0
    kept = max(flags.replicas, 0) if _averages.keeps_all(flags) else 1
    check_memory("this run", 16 * kept * agents * (1 + times))  # the figures need sorted copies
    running = _flags.running(flags, flags.replicas)
    state, source = _flags.make_state(flags)
    model: dict[str, Any] = {"agents": agents} | {
        x: getattr(flags, x) for x in ("initial", "steps", "replicas")
    }
    model |= {"debt": not flags.no_debt, "snapshots": flags.snapshots}
    result, averages = _averages.run(
        flags,
        functools.partial(prepare, state, **model),
        lambda result: {name: getattr(result, name) for name in _FIGURES},
        running,
    )

    rows = _rows(result, averages)
    start = "as given" if listed else f"with {flags.initial:,}"
    title = (
        f"{counted(agents, 'agent')} starting {start}, {counted(flags.steps, 'minute')}, "
        f"{'no debt' if flags.no_debt else 'debt allowed'}, {counted(flags.replicas, 'replica')}"
    )
    theory = "the master equation for many agents" if flags.no_debt else "the binomial law"
    note = f"The deviation is that of one replica. Theory is from {theory}."
    if any(np.isnan(row.theory) for row in rows.values()):
        note += "\nA dash stands where none is accurate enough for this run."

    arrays = {name: getattr(result, name) for name in ("final", "initial", "snapshots", "times")}
    if result.snapshots is None:
        _output.save_data(flags.out, arrays, ("replica", "agent"), wealth=result.final)
    elif flags.out is not None:
        minute, history = np.asarray(result.times), np.asarray(result.snapshots)
        if minute[-1] < flags.steps:
            minute = np.hstack([minute, flags.steps])
            history = np.concatenate([history, np.asarray(result.final)[:, None]], 1)
        axes = ("replica", "", "agent")
        _output.save_data(flags.out, arrays, axes, minute=minute[:, None], wealth=history)
    _output.save_figure(flags.plot, lambda: plot.wealth(result))
    _output.report(flags, title, model | source, rows, note, running["mesh"])
