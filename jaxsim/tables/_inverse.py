"""Any law on the real line, by inversion."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import POSITIVE, Parameters, numeric
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution.compiling import compiled
from .._special.elementary import polynomial
from ..generators._bits import Bits
from ..generators._state import State, check_state
from ..laws._drawing import Draws, sample
from ..laws._given_uniforms import fold
from . import _interpolation, _tail_functions
from ._interpolation import CELL_BITS, CELLS, LEAST
from ._quadrature import integrate_density
from ._user_function import on_host

Function = Callable[[Array], Any]
_MAX_POINTS = 256


@pytree
class InverseTable:
    """What `inverse_table` returns. `error` is the measured max |F(quantile(u)) - u|."""

    # The pieces of the lower half, then those of the mirrored upper half.
    knots: Array
    scales: Array
    ends: Array
    coefficients: tuple[Array, ...]
    # The first piece in each cell; a cell is named by the leading bits of a float.
    guide: Array
    error: Array
    depth: int = static()

    def quantile(self, u: ArrayLike) -> Array:
        """The tabulated quantile function, which never decreases."""
        parameters = Parameters(self.knots.dtype)
        fold(u, parameters)
        return checks.mark(_evaluate(self, parameters.values["u"]), parameters.ok)

    def __repr__(self) -> str:
        error = "" if traced(self) or np.ndim(self.error) else f", error {float(self.error):.1e}"
        return f"<inverse table of {self.knots.shape[-1]} {self.knots.dtype} pieces{error}>"


@compiled()
def _evaluate(table: InverseTable, folded: Array) -> Array:
    def get(array: Array, index: Array) -> Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    p, upper = jnp.maximum(abs(folded), LEAST), folded < 0
    integer = np.dtype(f"int{8 * p.dtype.itemsize}")
    bits = lax.bitcast_convert_type(p, integer) - np.array(LEAST, p.dtype).view(integer)
    cells = len(CELLS) - 1
    cell = jnp.minimum(bits >> (np.finfo(p.dtype).nmant - CELL_BITS), cells - 1).astype(jnp.int32)
    piece = cell = jnp.where(upper, cell + cells, cell)
    if table.depth:
        piece, last = get(table.guide, cell), get(table.guide, cell + 1) - 1
        for level in reversed(range(table.depth)):
            probe = jnp.minimum(piece + 2**level, last)
            piece = jnp.where(get(table.knots, probe) <= p, probe, piece)
    t = (p - get(table.knots, piece)) * get(table.scales, piece)
    x = polynomial([get(row, piece) for row in table.coefficients], t)
    x = jnp.minimum(x, get(table.ends, piece))
    return jnp.where(upper, 0 - x, x)


def _anchors(support: Any, points: Any) -> tuple[float, float, list[float]]:
    """The support's ends, and the finite places near which the law is looked at closely."""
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


def inverse_table(
    *,
    pdf: Function | None = None,
    cdf: Function | None = None,
    quantile: Function | None = None,
    support: tuple[float, float] = (-np.inf, np.inf),
    points: Sequence[float] = (),
    tolerance: float | None = None,
    dtype: DTypeLike | None = None,
) -> InverseTable:
    """A table for `inverse`, from an unnormalised `pdf`, a `cdf` or a `quantile` function.

    The function maps a scalar to a scalar and is evaluated in float64. `points` names very narrow
    peaks and interior poles. `tolerance` bounds |F(Q(u)) - u|; by default it is 1e-10 in float64
    and 1e-7 in float32, plus whatever rounding x to `dtype` costs.

    >>> import jaxsim as js
    >>> table = js.inverse_table(pdf=lambda x: x**2, support=(0, 1))
    >>> round(float(table.quantile(0.125)), 5)
    0.5
    """
    if sum(function is not None for function in (pdf, cdf, quantile)) != 1:
        raise TypeError("give exactly one of pdf, cdf and quantile")
    dtype = checks.float_dtype(dtype)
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
        error = 0.0
        if pdf is not None:
            density = integrate_density(on_host("pdf", pdf), low, high, anchors, target)
            halves, error = _tail_functions.of_density(density), density.error
        elif cdf is not None:
            halves = _tail_functions.of_cdf(on_host("cdf", cdf), low, high, anchors, target)
        elif quantile is not None:
            halves = _tail_functions.of_quantile(on_host("quantile", quantile), low, high)
        (lower, lower_error), (upper, upper_error) = (
            _interpolation.fit(h, dtype, target) for h in halves
        )
    error += max(lower_error, upper_error)
    if tolerance is not None and error > target:
        raise ValueError(
            f"rounding to {dtype.name} leaves an error of {error:.1e}, above tolerance={target}; "
            "raise tolerance, or shift the law towards 0"
        )

    np.minimum(lower.end, -upper.end[-1], out=lower.end)  # the halves meet in order
    first = np.searchsorted(lower.knot, CELLS[:-1])
    guide = np.append(first, len(lower.knot) + np.searchsorted(upper.knot, CELLS))
    knots, scales, ends, coefficients = map(np.concatenate, zip(lower, upper, strict=True))
    leaves = (knots, scales, ends, tuple(coefficients.T), guide.astype(np.int32), dtype.type(error))
    with jax.ensure_compile_time_eval():
        arrays = jax.tree.map(jnp.asarray, leaves)
    return InverseTable(*arrays, int(np.diff(guide).max() - 1).bit_length())  # type: ignore[call-arg]


@compiled("shape", "dtype")
def _draw(state: State, table: InverseTable, shape: tuple[int, ...], dtype: np.dtype) -> Draws:
    state, bits = state.draw(shape)
    x = _evaluate(table, bits.folded(table.knots.dtype))
    return state, checks.mark(x.astype(dtype), state.valid)


def _open_uniform(bits: Bits, dtype: np.dtype) -> Array:
    return jnp.maximum(bits.uniform(dtype), 0.5 / bits.resolution)


def inverse(
    state: State,
    table: InverseTable | Function,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Q(u), from an `inverse_table` or from an elementwise quantile function.

    A function gets u in (0, 1) as a plain float, so in float32 its upper tail ends at 1 - 2**-24.
    A table of it keeps both tails.
    """
    if isinstance(table, InverseTable):
        check_state(state)
        dtype = checks.float_dtype(table.knots.dtype if dtype is None else dtype)
        return _draw(state, table, checks.shape(shape), dtype)
    if not callable(table):
        raise TypeError(f"table must come from inverse_table or be a function, got {table!r}")
    parameters = Parameters(checks.float_dtype(dtype))
    state, u = sample(state, _open_uniform, parameters, shape, parameters.dtype, bounded=True)
    checks.traceable("the quantile function", table, u)
    x = jnp.asarray(table(u))
    if x.shape[: u.ndim] != u.shape:
        raise ValueError(f"the quantile function must keep the shape {u.shape}, got {x.shape}")
    ok = checks.require(jnp.isfinite(x) | ~state.valid, "the quantile function gave {x}", x=x)
    return state, checks.mark(x, ok & state.valid)
