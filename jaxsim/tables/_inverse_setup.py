"""Building a table of a user's law on the real line."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._core import checks
from .._core.parameters import POSITIVE, Parameters, numeric
from .._core.tracing import traced
from . import _interpolation, _tail_functions
from ._interpolation import CELLS
from ._inverse import Function, InverseTable
from ._quadrature import integrate_density
from ._scan import survey
from ._user_function import on_host

_MAX_POINTS = 256


def _anchors(support: Any, points: Any) -> tuple[float, float, list[float]]:
    """The support's ends, and the finite points near which the law is scanned densely."""
    if traced((support, points)):
        raise TypeError("support and points must be concrete; build the table outside jit")
    low, high = (float(numeric("support", end)) for end in checks.pair("support", support))
    if not low < high:
        raise ValueError(f"support must be (low, high) with low < high, got ({low}, {high})")
    hints = numeric("points", points).astype(float).ravel()
    inside = (hints >= low) & (hints <= high) & np.isfinite(hints)
    checks.require(inside, "points must be finite and in the support, got {value}", value=hints)
    checks.integer("the number of points", len(hints), 0, _MAX_POINTS)
    anchors = sorted({x for x in (low, high, 0.0, *hints) if low <= x <= high and np.isfinite(x)})
    gaps = np.diff(anchors) > 2.0**-30 * np.maximum(np.abs(anchors[1:]), np.abs(anchors[:-1]))
    checks.require(gaps, "support and points are too close together for their size; shift the law")
    return low, high, anchors


def _halves(
    kind: str, function: Function, low: float, high: float, anchors: list[float], tolerance: float
) -> tuple[list[_tail_functions.Half], float]:
    """The law's two halves, and the error of their cdf."""
    if kind == "quantile":
        given = on_host(kind, function, np.linspace(0.1, 0.9, 7))
        return _tail_functions.of_quantile(given, low, high), 0.0
    start = low if np.isfinite(low) else min(high - 6, -3)
    end = high if np.isfinite(high) else max(low + 6, 3)
    given = on_host(kind, function, np.linspace(start, end, 9)[1:-1])
    if kind == "cdf":
        return _tail_functions.of_cdf(given, low, high, anchors, tolerance), 0.0
    scan = survey(given, kind == "logpdf", low, high, anchors)
    density = integrate_density(scan, given, (low, high), anchors, tolerance)
    return _tail_functions.of_density(density), density.error


def inverse_table(
    *,
    pdf: Function | None = None,
    logpdf: Function | None = None,
    cdf: Function | None = None,
    quantile: Function | None = None,
    support: tuple[float, float] = (-np.inf, np.inf),
    points: Sequence[float] = (),
    tolerance: float | None = None,
    dtype: DTypeLike | None = None,
) -> InverseTable:
    """Build a table of any distribution on the real line, from which `inverse` draws.

    Give one function. It maps a scalar to a scalar, is evaluated in float64, and may be written
    with JAX, NumPy, SciPy or plain Python. The table holds polynomial pieces of the quantile
    function Q. Build it outside `jit`.

    Args:
        pdf: The density, which need not be normalised.
        logpdf: The logarithm of such a density. Use it for a likelihood or any steep density.
        cdf: The cumulative distribution function F. It may jump or be flat.
        quantile: The inverse of the cdf.
        support: The least and the greatest value, which may be infinite.
        points: The places of very narrow peaks, and of poles inside the support.
        tolerance: A bound on `abs(F(Q(u)) - u)`. By default it is 1e-10 in float64 and 1e-7 in
            float32, plus what rounding x to the dtype costs.
        dtype: The float dtype of the draws, by default JAX's.

    Returns:
        An `InverseTable`.

    Raises:
        ValueError: If no mass is found, the function is invalid somewhere, or the tolerance cannot
            be reached.

    Examples:
        >>> import jaxsim as js
        >>> table = js.inverse_table(pdf=lambda x: x**2, support=(0, 1))
        >>> round(float(table.quantile(0.125)), 5)
        0.5
    """
    functions: dict[str, Any] = {"pdf": pdf, "logpdf": logpdf, "cdf": cdf, "quantile": quantile}
    kind, result = checks.one_of(**functions), checks.float_dtype(dtype)
    dtype = checks.working_dtype(result)
    target = 1e-7 if dtype == np.float32 else 1e-10
    if tolerance is not None:
        target = float(Parameters(np.dtype(float)).real("tolerance", tolerance, POSITIVE))
        least = 5e-8 if dtype == np.float32 else 1e-13
        if not least <= target <= 1e-2:
            raise ValueError(
                f"tolerance must be from {least} to 0.01 in {dtype.name}, got {target}"
            )
    low, high, anchors = _anchors(support, points)

    with np.errstate(all="ignore"):
        halves, error = _halves(kind, functions[kind], low, high, anchors, target)
        (lower, lower_error), (upper, upper_error) = (
            _interpolation.fit(h, dtype, target) for h in halves
        )
        error += max(lower_error, upper_error)
        if result != dtype:
            error += max(_interpolation.rounding_error(half, result) for half in halves)
    if tolerance is not None and error > target:
        raise ValueError(
            f"rounding to {result.name} leaves an error of {error:.1e}, above tolerance={target}; "
            "raise tolerance, or shift the law towards 0"
        )

    # The lower half must not end above the start of the upper half.
    np.minimum(lower.end, -upper.end[-1], out=lower.end)
    first = np.searchsorted(lower.knot, CELLS[:-1])
    guide = np.hstack([first, len(lower.knot) + np.searchsorted(upper.knot, CELLS)])
    knots, scales, ends, coefficients, steps = map(np.concatenate, zip(lower, upper, strict=True))
    leaves = (knots, scales, ends, tuple(coefficients.T), guide.astype(np.int32), dtype.type(error))
    with jax.ensure_compile_time_eval():
        arrays, lattice = jax.tree.map(jnp.asarray, (leaves, steps if steps.any() else None))
    depth = int(np.diff(guide).max() - 1).bit_length()
    return InverseTable(*arrays, depth, lattice, None if result == dtype else result.name)  # type: ignore[call-arg]
