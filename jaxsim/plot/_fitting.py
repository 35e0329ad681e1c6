"""The results of a `StateSpaceModel`'s methods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..fitting._model import StateSpaceModel, observed_by
from ..fitting._results import Fit, Posterior, Profile, by_element
from ._filtered import columns_by_name, draw_data, paired_with_data
from ._style import DATA, GUIDE, THEORY, counted, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_PAIRED, _MOST_DOTS = 11, 6, 2000


def _check(result: Any, kind: type, method: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"result must come from a model's {method}, got {type(result).__name__}")


def _zoom(panel: Axes, curves: np.ndarray) -> None:
    """To the later iterations, since the first can lie so far off that they hide the rest."""
    later = curves[:, curves.shape[1] // 4 :]
    if len(later := later[np.isfinite(later)]) and np.ptp(later):
        low, middle, high = np.quantile(later, [0.15, 0.5, 0.85])
        ends = np.hstack([curves[np.isfinite(curves[:, -1]), -1], [low, high]])
        margin = max(3 * (high - low), 0.05 * np.ptp(ends), 1e-6 * abs(middle))
        panel.set_ylim(
            max(ends.min() - margin, np.nanmin(curves) - margin / 20),
            min(ends.max() + margin, curves.max() + margin / 20),
        )


def fit(result: Fit) -> Figure:
    """Plot each start's log likelihood and parameters over the iterations of a fit.

    The starts of a fit that has converged come together and level off.

    Args:
        result: What a `StateSpaceModel`'s `fit` gave. Up to 11 elements are shown.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `fit`.

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, fit = model.fit(js.seed(0), {"drift": 1.0}, {"drift": (-9, 9)})
        >>> len(js.plot.fit(fit).axes)
        2
    """
    _check(result, Fit, "fit")
    traces = dict(list(by_element(result.trace, 2).items())[:_MOST_PANELS])
    title = f"{result.agreeing} of {counted(len(result.scores), 'start')} agree"
    title += f", at a log likelihood of {result.log_likelihood.value:.1f}"
    figure, axes = panels(len(traces) + 1, title, 2.8)
    named = [("log likelihood, with jitter", result.trace_log_likelihood), *traces.items()]
    for panel, (name, curves) in zip(axes, named, strict=True):
        panel.plot(np.arange(1, curves.shape[1] + 1), curves.T, linewidth=1)
        if name in traces:
            panel.axhline(result.estimates[name], color=GUIDE, linestyle="--", linewidth=1)
        _zoom(panel, curves)
        panel.set_title(name, parse_math=False)
        panel.set_xlabel("iteration")
    return figure


def profile(result: Profile) -> Figure:
    """Plot a profile likelihood, with its smoothed curve, its cutoff and the interval.

    Args:
        result: What a `StateSpaceModel`'s `interval` gave.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `interval`.

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, fit = model.fit(js.seed(0), {"drift": 1.0}, {"drift": (-9, 9)})
        >>> js.plot.profile(model.interval(state, fit, "drift")[1]).axes[0].get_xlabel()
        'drift'
    """
    _check(result, Profile, "interval")
    title = f"{100 * result.level:g}% interval from {result.low:.4g} to {result.high:.4g}"
    figure, (panel,) = panels(1, title)
    values, (grid, curve) = result.values, result.curve
    is_shown = (values >= grid[0]) & (values <= grid[-1])
    x, y, errors = (own[is_shown] for own in (values, result.log_likelihood, result.stderr))
    panel.errorbar(x, y, errors, fmt=".", color=DATA, label="maximised at one value")
    panel.plot(grid, curve, color=THEORY, label="smoothed")
    panel.axhline(result.cutoff, color=GUIDE, linestyle="--", linewidth=1, label="cutoff")
    panel.axvspan(max(result.low, grid[0]), min(result.high, grid[-1]), color=DATA, alpha=0.1)
    if grid[0] > 0 and grid[-1] > 100 * grid[0]:
        panel.set_xscale("log")
    panel.set_xlabel(result.name, parse_math=False)
    panel.set_ylabel("log likelihood")
    panel.legend(frameon=False, fontsize="small")
    return figure


def posterior(result: Posterior) -> Figure:
    """Plot a posterior's pairs of parameters, and each chain's histogram of each one.

    Args:
        result: What a `StateSpaceModel`'s `posterior` gave. Up to 6 elements are shown.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `posterior`.

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, result = model.posterior(js.seed(0), {"drift": 1.0}, {"drift": (-9, 9)})
        >>> len(js.plot.posterior(result).axes)
        1
    """
    from matplotlib.figure import Figure

    _check(result, Posterior, "posterior")
    names, draws = zip(*list(by_element(result.draws, 2).items())[:_MOST_PAIRED], strict=True)
    size, (chains, length) = len(names), result.accepted.shape
    figure = Figure((1.9 * size + 2.5, 1.8 * size + 1.5), dpi=110, layout="constrained")
    figure.suptitle(f"{counted(chains, 'chain')} of {counted(length, 'draw')}")
    axes, stride = (
        figure.subplots(size, size, sharex="col", squeeze=False),
        -(-chains * length // _MOST_DOTS),
    )
    for (row, column), panel in np.ndenumerate(axes):
        panel.set_visible(column <= row)
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=4)
        if column == row:
            edges = np.histogram_bin_edges(draws[row], 25)
            for chain in draws[row]:
                panel.stairs(np.histogram(chain, edges)[0], edges)
            panel.set_yticks([])
        elif column < row:
            panel.plot(
                *(draws[i].ravel()[::stride] for i in (column, row)),
                ".",
                color=DATA,
                alpha=0.25,
                markersize=3,
            )
            panel.tick_params(labelleft=not column)
        if row == size - 1:
            panel.set_xlabel(names[column], parse_math=False)
        if row and not column:
            panel.set_ylabel(names[row], parse_math=False)
    return figure


def paths(model: StateSpaceModel, drawn: Any) -> Figure:
    """Plot the median of hidden paths and their band from 5% to 95%, against the data.

    The axis has the data's own times or dates. A series of the data shares a panel with the path
    that has its name, or with the only path if it is the only series. So let `observe` give what
    the model expects of each series.

    Args:
        model: The `StateSpaceModel`.
        drawn: What its `paths` gave.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `model` is not a `StateSpaceModel`.
        ValueError: If the paths do not have the axes [paths, rows].

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, paths = model.paths(js.seed(0), {"drift": 2.0}, 100)
        >>> len(js.plot.paths(model, paths).axes)
        1
    """
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be a StateSpaceModel, got {type(model).__name__}")
    series, (_, times, label), *_ = observed_by(model)
    shapes = [np.shape(x) for x in jax.tree.leaves(drawn)]
    if {x[1:2] for x in shapes} != {times.shape}:
        raise ValueError(f"paths must have the axes [paths, {len(times)} rows], got {shapes}")
    if times.dtype.kind == "m":
        times, label = times / np.timedelta64(1, "D"), f"{label}, in days"
    bands = [
        columns_by_name(jax.tree.map(lambda x, q=q: np.quantile(np.asarray(x, float), q, 0), drawn))
        for q in (0.05, 0.5, 0.95)
    ]
    seen = paired_with_data(bands[1], series, ignored=label)
    figure, axes = panels(len(names := bands[1] | seen), counted(shapes[0][0], "hidden path"))
    for panel, name in zip(axes, names, strict=True):
        columns = [np.transpose(x.get(name, [])) for x in bands]
        for i, (low, middle, high) in enumerate(zip(*columns, strict=True)):
            color, hidden = DATA if len(columns[0]) == 1 else f"C{i}", "_" * bool(i)
            panel.plot(times, middle, color=color, label=hidden + "median")
            panel.fill_between(
                times, low, high, color=color, alpha=0.25, lw=0, label=hidden + "5% to 95%"
            )
        draw_data(panel, times, seen.get(name))
        panel.set_title(name, parse_math=False)
        panel.set_xlabel(label, parse_math=False)
        panel.legend(frameon=False, fontsize="small")
        if times.dtype.kind == "M":
            from matplotlib import dates

            panel.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(panel.xaxis.get_major_locator())
            )
    return figure
