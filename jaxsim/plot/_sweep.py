"""An estimate against a swept parameter."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._core import checks
from ..batch import Axes, Summary, as_text, estimates_of, groups_of, name_of
from ._style import MOST_CURVES, counted, panels, shades

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MAPS = 8


class _Leaf(NamedTuple):
    """One leaf of an estimate at the last snapshot, with the rows as first axis."""

    name: str
    quantity: str
    values: np.ndarray
    errors: np.ndarray
    levels: Any


def _leaves(result: Summary, axes: Axes, estimate: str) -> list[_Leaf]:
    def last(x: Any) -> np.ndarray:
        return np.asarray(x) if axes.times is None else np.asarray(x)[:, -1]

    known = [x.name for x in dataclasses.fields(result) if "Estimate" in str(x.type)]
    checks.choice("estimate", estimate, ["mean", *known])
    leaves = [
        _Leaf(
            name_of(at),
            x.field if x.key is None else f"{x.field} in {x.key}",
            last(value),
            last(error),
            axes.levels if x.per_level else None,
        )
        for x in estimates_of(result)
        if x.field == estimate
        for (at, value), error in zip(
            jax.tree.leaves_with_path(x.value), jax.tree.leaves(x.stderr), strict=True
        )
    ]
    if not leaves:
        raise ValueError(f"result has no {estimate}")
    return leaves


def _groups(axes: Axes, parameter: str) -> tuple[list[tuple[str, Any]], bool]:
    """The labels and rows of the curves, and whether nothing else changes along each curve."""
    assert axes.sweep is not None
    columns, position = axes.sweep, axes.sweep[parameter]
    is_text = position.dtype.kind == "U"
    order = np.arange(len(position)) if is_text else np.argsort(position, kind="stable")
    count = groups_of([position]).max()
    # A column that follows from the position, such as its label, does not set curves apart.
    is_own = {x: groups_of([position, columns[x]]).max() == count for x in columns}
    others = [x for x in columns if not (is_own[x] and (x == parameter or axes.labels))]
    if not others:
        return [("", order)], not is_text
    group = groups_of([columns[x] for x in others])[order]
    numbers = dict.fromkeys(group) if axes.labels else np.unique(group)
    if len(numbers) > min(MOST_CURVES, len(order) // 2):
        return [("", order)], False
    rows, names = [order[group == i] for i in numbers], axes.telling(others)
    return [(axes.describe(own[0], names, 4), own) for own in rows], not is_text


def _elements(values: Any, errors: Any, levels: Any) -> Iterator[tuple[str, Any, Any]]:
    """The label, the values and the errors of each element, from arrays [rows, ...]."""
    for index in np.ndindex(values.shape[1:]):
        own = index if levels is None else index[:-1]
        level = "" if levels is None else f"level {levels[index[-1]]:g}"
        yield f"{list(own) if own else ''} {level}", values[:, *index], errors[:, *index]


def _default_parameter(axes: Axes, choices: list[str]) -> str | None:
    """Labels that name every row, or else the only number that the labels do not determine."""
    assert axes.sweep is not None
    names = axes.telling(choices)
    numbers = [x for x in names if x not in axes.labels]
    if axes.sizes and len(numbers) > 1:
        numbers = [x for x in numbers if axes.sizes.get(x, 0) > 1]
    return numbers[0] if len(numbers) == 1 else names[-1] if names and not numbers else None


def _curves(leaves: list[_Leaf], axes: Axes, parameter: str, when: str, count: int) -> Figure:
    assert axes.sweep is not None
    title = f"Estimates{when}, with 95% intervals from {counted(count, 'replica')} each"
    figure, drawn = panels(len(leaves), title)
    (groups, is_curve), position = _groups(axes, parameter), axes.sweep[parameter]
    position = np.array([*map(as_text, position)]) if position.dtype.kind == "m" else position
    for panel, leaf in zip(drawn, leaves, strict=True):
        curves = [(x, group) for x in _elements(*leaf[2:]) for group in groups]
        shown = curves[:MOST_CURVES]
        for ((element, y, bars), (group, rows)), color in zip(
            shown, shades(len(shown)), strict=True
        ):
            x, label = position[rows], f"{element} {group}".strip()
            style = "o-" if is_curve else "o"
            panel.errorbar(x, y[rows], 1.96 * bars[rows], fmt=style, ms=3, color=color, label=label)
        if len(curves) > 1:
            cut = f"first {MOST_CURVES} of {len(curves):,}" if len(curves) > MOST_CURVES else None
            panel.legend(frameon=False, title=cut, fontsize="small")
        if position.dtype.kind in "UM":
            panel.tick_params("x", labelrotation=30 * (len(position) > 4 * len(groups)))
            panel.margins(x=0.15)
        name = parameter.removesuffix("_label") if parameter in axes.labels else parameter
        panel.set(title=leaf.name, xlabel=name, ylabel=leaf.quantity)
    return figure


def _heat_maps(leaves: list[_Leaf], axes: Axes, names: list[str], when: str, count: int) -> Figure:
    """The first of the grid's two `names` goes up, and the second across."""
    maps = [(leaf, *x) for leaf in leaves for x in islice(_elements(*leaf[2:]), _MOST_MAPS)]
    figure, drawn = panels(len(maps), f"Estimates{when}, from {counted(count, 'replica')} each")
    up, across = map(axes.along, names)
    for panel, (leaf, element, values, errors) in zip(drawn, maps, strict=True):
        values = values.reshape(len(up), len(across))[np.argsort(up)][:, np.argsort(across)]
        # The cells are equal, so that values which rise by a factor can be told apart.
        image = panel.pcolormesh(values.astype(float), cmap="viridis")
        largest = np.max(errors[np.isfinite(errors)], initial=0)
        figure.colorbar(image, ax=panel, label=f"{leaf.quantity}, standard error ≤ {largest:.2g}")
        for axis, ticks in ((panel.yaxis, np.sort(up)), (panel.xaxis, np.sort(across))):
            places = np.arange(0, len(ticks), -(-len(ticks) // 6))
            axis.set_ticks(places + 0.5, [f"{x:.3g}" for x in ticks[places]])
        panel.set(title=f"{leaf.name} {element}".strip(), xlabel=names[1], ylabel=names[0])
    return figure


def sweep(result: Summary, parameter: str | None = None, *, estimate: str = "mean") -> Figure:
    """Plot an estimate against a swept parameter, with bars of 1.96 standard errors.

    Each leaf gets a panel of at most ten curves. With snapshots, it shows the last. If the other
    swept parameters take only a few values, each combination of them gets a curve. A `grid` of two
    numbers is drawn as a heat map, unless a `parameter` is named.

    Args:
        result: What `replicate` or `simulate` gave, with a sweep.
        parameter: The name of the column to plot against. It may be left out if the labels name
            every row, or leave only one number to vary.
        estimate: "mean", or the name of a field that holds an `Estimate`, such as "difference".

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
    leaves = _leaves(result, axes, estimate)
    when = "" if axes.times is None else f" at the last snapshot, {axes.times[-1]:g}"
    choices = [name for name, column in axes.sweep.items() if column.ndim == 1]
    varied = [name for name, size in (axes.sizes or {}).items() if size > 1]
    if parameter is None and len(varied) == 2 and not axes.labels and set(varied) <= set(choices):
        return _heat_maps(leaves, axes, varied, when, result.count)
    parameter = _default_parameter(axes, choices) if parameter is None else parameter
    parameter = checks.choice("parameter", parameter, choices)
    return _curves(leaves, axes, parameter, when, result.count)
