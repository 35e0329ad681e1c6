"""Run simple random walks, in any dimension."""

import argparse
import functools
import math
from typing import Any

import numpy as np

from .. import experiments, plot
from .._core.resources import check_memory
from ..experiments._walk import prepare
from ..plot._style import counted
from ..plot._walk import SHOWN
from . import _averages, _flags, _output

_TERMS = 2**18
_PLOTTED = 2**22  # coordinates in the longest path that a figure shows


def add_flags(parser: argparse.ArgumentParser) -> None:
    _flags.add_number(parser, "--walkers", 100_000, "independent walks")
    _flags.add_number(parser, "--steps", 1000, "steps in each")
    _flags.add_number(parser, "--dim", 1, "dimensions")
    parser.add_argument("--p", "-p", type=float, default=0.5, help="chance of +1, in 1-D (0.5)")
    parser.add_argument("--paths", action="store_true", help="write whole paths to --out")
    _flags.add_generator(parser)
    _flags.add_running(parser)
    _output.add_flags(parser)


def _mean_maximum(steps: int, p: float) -> float:
    """Of a walk in one dimension; NaN for a long one that is very nearly fair."""
    from scipy.stats import binom

    def positive_part(n: Any) -> Any:
        return n * (2 * p * binom.sf(n // 2 - 1, n - 1, p) - binom.sf(n // 2, n, p))

    if p == 0.5 and steps:  # by reflection
        return positive_part(steps) + positive_part(steps + 1) - 0.5
    if steps > _TERMS and (2 * p - 1) ** 2 * _TERMS < 50:
        return math.nan
    # Spitzer's identity, whose later terms are the drift alone.
    n = np.arange(1, min(steps, _TERMS) + 1)
    return (positive_part(n) / n).sum() + (steps - len(n)) * max(2 * p - 1, 0)


def _figures(result: experiments.Walk) -> dict[str, Any]:
    final, maximum = result.final.astype(float), result.maximum
    return {
        "position": final[:, 0],
        "squared_distance": (final**2).sum(1),
        "maximum": maximum[:, 0],
    }


def run(flags: argparse.Namespace) -> None:
    _output.check_paths(flags)
    positions = flags.steps + 8 if flags.paths else 6
    kept = max(flags.walkers, 0) if _averages.keeps_all(flags) or flags.paths else 1
    check_memory("this run", 4 * kept * flags.dim * positions)
    running = _flags.running(flags, flags.walkers)
    state, source = _flags.make_state(flags)
    model = {name: getattr(flags, name) for name in ("walkers", "steps", "dim", "p")}
    experiment = functools.partial(prepare, state, **model, paths=flags.paths)
    result, averages = _averages.run(flags, experiment, _figures, running)

    steps, drift = flags.steps, 2 * flags.p - 1
    axis, squared = "" if flags.dim == 1 else ", first axis", steps + steps * (steps - 1) * drift**2
    theory = {
        "position": (f"final position{axis}", steps * drift),
        "squared_distance": ("squared distance", squared),
        "maximum": (
            f"running maximum{axis}",
            _mean_maximum(steps, flags.p) if flags.dim == 1 else math.nan,
        ),
    }
    rows = {name: averages[name].row(*theory[name]) for name in theory}
    kind = f"p = {flags.p}" if flags.dim == 1 else f"{flags.dim} dimensions"
    title = f"{counted(flags.walkers, 'walk')} of {counted(steps, 'step')}, {kind}"

    arrays = {"final": result.final, "maximum": result.maximum}
    if flags.paths:
        axes = ("walker", "step", "axis")
        _output.save_data(flags.out, arrays | {"paths": result.paths}, axes, position=result.paths)
    else:
        _output.save_data(flags.out, arrays, ("walker", "axis"), **arrays)

    def draw() -> Any:
        if flags.paths or steps * flags.dim > _PLOTTED:
            return plot.walk(result)
        few: dict[str, Any] = model | {"walkers": min(flags.walkers, SHOWN)}
        return plot.walk(result, experiments.walk(state, **few, paths=True)[1].paths)

    _output.save_figure(flags.plot, draw)
    note = "The deviation is that of one walk."
    _output.report(flags, title, model | source, rows, note, running["mesh"])
