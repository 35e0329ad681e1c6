"""The F law and the noncentral F and chi-square laws, as sums and ratios of gammas."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE, POSITIVE_OR_INFINITE
from .._execution import control
from .._special import normal
from .._special.elementary import capped_exp, hazard
from .._special.implicit import moving
from ..generators import _rehash
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law, above_zero
from ._drawing import Draws, positive
from ._gamma import gamma_parts
from ._reference import ReferenceLaw


def _slope(factor: Array, noncentrality: Array, df: Array, decay: Array) -> Array:
    """d factor / d noncentrality. It is factor I(df/2, z) / (z I(df/2 - 1, z)).

    Here z**2 is the noncentrality times the draw.
    The ratio of Bessel functions is by Perron's continued fraction.
    """
    squared = noncentrality * (2 * factor * jnp.exp(-decay))
    z = jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)

    def deeper(rest: Array, k: Array) -> tuple[Array, None]:
        return (df + 2 * k - 1) * (z / (df + k + 2 * z - rest)), None

    terms = np.arange(30 if z.dtype == np.float32 else 60, 0, -1).astype(z.dtype)
    rest, _ = control.scan(deeper, jnp.zeros_like(z), terms)
    # For small z the fraction cancels, and the series does not.
    series = df + squared / (df + 2 + squared / (df + 4 + squared / (df + 6)))
    divisor = jnp.where(z < 0.05, series, df + z - rest)
    return factor / jnp.where(divisor > 0, divisor, np.inf)  # it is 0 at the atom that df = 0 has


def _noncentral_parts(bits: Bits, df: Array, noncentrality: Array) -> tuple[Array, Array]:
    """Half of a noncentral chi-square, as `gamma_parts` gives a gamma.

    From df = 2 on, it is one squared normal with a mean and a central rest. Below that, the law
    adds 2 to df for each Poisson arrival before the time noncentrality / 2. Given the first
    arrival, the others make such a normal, so no count is needed.
    """
    bits, second = bits.pair()
    few = df < 2
    wait = control.shortcut(
        few,
        lambda: jnp.where(few, hazard(positive(second.rehash(_rehash.PARTNER), df.dtype)), 0),
        lambda: jnp.zeros(bits.shape, df.dtype),
    )
    left = lax.stop_gradient(noncentrality) - 2 * wait
    arrived, z = left >= 0, normal.quantile(positive(second, df.dtype))
    factor, decay = gamma_parts(bits, jnp.where(arrived, jnp.where(few, df + 1, df - 1), df) / 2)
    mean = jnp.sqrt(jnp.maximum(left, 0))
    square = jnp.where(mean > 20, left + z * (2 * mean + z), (z + mean) ** 2)
    both = factor * jnp.exp(-decay) + square / 2
    factor, decay = jnp.where(arrived, both, factor), jnp.where(arrived, 0, decay)
    return moving(_slope, factor, noncentrality, df, decay), decay


def _per_degree(parts: tuple[Array, Array], df: Array) -> tuple[Array, Array]:
    """A chi-square over its df, which is 1 if df is infinite."""
    finite = df < np.inf
    return jnp.where(finite, parts[0] / (_finite(df) / 2), 1), jnp.where(finite, parts[1], 0)


def _finite(df: Array) -> Array:
    return jnp.where(df < np.inf, df, 2)


def _ratio(above: tuple[Array, Array], df1: Array, bits: Bits, df2: Array) -> Array:
    x, x_decay = _per_degree(above, df1)
    y, y_decay = _per_degree(gamma_parts(bits, _finite(df2) / 2), df2)
    half = capped_exp((y_decay - x_decay) / 2)
    return jnp.maximum(x / y * half * half, np.finfo(x.dtype).tiny)


def _f(bits: Bits, dtype: np.dtype, df1: Array, df2: Array) -> Array:
    bits, other = bits.pair()
    return _ratio(gamma_parts(bits, _finite(df1) / 2), df1, other, df2)


def _noncentral_f(
    bits: Bits, dtype: np.dtype, df1: Array, df2: Array, noncentrality: Array
) -> Array:
    bits, other = bits.pair()
    return _ratio(_noncentral_parts(other, _finite(df1), noncentrality), df1, bits, df2)


def _noncentral_chi_square(bits: Bits, dtype: np.dtype, df: Array, noncentrality: Array) -> Array:
    factor, decay = _noncentral_parts(bits, df, noncentrality)
    x = jnp.maximum(2 * factor * jnp.exp(-decay), np.finfo(dtype).tiny)
    # Only a draw whose Poisson count is 0 has a decay.
    return jnp.where((df == 0) & (decay > 0), 0, x)


def _noncentral_reference(stats: Any, df: float, noncentrality: float) -> Any:
    if df:
        return stats.ncx2(df, noncentrality)
    # SciPy refuses df = 0. Two more degrees of freedom lower the cdf by twice their density.
    law = stats.ncx2(2, noncentrality)
    return ReferenceLaw(
        lambda x: law.cdf(x) + 2 * law.pdf(np.maximum(x, 1e-300)),
        0.0,
        float(law.isf(1e-15)),
        noncentrality,
        4 * noncentrality,
    )


_DEGREES = {"df1": POSITIVE_OR_INFINITE, "df2": POSITIVE_OR_INFINITE}
F = Law(
    from_bits=_f,
    rules=_DEGREES,
    support=above_zero,
    reference=lambda stats, df1, df2: stats.f(df1, df2),
)
NONCENTRAL_CHI_SQUARE = Law(
    from_bits=_noncentral_chi_square,
    rules={"df": NON_NEGATIVE, "noncentrality": NON_NEGATIVE},
    support=above_zero,
    reference=_noncentral_reference,
)
NONCENTRAL_F = Law(
    from_bits=_noncentral_f,
    rules={**_DEGREES, "noncentrality": NON_NEGATIVE},
    support=above_zero,
    reference=lambda stats, df1, df2, noncentrality: stats.ncf(df1, df2, noncentrality),
)


def f(
    state: State,
    df1: ArrayLike,
    df2: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the F distribution.

    A draw is `(a / df1) / (b / df2)`, where a and b are independent chi-squares.

    This is NumPy's `f(df1, df2)` and SciPy's `f(df1, df2)`. Gamma draws are by the rejection method
    of Marsaglia and Tsang (2000).

    Args:
        state: The generator's state.
        df1: The degrees of freedom of the numerator.
        df2: The degrees of freedom of the denominator.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.f(js.seed(0), 20.0, 12.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        1.2
    """
    return F.sample(state, shape, dtype, df1=df1, df2=df2)


def noncentral_chi_square(
    state: State,
    df: ArrayLike,
    noncentrality: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the noncentral chi-square distribution.

    For a whole `df`, it is the sum of that many squared normals of variance 1.

    This is NumPy's `noncentral_chisquare(df, noncentrality)` and SciPy's `ncx2(df, noncentrality)`.
    A draw is built from a gamma and a normal.

    Args:
        state: The generator's state.
        df: The degrees of freedom. With 0, a draw is 0 with the probability `exp(-noncentrality /
            2)`.
        noncentrality: The sum of the squared means of the normals.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.noncentral_chi_square(js.seed(0), 3.0, 2.0, shape=10_000)
        >>> round(float(x.mean()))
        5
    """
    return NONCENTRAL_CHI_SQUARE.sample(state, shape, dtype, df=df, noncentrality=noncentrality)


def noncentral_f(
    state: State,
    df1: ArrayLike,
    df2: ArrayLike,
    noncentrality: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the noncentral F distribution.

    A draw is `(a / df1) / (b / df2)`, where a is a noncentral chi-square and b is a central one.

    This is NumPy's `noncentral_f(df1, df2, noncentrality)` and SciPy's `ncf(df1, df2,
    noncentrality)`. Gamma draws are by the rejection method of Marsaglia and Tsang (2000).

    Args:
        state: The generator's state.
        df1: The degrees of freedom of the numerator.
        df2: The degrees of freedom of the denominator.
        noncentrality: That of the numerator.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.noncentral_f(js.seed(0), 20.0, 12.0, 5.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        1.5
    """
    return NONCENTRAL_F.sample(state, shape, dtype, df1=df1, df2=df2, noncentrality=noncentrality)
