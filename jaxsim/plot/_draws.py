"""Pictures of draws, of a generator's lattice and of Monte Carlo error."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from .._core import checks
from .._core.parameters import numeric
from ..diagnostics import spectral
from ..diagnostics._concrete import check_concrete, uniforms
from ..diagnostics._fit import rounding_range
from ..experiments import Integral
from ..generators._congruential import Congruential
from ..generators._state import State
from ._style import DATA, against_law, panels, whole_bins

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 6000


def histogram(
    draws: ArrayLike, *, cdf: Callable[[Any], Any] | None = None, title: str = ""
) -> Figure:
    """Plot a histogram of draws, beside the density that they should have.

    A heavy tail is left out of the picture.

    Args:
        draws: Concrete draws, of any shape.
        cdf: The cdf of the expected distribution, which gets a NumPy vector.
        title: The figure's title.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        ValueError: If there are no draws, or some are not finite.

    Examples:
        >>> import jaxsim as js
        >>> len(js.plot.histogram([0.1, 0.4, 0.5, 0.8], cdf=lambda x: x.clip(0, 1)).axes)
        1
    """
    given = np.asarray(numeric("draws", draws)).ravel()
    x = given.astype(float)
    checks.integer("the number of draws", x.size, 1)
    checks.require(np.isfinite(x), "draws must be finite, got {x}", x=x)
    low, first, third, high = np.quantile(x, [1e-4, 0.1, 0.9, 1 - 1e-4], method="nearest")
    if third > first:
        low, high = max(low, first - 2 * (third - first)), min(high, third + 2 * (third - first))
    if given.dtype.kind in "iub":
        edges = whole_bins(np.floor(low), np.ceil(high))
    else:
        edges = np.histogram_bin_edges([low, high], int(np.clip(x.size**0.5, 10, 80)))
    figure, (panel,) = panels(1, title)

    def rounded_cdf(edges: np.ndarray) -> Any:
        """The outer bins hold what was rounded or clamped onto their edges."""
        assert cdf is not None
        if checks.is_float(given.dtype):
            below, above = rounding_range(edges[[0, -1]], given.dtype)
            edges = np.concatenate([below[:1], edges[1:-1], above[1:]])
        return cdf(edges)

    against_law(panel, x, edges, rounded_cdf if cdf else None, "theory")
    panel.set_xlabel("value")
    return figure


def lattice(state: State) -> Figure:
    """Plot a generator's successive pairs and triples, which show any lattice.

    The panels have the pairs, a thin strip of them, and the triples seen along a congruential
    generator's planes.

    Args:
        state: One concrete state.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `state` is not a concrete state.

    Examples:
        >>> import jaxsim as js
        >>> len(js.plot.lattice(js.generators.randu(1)).axes)
        3
    """
    check_concrete(state)
    _, u = uniforms(state, 2**21)
    figure, (pairs, strip, triples) = panels(3, state.describe(), 4.6)
    dots: dict[str, Any] = {"color": DATA, "linestyle": "", "marker": ".", "markersize": 2}
    labels = {"xlabel": "$u_i$", "ylabel": "$u_{i+1}$", "ylim": (0, 1)}
    pairs.plot(u[:_POINTS], u[1 : _POINTS + 1], **dots)
    pairs.set(title="Pairs", xlim=(0, 1), **labels)
    near = np.flatnonzero(u[:-1] < 1e-3)[:_POINTS]
    strip.plot(u[near], u[near + 1], **dots)
    strip.set(title="Pairs with $u_i$ < 0.001", xlim=(0, 1e-3), **labels)

    normal = spectral(state.a, state.m, 3).vector if isinstance(state, Congruential) else (9, -6, 1)
    across = np.array(normal, float) / np.linalg.norm(np.array(normal, float))
    along = np.cross(across, np.eye(3)[np.argmin(abs(across))])
    points = np.lib.stride_tricks.sliding_window_view(u[: _POINTS + 2], 3) - 0.5
    triples.plot(points @ across, points @ along / np.linalg.norm(along), **dots)
    triples.set(title="Triples, edge on", xlabel=f"along {normal}", aspect="equal")
    return figure


def convergence(results: Iterable[Integral], exact: ArrayLike | None = None) -> Figure:
    """Plot the standard error of integrals against their number of points, for each method.

    Args:
        results: Results of `experiments.integrate`.
        exact: The true integral. If it is given, the true errors are drawn too.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `results` is empty or holds anything else.

    Examples:
        >>> import jaxsim as js
        >>> state, area = js.experiments.integrate(js.seed(0), lambda x: x[0], 0, 1, n=100)
        >>> len(js.plot.convergence([area], exact=0.5).axes)
        1
    """
    runs = list(results)
    if not runs or not all(isinstance(run, Integral) for run in runs):
        raise TypeError("results must be one or more results of experiments.integrate")
    figure, (panel,) = panels(1, "Monte Carlo error", 4.2)
    for method in dict.fromkeys(run.method for run in runs):
        own = sorted((run for run in runs if run.method == method), key=lambda run: run.n)
        n = [run.n for run in own]
        (line,) = panel.loglog(n, [np.max(run.stderr) for run in own], label=method)
        if exact is not None:
            errors = [abs(np.asarray(run.value, float) - np.asarray(exact)).max() for run in own]
            panel.loglog(n, errors, "o", color=line.get_color(), markersize=4)
    name = "standard error" if exact is None else "standard error (lines), true error (dots)"
    panel.set(xlabel="evaluations", ylabel=name)
    panel.legend(frameon=False)
    return figure
