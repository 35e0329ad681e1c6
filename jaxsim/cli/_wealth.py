"""Run the wealth exchange, in which every agent gives 1 to a random agent each minute."""

import argparse

import numpy as np

from .. import experiments, plot
from .._core.resources import check_memory
from . import _flags, _output
from ._output import averaged


def add_flags(parser: argparse.ArgumentParser) -> None:
    _flags.add_number(parser, "--agents", 100, "agents")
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


def run(flags: argparse.Namespace) -> None:
    _output.check_paths(flags)
    times = len(flags.snapshots) if isinstance(flags.snapshots, list) else flags.snapshots or 0
    # The figures need sorted copies.
    check_memory("this run", 16 * max(flags.replicas, 0) * flags.agents * (1 + times))
    how = _flags.running(flags, flags.replicas)
    state, source = _flags.make_state(flags)
    model = {name: getattr(flags, name) for name in ("agents", "initial", "steps", "replicas")}
    model |= {"debt": not flags.no_debt, "snapshots": flags.snapshots}
    _, result = experiments.wealth(state, **model, **how)

    law = result.theory
    rows = {
        "above_start": averaged(
            "agents above their start", result.above_start, law.above_start, True
        ),
        "top_20": averaged("wealth of the richest 20%", result.top_20, law.top_20, True),
        "top_10": averaged("wealth of the richest 10%", result.top_10, law.top_10, True),
        "in_debt": averaged("agents in debt", result.in_debt, law.in_debt),
        "gini": averaged("Gini coefficient", result.gini, law.gini),
    }
    start = "as given" if isinstance(flags.initial, list) else f"with {flags.initial:,}"
    title = (
        f"{flags.agents:,} agents starting {start}, {flags.steps:,} minutes, "
        f"{'no debt' if flags.no_debt else 'debt allowed'}, {flags.replicas:,} replica"
        f"{'s' if flags.replicas > 1 else ''}"
    )
    theory = "the master equation for many agents" if flags.no_debt else "the binomial law"
    note = f"The deviation is that of one replica. Theory is from {theory}."

    arrays = {name: getattr(result, name) for name in ("final", "initial", "snapshots", "times")}
    if result.snapshots is None:
        _output.save_data(flags.out, arrays, ("replica", "agent"), wealth=result.final)
    elif flags.out is not None:
        minute, history = np.asarray(result.times), np.asarray(result.snapshots)
        if minute[-1] < flags.steps:
            minute = np.append(minute, flags.steps)
            history = np.concatenate([history, np.asarray(result.final)[:, None]], 1)
        axes = ("replica", "", "agent")
        _output.save_data(flags.out, arrays, axes, minute=minute[:, None], wealth=history)
    _output.save_figure(flags.plot, lambda: plot.wealth(result))
    _output.report(flags, title, model | source, rows, note)
