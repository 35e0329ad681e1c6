"""The uniform law on [low, high)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import FINITE, Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._given_uniforms import uniform_dtype, with_uniforms


def _prepare(parameters: Parameters, dtype: np.dtype) -> None:
    message = "low must not be above high, got low={low} and high={high}"
    parameters.ordered(message, low=0.0, high=1.0)


def _last(low: Array, high: Array) -> Array:
    """The last float below `high`, unless the interval is a point."""
    low, high = lax.stop_gradient((low, high))
    below = jnp.minimum(jnp.nextafter(high, -np.inf), high - np.finfo(high.dtype).tiny)
    return jnp.maximum(below, low)


def stretch(u: Array, low: Array, high: Array) -> Array:
    """low + (high - low) u, kept below `high` when it rounds up to it."""
    # Work at half size where the width itself would overflow.
    size = jnp.where(high / 2 - low / 2 > np.finfo(u.dtype).max / 4, 2, 1).astype(u.dtype)
    x = (low / size + (high / size - low / size) * u) * size
    top = _last(low, high)
    return jnp.where(x > top, top + (high - lax.stop_gradient(high)), x)


def _from_bits(bits: Bits, dtype: np.dtype, low: Array, high: Array) -> Array:
    # The values are negated and negated back. LLVM would otherwise see that the in-place pass
    # leaves most of them unchanged, and use masked stores, which are slow.
    return stretch(-bits.apply(lambda bits: -bits.uniform(dtype)), low, high)


UNIFORM = Law(
    from_bits=_from_bits,
    rules={"low": FINITE, "high": FINITE},
    prepare=_prepare,
    bounded=True,
    support=lambda low, high: (low, _last(low, high)),
    reference=lambda stats, low, high: stats.uniform(low, high - low),
)


def uniform(
    state: State,
    low: ArrayLike = 0.0,
    high: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the uniform distribution on [low, high).

    A draw is `low + (high - low) * u`, where u is uniform on [0, 1). It stays below `high` even
    where that sum rounds up. Ends that are equal in the dtype give `low`.

    This is NumPy's `uniform(low, high)` and SciPy's `uniform(low, high - low)`.

    Args:
        state: The generator's state.
        low: The lower end.
        high: The upper end, which is not below `low`.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.uniform(js.seed(0), 2.0, 4.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        3.0
    """
    return UNIFORM.sample(state, shape, dtype, low=low, high=high)


def transform(u: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the uniform distribution.

    It is `low + (high - low) * u`, kept below `high`. `jaxsim.uniform` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        low: The lower end.
        high: The upper end, which is not below `low`.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.uniform(0.25, 2.0, 4.0)), 4)
        2.5
    """
    values, ok = with_uniforms(u, UNIFORM.parameters(uniform_dtype(u), low=low, high=high))
    return checks.mark(stretch(**values), ok)
