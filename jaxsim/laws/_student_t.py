"""Student's t law: a normal over the root of an independent chi-square per degree of freedom."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import POSITIVE_OR_INFINITE
from .._special import normal
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import LOCATION_SCALE, Law
from ._drawing import Draws, positive
from ._gamma import gamma_parts


def _from_bits(bits: Bits, dtype: np.dtype, df: Array, loc: Array, scale: Array) -> Array:
    bits, other = bits.pair()
    half = jnp.where(df < np.inf, df / 2, 1)
    factor, decay = gamma_parts(other, half)
    z = normal.quantile(positive(bits, dtype))
    limit = np.finfo(dtype).max
    t = z * jnp.sqrt(half / factor) * jnp.minimum(jnp.exp(decay / 2), limit)
    return loc + scale * jnp.where(df < np.inf, jnp.clip(t, -limit, limit), z)


STUDENT_T = Law(
    from_bits=_from_bits,
    rules={"df": POSITIVE_OR_INFINITE, **LOCATION_SCALE},
    reference=lambda stats, df, loc, scale: stats.t(df, loc, scale),
)


def student_t(
    state: State,
    df: ArrayLike,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from Student's t distribution.

    A draw is `loc + scale * z / sqrt(c / df)`, where z is standard normal and c is chi-square.

    This is NumPy's `loc + scale * standard_t(df)` and SciPy's `t(df, loc, scale)`. Gamma draws are
    by the rejection method of Marsaglia and Tsang (2000).

    Args:
        state: The generator's state.
        df: The degrees of freedom. Infinity gives the normal distribution.
        loc: The median.
        scale: The scale, which is not negative.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.student_t(js.seed(0), 5.0, 2.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        2.0
    """
    return STUDENT_T.sample(state, shape, dtype, df=df, loc=loc, scale=scale)
