"""A simulation's snapshots over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..batch import Axes, Simulation, name_of
from ._style import DATA, MOST_CURVES, counted, evenly, panels, shades

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATHS, _MOST_PANELS = 10, 8


class _Curve(NamedTuple):
    """One element of a leaf in one row. `place` indexes its snapshots in the mean."""

    leaf: int
    place: tuple[Any, ...]
    label: str
    color: Any


def _panels(result: Simulation, axes: Axes) -> list[tuple[str, str | None, list[_Curve]]]:
    """The title, the legend's title and the curves of each panel."""
    found, label = [], axes.row_labels()
    for leaf, (at, mean) in enumerate(jax.tree.leaves_with_path(result.mean)):
        elements = list(np.ndindex(mean.shape[len(axes.names) :]))
        if axes.sweep is None:
            curves = [
                _Curve(
                    leaf, (slice(None), *x), str(list(x)), f"C{i}" if len(elements) > 1 else DATA
                )
                for i, x in enumerate(elements[:MOST_CURVES])
            ]
            cut = f"first {MOST_CURVES} of {len(elements):,}"
            found.append((name_of(at), cut if len(elements) > MOST_CURVES else None, curves))
            continue
        rows = evenly(len(mean))
        cut = f"{len(rows)} of {len(mean):,} rows"
        for x in elements[:_MOST_PANELS]:
            pairs = zip(rows, shades(len(rows)), strict=True)
            curves = [_Curve(leaf, (i, slice(None), *x), label(i), c) for i, c in pairs]
            title = name_of(at) + (str(list(x)) if x else "")
            found.append((title, cut if len(rows) < len(mean) else None, curves))
    return found


def _draw(panel: Any, result: Simulation, axes: Axes, curve: _Curve, paths: int) -> None:
    def part(tree: Any) -> np.ndarray:
        return np.asarray(jax.tree.leaves(tree)[curve.leaf])[curve.place]

    times, mean, style = axes.times, part(result.mean), {"color": curve.color}
    panel.plot(times, mean, marker="o" * (len(mean) < 20), label=curve.label, zorder=3, **style)
    if axes.levels is None:
        deviation = np.sqrt(part(result.variance))
        bands = [(mean - deviation, mean + deviation)]
    else:
        # The outermost quantiles make a band, then the next two, and a middle one is a line.
        assert result.quantiles is not None
        curves = part(result.quantiles.value).T[np.argsort(axes.levels)]
        bands = list(zip(curves[: len(curves) // 2], curves[::-1], strict=False))
        if len(curves) % 2:
            panel.plot(times, curves[len(curves) // 2], linestyle="--", linewidth=1, **style)
    for band in bands:
        panel.fill_between(times, *band, alpha=0.2, linewidth=0, **style)
    if result.values is not None:
        rows = len(axes.leading)
        index = (*curve.place[:rows], slice(paths), *curve.place[rows:])
        kept = np.asarray(jax.tree.leaves(result.values)[curve.leaf][index], float)
        panel.plot(times, kept.T, linewidth=0.6, alpha=0.5, **style)


def trajectories(result: Simulation) -> Figure:
    """Plot the mean of each result over time, with a band around it and any paths that were kept.

    The bands lie between the result's quantiles, or else one standard deviation from the mean. A
    leaf with several elements gets a curve for each of its first ten. In a sweep, up to ten rows
    get a curve, and each of a leaf's first eight elements gets a panel.

    Args:
        result: What `simulate` gave, with snapshots.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `simulate`.
        ValueError: If it has no snapshots, or has an axis from `vmap`.

    Examples:
        >>> import jaxsim as js
        >>> state, walks = js.simulate(js.seed(0), js.normal, js.normal, 9, steps=4, snapshots=2)
        >>> len(js.plot.trajectories(walks).axes)
        1
    """
    if not isinstance(result, Simulation):
        raise TypeError(f"result must come from simulate, got {type(result).__name__}")
    axes = Axes.of(result)
    if axes.times is None:
        raise ValueError("result has no trajectories: give simulate some snapshots")
    if axes.batch:
        raise ValueError("result has an axis from vmap: use sweep, or index its arrays first")
    spread = "one standard deviation"
    if axes.levels is not None:
        spread = "quantiles " + ", ".join(f"{level:g}" for level in sorted(axes.levels))
    contents = _panels(result, axes)
    replicas = counted(result.count, "replica")
    heading = f"Mean and {spread} of {replicas}" if result.count > 1 else "A single replica"
    figure, drawn = panels(len(contents), heading)
    for panel, (title, cut, curves) in zip(drawn, contents, strict=True):
        for curve in curves:
            _draw(panel, result, axes, curve, max(_PATHS // len(curves), 2))
        if len(curves) > 1 and (axes.sweep is None or panel is drawn[0]):
            panel.legend(frameon=False, title=cut, fontsize="small")
        panel.set(title=title, xlabel="time" if axes.times.dtype.kind == "f" else "step")
    return figure
