"""The beta and Dirichlet laws: independent gammas as shares of their sum."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE, Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law, above_zero, between_zero_and_one
from ._drawing import Draws
from ._gamma import gamma_parts


def _inside(share: Array) -> Array:
    info = np.finfo(share.dtype)
    return jnp.clip(share, info.tiny, 1 - info.epsneg)


def _beta(bits: Bits, dtype: np.dtype, a: Array, b: Array) -> Array:
    (x, x_decay), (y, y_decay) = map(gamma_parts, bits.pair(), (a, b))
    least = jnp.minimum(x_decay, y_decay)
    x, y = x * jnp.exp(least - x_decay) / 2, y * jnp.exp(least - y_decay) / 2
    share = _inside(jnp.where(x < y, x / (x + y), 1 - y / (x + y)))
    return jnp.where(a == 0, 0, jnp.where(b == 0, 1, share))


def _prepare_beta(parameters: Parameters, dtype: np.dtype) -> None:
    parameters.require(lambda a, b: (a > 0) | (b > 0), "a and b must not both be 0", a=1.0, b=1.0)


def _dirichlet(bits: Bits, dtype: np.dtype, concentration: Array) -> Array:
    factor, decay = gamma_parts(bits, concentration)
    weights = factor * jnp.exp(decay.min(-1, keepdims=True) - decay) / bits.shape[-1]
    shares = jnp.maximum(weights / weights.sum(-1, keepdims=True), np.finfo(dtype).tiny)
    return jnp.where(concentration == 0, 0, shares)


def _prepare_dirichlet(parameters: Parameters, dtype: np.dtype) -> None:
    some = parameters.values["concentration"].max(-1) > 0
    parameters.insist(checks.require(some, "concentration must not be all 0"))


BETA = Law(
    from_bits=_beta,
    rules={"a": NON_NEGATIVE, "b": NON_NEGATIVE},
    prepare=_prepare_beta,
    support=between_zero_and_one,
    reference=lambda stats, a, b: stats.beta(a, b),
)
DIRICHLET = Law(
    from_bits=_dirichlet,
    rules={"concentration": NON_NEGATIVE},
    prepare=_prepare_dirichlet,
    support=above_zero,
    axes={"concentration": 1},
    reference=lambda stats, concentration: [
        stats.beta(a, sum(concentration) - a) for a in concentration
    ],
)


def beta(
    state: State,
    a: ArrayLike,
    b: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the beta distribution.

    The density is proportional to `x**(a - 1) * (1 - x)**(b - 1)`. With positive parameters the
    draws lie strictly between 0 and 1.

    This is NumPy's `beta(a, b)` and SciPy's `beta(a, b)`. A draw is one gamma's share of the sum of
    two.

    Args:
        state: The generator's state.
        a: The first shape parameter. With 0 the draw is 0.
        b: The second shape parameter. With 0 the draw is 1.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.beta(js.seed(0), 2.0, 3.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        0.4
    """
    return BETA.sample(state, shape, dtype, a=a, b=b)


def dirichlet(
    state: State,
    concentration: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw shares that sum to 1 from the Dirichlet distribution.

    The density is proportional to `prod(x**(concentration - 1))`.

    This is NumPy's `dirichlet(concentration)` and SciPy's `dirichlet(concentration)`. A draw is
    independent gammas over their sum.

    Args:
        state: The generator's state.
        concentration: A parameter for each share, on the last axis. A 0 gives a share of 0.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws, which have the components on a last axis after `shape`.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.dirichlet(js.seed(0), [1.0, 4.0], shape=10_000)
        >>> round(float(x[:, 0].mean()), 1)
        0.2
    """
    return DIRICHLET.sample(state, shape, dtype, concentration=concentration)
