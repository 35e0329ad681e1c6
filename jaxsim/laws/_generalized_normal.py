"""The generalised normal law: a uniform on (-1, 1) times a gamma to the power 1 / concentration."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import Parameters, Rule
from .._special.elementary import capped_exp, log
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import LOCATION_SCALE, Law
from ._drawing import Draws, positive, saturate
from ._gamma import gamma_parts


def uniform_and_gamma(bits: Bits, concentration: Array) -> tuple[Array, Array]:
    """The two factors. This gamma's shape is 1 + 1 / concentration, so it never underflows."""
    bits, other = bits.pair()
    factor, _ = gamma_parts(other, 1 + 1 / concentration)
    return -2 * positive(bits, factor.dtype), factor


def _from_bits(
    bits: Bits, dtype: np.dtype, concentration: Array, loc: Array, scale: Array
) -> Array:
    v, gamma = uniform_and_gamma(bits, concentration)
    half = capped_exp(log(gamma) / concentration / 2)
    return loc + scale * saturate(v * half * half)


def _prepare(parameters: Parameters, dtype: np.dtype, concentration: Any) -> None:
    least = 0.04 if parameters.dtype == np.float32 else 0.007
    rule = Rule(f"at least {least}, or the median overflows", lambda x: x >= least)
    parameters.real("concentration", concentration, rule)


GENERALIZED_NORMAL = Law(
    from_bits=_from_bits,
    rules=LOCATION_SCALE,
    prepare=_prepare,
    reference=lambda stats, concentration, loc, scale: stats.gennorm(concentration, loc, scale),
)


def generalized_normal(
    state: State,
    concentration: ArrayLike,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the generalised normal distribution.

    The density is proportional to `exp(-abs(z)**concentration)`, where `z = (x - loc) / scale`.

    This is SciPy's `gennorm(concentration, loc, scale)`. A draw is a uniform times a power of a
    gamma.

    Args:
        state: The generator's state.
        concentration: The exponent. With 1 it is the Laplace distribution.
        loc: The mean.
        scale: The scale, which is not negative.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.generalized_normal(js.seed(0), 2.0, shape=10_000)
        >>> round(float(x.var()), 1)
        0.5
    """
    return GENERALIZED_NORMAL.sample(
        state, shape, dtype, concentration=concentration, loc=loc, scale=scale
    )
