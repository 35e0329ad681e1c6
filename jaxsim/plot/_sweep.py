"""An estimate against a swept parameter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._core import checks
from ..batch import Axes, Summary, estimates_of, name_of
from ._style import MOST_CURVES, counted, panels, shades

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ESTIMATES = ("mean", "quantiles", "tails", "difference", "derivative")


def _groups(columns: dict[str, np.ndarray], parameter: str) -> tuple[list[tuple[str, Any]], bool]:
    """The labels and rows of the curves, and whether nothing else changes along each curve."""
    order = np.argsort(columns[parameter], kind="stable")
    others = {
        name: x[order].reshape(len(x), -1) for name, x in columns.items() if name != parameter
    }
    if not others:
        return [("", order)], True
    _, firsts, group = np.unique(np.hstack([*others.values()]), True, True, axis=0)
    if len(firsts) > min(MOST_CURVES, len(order) // 2):
        return [("", order)], False

    def label(row: int) -> str:
        return ", ".join(f"{k}=" + " ".join(f"{v:.4g}" for v in x[row]) for k, x in others.items())

    return [(label(row), order[group.ravel() == i]) for i, row in enumerate(firsts)], True


def _elements(values: Any, errors: Any, levels: Any) -> Iterator[tuple[str, Any, Any]]:
    """The label, the values and the errors of each element, from arrays [rows, ...]."""
    for index in np.ndindex(values.shape[1:]):
        own = index if levels is None else index[:-1]
        level = "" if levels is None else f"level {levels[index[-1]]:g}"
        yield f"{list(own) if own else ''} {level}", values[:, *index], errors[:, *index]


def sweep(result: Summary, parameter: str | None = None, *, estimate: str = "mean") -> Figure:
    """Plot an estimate against a swept parameter, with bars of 1.96 standard errors.

    Each leaf gets a panel of at most ten curves. With snapshots, it shows the last. If the other
    swept parameters take only a few values, each combination of them gets a curve.

    Args:
        result: What `replicate` or `simulate` gave, with a sweep.
        parameter: The name of the swept parameter. It may be left out if only one is a number.
        estimate: "mean", "quantiles", "tails", "difference" or "derivative".

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `replicate` or `simulate`.
        ValueError: If it has no sweep, no such parameter or no such estimate.

    Examples:
        >>> import jaxsim as js
        >>> draw = lambda state, params: js.normal(state, params["mean"])[1]
        >>> state, result = js.replicate(js.seed(0), draw, 100, sweep={"mean": [3.0, 5.0]})
        >>> js.plot.sweep(result).axes[0].get_xlabel()
        'mean'
    """
    if not isinstance(result, Summary):
        raise TypeError(f"result must come from replicate or simulate, got {type(result).__name__}")
    axes = Axes.of(result)
    if axes.sweep is None or axes.batch:
        raise ValueError("result must come from a run with a sweep, outside vmap")
    numbers = [name for name, column in axes.sweep.items() if column.ndim == 1]
    parameter = numbers[0] if parameter is None and len(numbers) == 1 else parameter
    parameter = checks.choice("parameter", parameter, numbers)
    checks.choice("estimate", estimate, _ESTIMATES)
    leaves = [
        (name_of(at), field if name is None else f"derivative in {name}", value, error)
        for field, name, values, errors in estimates_of(result)
        if field == estimate
        for (at, value), error in zip(
            jax.tree.leaves_with_path(values), jax.tree.leaves(errors), strict=True
        )
    ]
    if not leaves:
        raise ValueError(f"result has no {estimate}")

    when = "" if axes.times is None else f" at the last snapshot, {axes.times[-1]:g}"
    title = f"Estimates{when}, with 95% intervals from {counted(result.count, 'replica')} each"
    figure, drawn = panels(len(leaves), title)
    groups, is_curve = _groups(axes.sweep, parameter)
    levels = axes.levels if estimate in ("quantiles", "tails") else None
    for panel, (leaf, quantity, *arrays) in zip(drawn, leaves, strict=True):
        value, error = (
            np.asarray(x) if axes.times is None else np.asarray(x)[:, -1] for x in arrays
        )
        curves = [(x, group) for x in _elements(value, error, levels) for group in groups]
        shown = curves[:MOST_CURVES]
        for ((element, y, bars), (group, rows)), color in zip(
            shown, shades(len(shown)), strict=True
        ):
            x, label = axes.sweep[parameter][rows], f"{element} {group}".strip()
            style = "o-" if is_curve else "o"
            panel.errorbar(x, y[rows], 1.96 * bars[rows], fmt=style, ms=3, color=color, label=label)
        if len(curves) > 1:
            cut = f"first {MOST_CURVES} of {len(curves):,}" if len(curves) > MOST_CURVES else None
            panel.legend(frameon=False, title=cut, fontsize="small")
        panel.set(title=leaf, xlabel=parameter, ylabel=quantity)
    return figure
