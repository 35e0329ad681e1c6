"""The normal law kept to an interval, by inversion, however far out the interval lies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import FINITE, NON_NEGATIVE, NOT_NAN, Parameters
from .._execution import control
from .._special import normal
from .._special.elementary import log, log_pair, unfold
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


def _cumulative_hazard(t: Array, start: Array) -> Array:
    """The hazard's integral from `start` to start + t. Unlike the tail, it never underflows."""
    mills, end = normal.mills(start), normal.mills(start + t)
    simpson = (t / mills + 4 * t / normal.mills(start + t / 2) + t / end) / 6
    direct = t * (start + t / 2) + log(mills / end)
    return jnp.where(t < (0.25 if t.dtype == np.float32 else 2e-3), simpson, direct)


@jax.custom_jvp
def _reach(hazard: Array, start: Array) -> Array:
    """How far past `start` the cumulative hazard reaches this value, by Newton's method."""
    mills = normal.mills(start)
    # The hazard's slope lies between 0.64 and 1, so a parabola starts within 12%.
    t = 2 * hazard * mills / (1 + jnp.sqrt(1 + 1.6 * hazard * mills * mills))

    def improve(t: Array, _: Array) -> tuple[Array, None]:
        return t - (_cumulative_hazard(t, start) - hazard) * normal.mills(start + t), None

    return control.short_scan(improve, t, np.zeros(3 if t.dtype == np.float32 else 5, bool))[0]


@_reach.defjvp
def _reach_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The implicit derivative, in terms that can be differentiated again."""
    t, start = _reach(*primals), primals[1]
    _, moved = jax.jvp(lambda start: _cumulative_hazard(t, start), (start,), tangents[1:])
    return t, (tangents[0] - moved) * normal.mills(start + t)


def _beyond(u: Array, v: Array, start: Array, width: Array) -> Array:
    """The quantile on [start, start + width] less `start`, for start >= 0."""
    total = _cumulative_hazard(jnp.minimum(width, 800 * normal.mills(start)), start)
    return _reach(-log_pair(v + u * jnp.exp(-total), u * jnp.expm1(-total)), start)


def _in_units(length: Array, scale: Array, limit: float) -> Array:
    """length / scale within [0, limit], with a finite derivative even if length is infinite."""
    inside = (length >= 0) & (length / limit < scale)
    return jnp.where(inside, jnp.where(inside, length, 0) / scale, jnp.where(length < 0, 0, limit))


def quantile(folded: Array, lower: Array, upper: Array, loc: Array, scale: Array) -> Array:
    u, v = unfold(folded)
    point, scale = scale == 0, jnp.where(scale == 0, 1, scale)
    below, above = _in_units(loc - lower, scale, _FAR), _in_units(upper - loc, scale, _FAR)
    central = loc + scale * _across_the_mode(u, v, below, above)

    x = jnp.where(
        (lower >= loc) | (upper <= loc), one_sided(u, v, lower, upper, loc, scale), central
    )
    x = jnp.where(point, loc, x)
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def one_sided(u: Array, v: Array, lower: Array, upper: Array, loc: Array, scale: Array) -> Array:
    """The quantile at u = 1 - v, of an interval that lies on one side of `loc`."""
    right, left = lower >= loc, upper <= loc
    edge = jnp.where(right, lower, jnp.where(left, upper, loc))
    farthest = float(np.finfo(u.dtype).max) / 16
    start = _in_units(jnp.where(left, loc - edge, edge - loc), scale, farthest)
    width = _in_units(upper - lower, scale, _FAR)
    offset = scale * _beyond(jnp.where(left, v, u), jnp.where(left, u, v), start, width)
    return edge + jnp.where(left, -offset, offset)


def _prepare(parameters: Parameters, dtype: np.dtype) -> None:
    got = "got lower={lower} and upper={upper}"
    parameters.ordered(f"lower must not be above upper, {got}", lower=0.0, upper=1.0)
    message = f"there must be a finite {parameters.dtype.name} from lower to upper, {got}"
    parameters.require(lambda a, b: (a < np.inf) & (b > -np.inf), message, lower=0.0, upper=1.0)


def _reference(stats: Any, lower: float, upper: float, loc: float, scale: float) -> Any:
    return stats.truncnorm((lower - loc) / scale, (upper - loc) / scale, loc, scale)


TRUNCATED_NORMAL = Law(
    quantile=quantile,
    rules={"lower": NOT_NAN, "upper": NOT_NAN, "loc": FINITE, "scale": NON_NEGATIVE},
    prepare=_prepare,
    support=lambda lower, upper, **_: (lower, upper),
    reference=_reference,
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
    """Draw from a normal distribution that is restricted to an interval.

    The density is that of `normal(loc, scale)` between the bounds, and 0 elsewhere. The interval
    may lie any distance out in a tail.

    SciPy's `truncnorm(a, b, loc, scale)` takes its bounds in standard deviations, as in `a = (lower
    - loc) / scale`. The method is inversion, by Newton's method in a tail.

    Args:
        state: The generator's state.
        lower: The lower bound, in the units of the draws. It may be infinite.
        upper: The upper bound, in the same units. It may be infinite.
        loc: The mean before truncation.
        scale: The standard deviation before truncation. With 0, the draw is the point of the
            interval that is nearest to `loc`.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.truncated_normal(js.seed(0), 50.0, 60.0, shape=10_000)
        >>> round(float(x.mean()), 2)
        50.02
    """
    return TRUNCATED_NORMAL.sample(
        state, shape, dtype, lower=lower, upper=upper, loc=loc, scale=scale
    )


def transform(
    u: ArrayLike, lower: ArrayLike, upper: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
) -> Array:
    """Apply the quantile function of the truncated normal distribution.

    The interval may lie any distance out in a tail. `jaxsim.truncated_normal` describes the
    distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        lower: The lower bound, in the units of the draws. It may be infinite.
        upper: The upper bound, in the same units. It may be infinite.
        loc: The mean before truncation.
        scale: The standard deviation before truncation. With 0, the draw is the point of the
            interval that is nearest to `loc`.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.truncated_normal(0.5, 0.0, 99.0)), 4)
        0.6745
    """
    return TRUNCATED_NORMAL.transform(u, lower=lower, upper=upper, loc=loc, scale=scale)
