"""The power law on (0, 1), by inversion: F(x) = x**concentration."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import POSITIVE, Parameters
from .._special.elementary import capped_exp, hazard, log1p
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law, between_zero_and_one
from ._drawing import Draws, positive
from ._given_uniforms import uniform_dtype, with_complements


def _from_bits(bits: Bits, dtype: np.dtype, concentration: Array) -> Array:
    exponential = bits.apply(lambda bits: hazard(-positive(bits, dtype)))
    x = capped_exp(-exponential / concentration)
    return jnp.minimum(x, 1 - np.finfo(dtype).epsneg)


POWER = Law(
    from_bits=_from_bits,
    rules={"concentration": POSITIVE},
    support=between_zero_and_one,
    reference=lambda stats, concentration: stats.powerlaw(concentration),
)


def power(
    state: State,
    concentration: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the power distribution on (0, 1).

    The cdf is `x**concentration`. The draws lie strictly between 0 and 1.

    This is NumPy's `power(concentration)` and SciPy's `powerlaw(concentration)`. The method is
    inversion.

    Args:
        state: The generator's state.
        concentration: The exponent of the cdf.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.power(js.seed(0), 4.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        0.8
    """
    return POWER.sample(state, shape, dtype, concentration=concentration)


def transform(
    u: ArrayLike, exponent: ArrayLike | None = None, *, concentration: ArrayLike | None = None
) -> Array:
    """Apply the quantile function of the power distribution.

    It is `u**(1 / exponent)`. `jaxsim.power` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        exponent: The exponent of the cdf.
        concentration: The sampler's name for `exponent`, which may be given in its place.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.power(0.25, 2.0)), 4)
        0.5
    """
    name = checks.one_of(exponent=exponent, concentration=concentration)
    parameters = Parameters(uniform_dtype(u))
    parameters.real(name, concentration if exponent is None else exponent, POSITIVE)
    values, ok = with_complements(u, parameters)
    u, v, root = values["u"], values["v"], 1 / values[name]
    near_one = v < 1 / 16
    return checks.mark(
        jnp.where(near_one, jnp.exp(log1p(-jnp.where(near_one, v, 0)) * root), u**root), ok
    )
