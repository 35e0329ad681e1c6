"""Any law on the real line, by inversion."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.guest import as_guest
from .._core.parameters import Parameters
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution.compiling import compiled
from .._special.elementary import polynomial
from .._special.rounding import narrow
from ..generators._bits import Bits
from ..generators._state import State, check_state
from ..laws._drawing import Draws, drawing
from ..laws._given_uniforms import fold
from . import _interpolation
from ._interpolation import CELL_BITS, CELLS, LEAST

Function = Callable[[Any], Any]


@pytree
class InverseTable:
    """What `inverse_table` returns. It is a pytree, and its other fields are internal.

    Attributes:
        error: The largest `abs(F(quantile(u)) - u)` that was measured, where F is the cdf.

    Examples:
        >>> import jaxsim as js
        >>> bool(js.inverse_table(pdf=lambda x: x**2, support=(0, 1)).error < 1e-6)
        True
    """

    # The pieces of the lower half, then those of the mirrored upper half.
    knots: Array
    scales: Array
    ends: Array
    coefficients: tuple[Array, ...]
    # The first piece in each cell; a cell is named by the leading bits of a float.
    guide: Array
    error: Array
    depth: int = static()
    # The lattice of each piece, if any has one.
    steps: Array | None = None
    # The draws' dtype, if it is narrower than the pieces'.
    narrowed: str | None = static(default=None)

    @as_guest
    def quantile(self, u: ArrayLike) -> Array:
        """The tabulated quantile function at the uniforms `u`. It never decreases."""
        parameters = Parameters(self.knots.dtype)
        fold(u, parameters)
        x = _evaluate(self, parameters.values["u"], _dtype_of(self))
        return checks.mark(x, parameters.ok)

    @as_guest
    def __repr__(self) -> str:
        error = "" if traced(self) or np.ndim(self.error) else f", error {float(self.error):.1e}"
        return f"<inverse table of {self.knots.shape[-1]} {self.knots.dtype} pieces{error}>"


def _dtype_of(table: InverseTable) -> np.dtype:
    return checks.float_dtype(table.narrowed or table.knots.dtype)


@compiled("dtype")
def _evaluate(table: InverseTable, folded: Array, dtype: np.dtype) -> Array:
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
    starts = table.coefficients[0]
    if table.steps is not None:
        x = _interpolation.snap(x, get(starts, piece), get(table.steps, piece), jnp)
    x = jnp.minimum(x, get(table.ends, piece))
    return narrow(jnp.where(upper, 0 - x, x), dtype, starts[0], -starts[table.guide[cells]])


@compiled("shape", "dtype", draws=True)
def _draw(state: State, table: InverseTable, shape: tuple[int, ...], dtype: np.dtype) -> Draws:
    state, bits = state.draw(shape)
    return state, checks.mark(_evaluate(table, bits.folded(table.knots.dtype), dtype), state.valid)


def _open_uniform(bits: Bits, dtype: np.dtype) -> Array:
    return jnp.maximum(bits.uniform(dtype), 0.5 / bits.resolution)


def inverse(
    state: State,
    table: InverseTable | Function,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw by applying a quantile function, or a table of one, to uniforms.

    Args:
        state: The generator's state.
        table: What `inverse_table` returned, or an elementwise quantile function in JAX. A function
            gets u in (0, 1) as a plain float, so in float32 its upper tail ends at `1 - 2**-24`. A
            table keeps both tails.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws.

    Returns:
        The next state and the draws.

    Raises:
        TypeError: If `table` is neither a table nor a function that JAX can trace.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.inverse(js.seed(0), lambda u: u**0.25, shape=10_000)
        >>> round(float(x.mean()), 1)
        0.8
    """
    check_state(state)
    if isinstance(table, InverseTable):
        dtype = _dtype_of(table) if dtype is None else checks.float_dtype(dtype)
        return _draw(state, table, checks.shape(shape), dtype)
    if not callable(table):
        raise TypeError(f"table must come from inverse_table or be a function, got {table!r}")
    dtype = checks.float_dtype(dtype)
    parameters = Parameters(checks.working_dtype(dtype))
    state, u = drawing(_open_uniform, parameters, shape, parameters.dtype, bounded=True)(state)
    checks.traceable("the quantile function", table, u)
    x = jnp.asarray(table(u))
    if x.shape[: u.ndim] != u.shape:
        raise ValueError(f"the quantile function must keep the shape {u.shape}, got {x.shape}")
    if dtype != u.dtype and checks.is_float(x.dtype):
        ends = table(jnp.array([2.0**-65, 1 - 2.0**-24], u.dtype).reshape(2, *[1] * u.ndim))
        x = narrow(x, dtype, jnp.min(ends, 0), jnp.max(ends, 0))
    ok = checks.require(jnp.isfinite(x) | ~state.valid, "the quantile function gave {x}", x=x)
    return state, checks.mark(x, ok & state.valid)
