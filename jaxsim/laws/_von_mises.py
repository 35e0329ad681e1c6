"""The von Mises law, by Best and Fisher's (1979) rejection from a wrapped Cauchy law.

It is written in tan(angle / 2), in which no term cancels at any concentration.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import FINITE, NON_NEGATIVE_OR_INFINITE, Parameters
from .._core.tracing import traced
from .._execution import control
from .._special import circular
from .._special.elementary import signed
from .._special.implicit import moving
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws, positive
from ._reference import ReferenceLaw
from ._rejecting import until_accepted


def _attempt(candidate: Bits, test: Bits, setup: tuple[Array, Array]) -> Array:
    """tan(angle / 2) if it is accepted, else NaN."""
    least, width = setup
    folded = positive(candidate, width.dtype)
    tail = abs(folded)
    rise, run = circular.sine(math.pi * (0.5 - tail)), circular.sine(math.pi * tail)
    w = least / (run * run + (width * rise) ** 2)
    accept = test.uniform(width.dtype) < w * jnp.exp(1 - w)
    return jnp.where(accept, signed(folded, width * rise / run), np.nan)


def _slope(angle: Array, concentration: Array) -> Array:
    """d angle / d concentration: the integral beyond the angle of the density's own derivative."""
    depth, order = (20.0, 24) if angle.dtype == np.float32 else (40.0, 48)
    rule = np.transpose(np.polynomial.legendre.leggauss(order)).astype(angle.dtype)

    def beyond(start: Array) -> tuple[Array, Array]:
        """Integrals past `start` of the density over its value there, and that times 1 - cos."""
        fixed, sharpness = lax.stop_gradient((start, concentration))
        top = jnp.sin(fixed / 2) ** 2 + depth / 2 / sharpness
        length = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(top, 1))) - start

        def add(sums: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
            step = length * (node[0] + 1) / 4
            fall = 2 * jnp.sin(start + step) * jnp.sin(step)
            term = jnp.exp(-concentration * fall) * length * node[1] / 2
            return (sums[0] + term, sums[1] + term * 2 * jnp.sin(start / 2 + step) ** 2), None

        return control.scan(add, (jnp.zeros_like(start),) * 2, rule)[0]

    total, spread = beyond(jnp.zeros_like(concentration))
    mass, moment = beyond(abs(angle))
    return jnp.sign(angle) * (mass * (spread / total) - moment)


def _last(dtype: np.dtype) -> np.floating:
    """The greatest float that is not above pi."""
    pi = dtype.type(math.pi)
    return pi if float(pi) <= math.pi else np.nextafter(pi, dtype.type(0))


def _from_bits(bits: Bits, dtype: np.dtype, loc: Array, concentration: Array) -> Array:
    point = concentration > np.finfo(dtype).max / 8
    concentration = jnp.where(point, 1, concentration)
    twice = 2 * lax.stop_gradient(concentration)
    least = 0.5 + 0.5 / (jnp.hypot(1, twice) + twice)
    tangent = until_accepted(bits, _attempt, jnp.isnan, (least, jnp.sqrt(least / (twice + least))))
    angle = moving(_slope, 2 * circular.arctangent(tangent), concentration)
    x = loc + jnp.where(point, 0, angle)
    x = jnp.where(abs(x) > math.pi, x - jnp.sign(x) * (2 * math.pi), x)
    return jnp.clip(x, -_last(dtype), _last(dtype))


def _prepare(parameters: Parameters, dtype: np.dtype, loc: Any) -> None:
    parameters.real("loc", loc, FINITE)
    loc = parameters.exact("loc")
    xp = jnp if traced(loc) else np
    wrapped = xp.where(abs(loc) > math.pi, xp.arctan2(xp.sin(loc), xp.cos(loc)), loc)
    parameters.add("loc", wrapped.astype(parameters.dtype))


def _reference(stats: Any, loc: float, concentration: float) -> Any:
    """SciPy's cdf goes on rising round the circle, and its moments ignore the wrapping."""
    law = stats.vonmises(max(concentration, 1e-12))
    angle = np.linspace(-1, 1, 2**18) * min(math.pi, 10 / max(concentration, 1) ** 0.5)
    x, weights = (loc + angle + math.pi) % (2 * math.pi) - math.pi, law.pdf(angle)
    mean = np.average(x, weights=weights)
    moments = mean, np.average((x - mean) ** 2, weights=weights)
    return ReferenceLaw(
        lambda x: law.cdf(x - loc) - law.cdf(-math.pi - loc), -math.pi, math.pi, *moments
    )


VON_MISES = Law(
    from_bits=_from_bits,
    rules={"concentration": NON_NEGATIVE_OR_INFINITE},
    prepare=_prepare,
    support=lambda **_: (-math.pi, math.pi),
    reference=_reference,
)


def von_mises(
    state: State,
    loc: ArrayLike,
    concentration: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw angles from the von Mises distribution.

    The density is proportional to `exp(concentration * cos(x - loc))` on [-pi, pi].

    This is NumPy's `vonmises(loc, concentration)` and SciPy's `vonmises(concentration, loc)`. The
    method is the rejection method of Best and Fisher (1979).

    Args:
        state: The generator's state.
        loc: The mean direction, in radians.
        concentration: How closely the angles gather. With 0 they are uniform.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.von_mises(js.seed(0), 1.0, 20.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        1.0
    """
    return VON_MISES.sample(state, shape, dtype, loc=loc, concentration=concentration)
