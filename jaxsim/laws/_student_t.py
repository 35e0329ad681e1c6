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
    """loc + scale Z / sqrt(chi_square(df) / df). An infinite `df` gives the normal law."""
    return STUDENT_T.sample(state, shape, dtype, df=df, loc=loc, scale=scale)
