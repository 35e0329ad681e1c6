"""The normal quantile, whole and truncated."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _tables
from ._elementary import log, log_pair, rational, unfold

# Standard deviations past which the normal's mass is 0 in every float format.
_FAR = 40.0


def _from_tail(centred: Array, tail: Array) -> Array:
    """The quantile, given both 2u - 1 and the lesser of u and 1 - u."""
    r = jnp.sqrt(4 - log_pair(4 * tail * (1 - tail), -centred * centred)) - 2
    return centred * rational(_tables.NORMAL, r)


def standard(folded: Array) -> Array:
    return _from_tail(2 * folded + jnp.where(folded < 0, 1, -1).astype(folded.dtype), abs(folded))


def _mills(x: Array) -> Array:
    """The upper tail over the density, for x >= 0."""
    t = 1 / (1 + x)
    return t * rational(_tables.MILLS, t)


def _tail(x: Array) -> Array:
    return _mills(x) * jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _across_the_mode(u: Array, v: Array, below: Array, above: Array) -> Array:
    """The quantile on [-below, above]. Each tail is a sum of positive terms."""
    left, right = _tail(below), _tail(above)
    centred = u * lax.erf(above * math.sqrt(0.5)) - v * lax.erf(below * math.sqrt(0.5))
    tail = jnp.where(centred < 0, v * left + u * (1 - right), u * right + v * (1 - left))
    return _from_tail(centred, jnp.maximum(tail, np.finfo(u.dtype).tiny))


def _beyond(u: Array, v: Array, start: Array, width: Array) -> Array:
    """The quantile on [start, start + width] less `start`, for start >= 0.

    Newton's method on the cumulative hazard, which neither underflows nor cancels.
    """
    single = u.dtype == np.float32
    mills = _mills(start)

    def cumulative(t: Array) -> tuple[Array, Array]:
        end = _mills(start + t)
        simpson = (t / mills + 4 * t / _mills(start + t / 2) + t / end) / 6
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


def truncated(folded: Array, lower: Array, upper: Array, loc: Array, scale: Array) -> Array:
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
