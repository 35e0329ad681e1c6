"""The Wald or inverse Gaussian law, by the two roots of Michael, Schucany and Haas (1976)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import POSITIVE, POSITIVE_OR_INFINITE, Parameters
from .._special import normal
from .._special.elementary import log
from .._special.implicit import moving
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law, above_zero
from ._drawing import Draws, positive


def _slope(t: Array, log_shape: Array) -> Array:
    """dt / d log(concentration / mean) for t = x / mean, from the cdf's two normal terms."""
    b = jnp.exp(log_shape / 2) * (jnp.sqrt(t) + lax.rsqrt(t))
    return t * ((1 - t) / (1 + t) + 2 * (t / (1 + t)) * (1 - b * normal.mills(b)))


def _from_bits(bits: Bits, dtype: np.dtype, mean: Array, concentration: Array) -> Array:
    bits, other = bits.pair()
    spread = lax.stop_gradient(jnp.sqrt(mean) / jnp.sqrt(concentration) / 2)
    s = spread * abs(normal.quantile(positive(bits, dtype)))
    # The roots are mean / r and mean r. In this form nothing cancels.
    r = jnp.minimum((s + jnp.sqrt(1 + s * s)) ** 2, 1 / np.finfo(dtype).tiny)
    t = jnp.where(other.uniform(dtype) * (1 + r) < 1, r, 1 / r)
    t = moving(_slope, t, log(concentration) - log(mean))
    return jnp.maximum(mean * t, np.finfo(dtype).tiny)


def _prepare(parameters: Parameters, dtype: np.dtype) -> None:
    limit = float(np.finfo(parameters.dtype).max) / 1e3
    message = f"mean / concentration must be below {limit:.2g}, got {{mean}} and {{concentration}}"
    parameters.require(lambda a, b: a / limit < b, message, mean=1.0, concentration=1.0)


WALD = Law(
    from_bits=_from_bits,
    rules={"mean": POSITIVE, "concentration": POSITIVE_OR_INFINITE},
    prepare=_prepare,
    support=above_zero,
    reference=lambda stats, mean, concentration: stats.invgauss(
        mean / concentration, 0, concentration
    ),
)


def wald(
    state: State,
    mean: ArrayLike,
    concentration: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the Wald, or inverse Gaussian, distribution.

    The density is proportional to `x**-1.5 * exp(-concentration * (x / mean - 1)**2 / (2 * x))`.

    This is NumPy's `wald(mean, concentration)` and SciPy's `invgauss(mean / concentration, 0,
    concentration)`. The method is that of Michael, Schucany and Haas (1976).

    Args:
        state: The generator's state.
        mean: The mean.
        concentration: The shape parameter. The variance is `mean**3 / concentration`.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.wald(js.seed(0), 2.0, 8.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        2.0
    """
    return WALD.sample(state, shape, dtype, mean=mean, concentration=concentration)
