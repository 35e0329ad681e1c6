"""The triangular law, by inversion: F is a parabola on each side of the mode."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import FINITE, Parameters
from .._special.elementary import unfold
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws


def quantile(folded: Array, low: Array, mode: Array, high: Array) -> Array:
    u, v = unfold(folded)
    width = high - low
    unit = jnp.where(width > 0, width, 1)
    before, after = (mode - low) / unit, (high - mode) / unit
    rising = jnp.where(folded < 0, v > after, u < before)
    # Measured from the nearer end, so that a mode at that end causes no cancellation.
    area = jnp.where(rising, u * before, v * after)
    root = jnp.sqrt(jnp.maximum(area, np.finfo(u.dtype).tiny))
    rest = jnp.where(rising, v + u * after, u + v * before) / (1 + root)
    from_low, from_high = jnp.where(rising, root, rest), jnp.where(rising, rest, root)
    return jnp.where(from_low < 0.5, low + width * from_low, high - width * from_high)


def _prepare(parameters: Parameters, dtype: np.dtype) -> None:
    message = "need low <= mode <= high with a finite width, got {low}, {mode}, {high}"
    safe = {"low": 0.0, "mode": 0.5, "high": 1.0}
    parameters.ordered(message, **safe)
    parameters.require(lambda low, _, high: high - low < np.inf, message, **safe)


def _reference(stats: Any, low: float, mode: float, high: float) -> Any:
    return stats.triang((mode - low) / (high - low), low, high - low)


TRIANGULAR = Law(
    quantile=quantile,
    rules={"low": FINITE, "mode": FINITE, "high": FINITE},
    prepare=_prepare,
    support=lambda low, mode, high: (low, high),
    reference=_reference,
)


def triangular(
    state: State,
    low: ArrayLike,
    mode: ArrayLike,
    high: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the triangular distribution.

    The density rises in a straight line from `low` to `mode`, and falls to `high`.

    This is NumPy's `triangular(low, mode, high)` and SciPy's `triang(c, low, high - low)`, where `c
    = (mode - low) / (high - low)`. The method is inversion.

    Args:
        state: The generator's state.
        low: The lower end.
        mode: The peak, from `low` to `high`.
        high: The upper end.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.triangular(js.seed(0), 0.0, 1.0, 5.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        2.0
    """
    return TRIANGULAR.sample(state, shape, dtype, low=low, mode=mode, high=high)


def transform(u: ArrayLike, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> Array:
    """Apply the quantile function of the triangular distribution.

    The cdf is a parabola on each side of the mode. `jaxsim.triangular` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        low: The lower end.
        mode: The peak, from `low` to `high`.
        high: The upper end.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.triangular(0.125, 0.0, 1.0, 2.0)), 4)
        0.5
    """
    return TRIANGULAR.transform(u, low=low, mode=mode, high=high)
