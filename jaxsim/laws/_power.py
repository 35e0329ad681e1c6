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
    """F(x) = x**concentration, strictly between 0 and 1."""
    return POWER.sample(state, shape, dtype, concentration=concentration)


def transform(
    u: ArrayLike, exponent: ArrayLike | None = None, *, concentration: ArrayLike | None = None
) -> Array:
    """u**(1 / exponent). `concentration` is the sampler's name for the same parameter."""
    name = checks.one_of(exponent=exponent, concentration=concentration)
    parameters = Parameters(uniform_dtype(u))
    parameters.real(name, concentration if exponent is None else exponent, POSITIVE)
    values, ok = with_complements(u, parameters)
    u, v, root = values["u"], values["v"], 1 / values[name]
    near_one = v < 1 / 16
    return checks.mark(
        jnp.where(near_one, jnp.exp(log1p(-jnp.where(near_one, v, 0)) * root), u**root), ok
    )
