"""Simulate a reaction network from an SBML file, exactly."""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import plot
from .._core import checks
from .._core.pytree import replaced
from ..batch import Simulation
from ..networks._algorithms import ALGORITHMS
from ..networks._calling import suggestion
from ..networks._sbml import read_sbml
from ..plot._style import counted
from . import _flags, _output

_PLOTTED = 12


def _listed(text: str) -> list[str]:
    return [x.strip() for x in text.split(",") if x.strip()]


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {text!r} as name=number") from None


def levels(text: str) -> list[float]:
    return list(map(float, _listed(text)))


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="SBML of level 2 or 3")
    add("--time", type=float, required=True, metavar="T", help="when to stop, in the file's unit")
    _flags.add_number(parser, "--replicas", 1000, "independent runs")
    _flags.add_number(parser, "--snapshots", 50, "evenly spaced times after 0")
    add("--quantiles", type=levels, default="0.05,0.5,0.95", metavar="P,P", help="(%(default)s)")
    add("--species", type=_listed, metavar="ID,ID", help="those to report; all unless given")
    meaning = "a parameter or a first amount; may be repeated"
    add("--set", type=_setting, action="append", default=[], metavar="ID=X", help=meaning)
    add("--algorithm", choices=list(ALGORITHMS), default="direct", help="(%(default)s)")
    _flags.add_generator(parser)
    _flags.add_running(parser)
    _output.add_flags(parser)


def _model(flags: argparse.Namespace) -> tuple[Any, dict[str, Any], dict[str, float]]:
    try:
        network, x, params = read_sbml(flags.file)
    except (OSError, ImportError) as error:
        raise ValueError(error) from None
    free = [*params, *(name for name in x if name not in network._definition.rules)]
    for name, value in flags.set:
        if name not in free:
            raise ValueError(
                f"--set {name!r} is no free value of the model{suggestion(name, free)}"
            )
        (x if name in x else params)[name] = value
    for name in (name for name in flags.species or () if name not in x):
        raise ValueError(f"--species {name!r} is not in the model{suggestion(name, x)}")
    return network, x, params


def _columns(result: Simulation, names: list[str], levels: list[float]) -> dict[str, np.ndarray]:
    """Each has the axes snapshots and species."""
    fields = {"mean": result.mean, "stderr": result.stderr, "deviation": result.variance}
    found = {key: np.stack([x[name] for name in names], 1) for key, x in fields.items()}
    found["deviation"] = np.sqrt(found["deviation"])
    if result.quantiles is not None:
        values = np.stack([result.quantiles.value[name] for name in names], 1)
        found |= {f"{100 * level:g}%": values[..., i] for i, level in enumerate(levels)}
    return found


def _figure(result: Simulation, names: list[str]) -> Any:
    def few(node: Any) -> Any:
        return {name: node[name] for name in names} if isinstance(node, dict) else node

    fields = {x: getattr(result, x) for x in ("mean", "variance", "quantiles")}
    fields = {k: jax.tree.map(few, x, is_leaf=lambda x: type(x) is dict) for k, x in fields.items()}
    return plot.trajectories(replaced(result, fields))


def run(flags: argparse.Namespace) -> None:
    _output.check_paths(flags)
    if not 0 < flags.time < math.inf:
        raise ValueError(f"--time must be positive and finite, got {flags.time}")
    times = np.linspace(0, flags.time, checks.integer("--snapshots", flags.snapshots, 1, 10**6) + 1)
    running = _flags.running(flags, flags.replicas)
    (network, x, params), (state, source) = _model(flags), _flags.make_state(flags)
    options = {"quantiles": flags.quantiles or None, "algorithm": flags.algorithm, **running}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = network.simulate(
            state, x, flags.replicas, snapshots=times, params=params, **options
        )[1]
    if result.failed or result.unfinished:
        raise ValueError(caught[0].message)
    for warning in caught:
        print(f"jaxsim: warning: {warning.message}", file=sys.stderr)

    names = list(dict.fromkeys(flags.species or x))
    columns, where = (
        _columns(result, names, flags.quantiles),
        {"time": times, "species": np.array(names)},
    )
    _output.save_data(
        flags.out,
        where | columns,
        ("", ""),
        time=times[:, None],
        species=where["species"],
        **columns,
    )
    varied = [name for name in names if flags.species or np.ptp(result.mean[name])] or names
    _output.save_figure(flags.plot, lambda: _figure(result, varied[:_PLOTTED]))
    if flags.json:
        settings = {"file": str(flags.file), "replicas": flags.replicas, "set": dict(flags.set)}
        figures = {
            x: {k: v[:, i].tolist() for k, v in columns.items()} for i, x in enumerate(names)
        }
        _output.print_json(
            {"settings": settings | source, "times": times.tolist(), "figures": figures}
        )
        return
    print(f"{flags.file.name} at time {flags.time:g}, from {counted(flags.replicas, 'replica')}")
    print(f"{source['generator']}, seed {source['seed']}\n")
    rows = [["", "mean", "std. error", *list(columns)[2:]]]
    for name, (mean, stderr, deviation, *quantiles) in zip(
        names, np.stack([*columns.values()], -1)[-1], strict=True
    ):
        cells = _output.cells(_output.Row(name, mean, stderr, deviation, math.nan))[:3]
        rows.append([name, *cells, *(f"{x:,.10g}" for x in quantiles)])
    _output.print_table(rows)
    if flags.plot and len(varied) > _PLOTTED:
        print(
            f"\nThe figure has the first {_PLOTTED} species that vary. Choose others by --species."
        )
