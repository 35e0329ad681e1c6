"""The normal law kept to an interval, by inversion, however far out the interval lies."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import (
    FINITE,
    NOT_NAN,
    POSITIVE,
    Parameters,
)
from .._special import normal
from .._special.elementary import (
    log,
    log_pair,
    unfold,
)
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws

# Standard deviations past which the normal's mass is 0 in every float format.
_FAR = 40.0


def _across_the_mode(u: Array, v: Array, below: Array, above: Array) -> Array:
    """The quantile on [-below, above]. Each tail is a sum of positive terms."""
    left, right = normal.upper_tail(below), normal.upper_tail(above)
    centred = u * lax.erf(above * math.sqrt(0.5)) - v * lax.erf(below * math.sqrt(0.5))
    tail = jnp.where(centred < 0, v * left + u * (1 - right), u * right + v * (1 - left))
    return normal.from_tail(centred, jnp.maximum(tail, np.finfo(u.dtype).tiny))


def _beyond(u: Array, v: Array, start: Array, width: Array) -> Array:
    """The quantile on [start, start + width] less `start`, for start >= 0.

    Newton's method on the cumulative hazard, which neither underflows nor cancels.
    """
    single = u.dtype == np.float32
    mills = normal.mills(start)

    def cumulative(t: Array) -> tuple[Array, Array]:
        end = normal.mills(start + t)
        simpson = (t / mills + 4 * t / normal.mills(start + t / 2) + t / end) / 6
        direct = t * (start + t / 2) + log(mills / end)
        return jnp.where(t < (0.25 if single else 2e-3), simpson, direct), end

    total, _ = cumulative(jnp.minimum(width, 800 * mills))
    target = -log_pair(v + u * jnp.exp(-total), u * jnp.expm1(-total))
    # The hazard's slope lies between 0.64 and 1, so a parabola starts within 12%.
    t = 2 * target * mills / (1 + jnp.sqrt(1 + 1.6 * target * mills * mills))
    for _ in range(3 if single else 5):
        t = lax.stop_gradient(t)  # the last step alone gives the implicit derivative
        reached, step = cumulative(t)
        t -= (reached - target) * lax.stop_gradient(step)
    return t


def _in_units(length: Array, scale: Array, limit: float) -> Array:
    """length / scale within [0, limit], with a finite derivative even if length is infinite."""
    inside = (length >= 0) & (length / limit < scale)
    return jnp.where(inside, jnp.where(inside, length, 0) / scale, jnp.where(length < 0, 0, limit))


def quantile(folded: Array, lower: Array, upper: Array, loc: Array, scale: Array) -> Array:
    u, v = unfold(folded)
    below, above = _in_units(loc - lower, scale, _FAR), _in_units(upper - loc, scale, _FAR)
    central = loc + scale * _across_the_mode(u, v, below, above)

    right, left = lower >= loc, upper <= loc
    edge = jnp.where(right, lower, jnp.where(left, upper, loc))
    farthest = float(np.finfo(u.dtype).max) / 16
    start = _in_units(jnp.where(left, loc - edge, edge - loc), scale, farthest)
    width = _in_units(upper - lower, scale, _FAR)
    offset = scale * _beyond(jnp.where(left, v, u), jnp.where(left, u, v), start, width)

    x = jnp.where(right | left, edge + jnp.where(left, -offset, offset), central)
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def _prepare(parameters: Parameters, dtype: np.dtype) -> None:
    message = "lower must be below upper, got lower={lower} and upper={upper}"
    parameters.require(lambda a, b: a < b, message, lower=0.0, upper=1.0)


def _twin(stats: Any, lower: float, upper: float, loc: float, scale: float) -> Any:
    return stats.truncnorm((lower - loc) / scale, (upper - loc) / scale, loc, scale)


TRUNCATED_NORMAL = Law(
    quantile=quantile,
    rules={"lower": NOT_NAN, "upper": NOT_NAN, "loc": FINITE, "scale": POSITIVE},
    prepare=_prepare,
    twin=_twin,
)


def truncated_normal(
    state: State,
    lower: ArrayLike,
    upper: ArrayLike,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """A normal kept to [lower, upper], which are in the units of the draws and may be infinite."""
    return TRUNCATED_NORMAL.sample(
        state, shape, dtype, lower=lower, upper=upper, loc=loc, scale=scale
    )


def transform(
    u: ArrayLike, lower: ArrayLike, upper: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
) -> Array:
    """The quantile of a normal kept to [lower, upper], which are in the units of the result."""
    return TRUNCATED_NORMAL.transform(u, lower=lower, upper=upper, loc=loc, scale=scale)
