"""The gamma law's tail integrals, for its quantile and for the derivative of a draw."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution import control
from . import normal
from .elementary import exp_remainder, hazard, log, log_pair, polynomial, unfold

# Up to this x the power series is used, and past it quadrature.
_SERIES_END = 2.0
# From this concentration on, Stirling's series is exact to rounding.
_STIRLING_START = 12.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _large(a: Array) -> Array:
    """Keeps the derivative of Stirling's series finite where it is not used."""
    return jnp.where(a < _STIRLING_START, _STIRLING_START, a)


def _series(a: Array, x: Array, log_x: Array) -> tuple[Array, Array]:
    """The lower tail over x f(x), and d log x / da."""

    def add_term(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, term, weight, mass, slope = carry
        term, weight = term * x / (k + a), weight + 1 / (k + a)
        return k + 1, term, weight, mass + term, slope + term * weight

    one, weight = jnp.ones_like(x), lax.digamma(a + 1) - log_x
    start: tuple[Array, ...] = (jnp.ones((), x.dtype), one, weight, one, weight)
    *_, mass, slope = control.repeat(24, add_term, start)
    return mass / a, slope / a


def _quadrature(a: Array, x: Array) -> tuple[Array, Array]:
    """The tail that leads away from `a`, over x f(x), and d log x / da.

    Both are integrals of exp(exponent(s)) over s = log(t / x), cut where it is negligible.
    """
    depth, order = (20.0, 20) if x.dtype == np.float32 else (40.0, 48)

    def exponent(s: Array) -> Array:
        return (a - x) * s - x * exp_remainder(s)

    gap = abs(x - a)
    end = 2 * depth / (gap + jnp.hypot(gap, math.sqrt(2 * depth) * jnp.sqrt(x)))
    end = jnp.where(x < a, -end, end)
    for _ in range(3):
        end -= (exponent(end) + depth) / (a - x - x * jnp.expm1(end))

    asymptotic = [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    b = _large(a)
    centre = jnp.where(  # log x - digamma(a)
        a < _STIRLING_START,
        log(x) - lax.digamma(a),
        log_pair(x / b, (x - b) / b) + 0.5 / b + polynomial(asymptotic, b**-2) * b**-2,
    )

    def add_node(sums: tuple[Array, Array], rule: Array) -> tuple[tuple[Array, Array], None]:
        s = end * (rule[0] + 1) / 2
        term = jnp.exp(exponent(s)) * end * rule[1] / 2
        return (sums[0] + term, sums[1] + term * (centre + s)), None

    rule = np.transpose(np.polynomial.legendre.leggauss(order)).astype(x.dtype)
    (mass, slope), _ = control.scan(add_node, (jnp.zeros_like(x),) * 2, rule)
    return abs(mass), slope


def _integrals(a: Array, x: Array, log_x: Array) -> tuple[Array, Array, Array]:
    """Whether the tail is the upper one, that tail over x f(x), and d log x / da."""
    a = jnp.broadcast_to(a, x.shape)
    small = x <= _SERIES_END
    near = _series(a, jnp.where(small, x, _SERIES_END), log_x)
    far = _quadrature(a, jnp.where(small, _SERIES_END, x))
    mass, slope = (jnp.where(small, *pair) for pair in zip(near, far, strict=True))
    return ~small & (x >= a), mass, slope


@jax.custom_jvp
def tie(a: Array, factor: Array, decay: Array) -> Array:
    """`factor`, with the derivative in `a` that holds the cdf at factor * exp(-decay) fixed.

    This is the implicit reparameterisation gradient. Pass `factor` and `decay` as constants.
    """
    return factor


@tie.defjvp
def _tie_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, factor, decay = primals
    tied = tie(a, factor, decay)
    *_, slope = _integrals(a, tied * jnp.exp(-decay), log(tied) - decay)
    limit = np.finfo(factor.dtype).max
    return tied, jnp.clip(tied * slope, -limit, limit) * tangents[0]


def _log_peak(a: Array) -> Array:
    """log(x f(x)) at x = a."""
    stirling = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    return jnp.where(
        a < _STIRLING_START,
        (a + 1) * log(a) - a - lax.lgamma(a + 1),
        log(a / (2 * math.pi)) / 2 - polynomial(stirling, _large(a) ** -2) / a,
    )


def _newton_step(a: Array, folded: Array, y: Array) -> Array:
    """One step on the log of the tail against y = log(x / a), a concave function."""
    upper, mass, _ = _integrals(a, a * jnp.exp(y), log(a) + y)
    log_density = _log_peak(a) - a * exp_remainder(y)
    log_tail = log_density + jnp.log(mass)
    other = jnp.log(jnp.maximum(-jnp.expm1(log_tail), np.finfo(y.dtype).eps))
    log_tail = jnp.where(upper == (folded < 0), log_tail, other)
    step = (log_tail - log(abs(folded))) * jnp.exp(log_tail - log_density)
    return y + jnp.minimum(jnp.where(folded < 0, step, -step), 1)


@jax.custom_jvp
def _log_quantile(folded: Array, a: Array) -> Array:
    """log(x / a), from the larger of the law near 0 and the cube of Wilson and Hilferty."""
    u, v = unfold(folded)
    power = (log_pair(u, -v) + lax.lgamma(jnp.minimum(a, 1e30) + 1)) / a - log(a)
    cube = 1 - 1 / (9 * a) + normal.quantile(folded) / (3 * jnp.sqrt(a))
    y = jnp.maximum(jnp.maximum(power, 3 * jnp.log(jnp.maximum(cube, 0))), -1e30)
    y = jnp.minimum(y, jnp.log1p((2 * hazard(folded) + 2 * jnp.sqrt(a)) / a))
    return control.repeat(12, functools.partial(_newton_step, a, folded), y)


@_log_quantile.defjvp
def _log_quantile_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The implicit derivative, in terms that can be differentiated again."""
    y, a = _log_quantile(*primals), primals[1]
    spread = jnp.exp(jnp.minimum(a * exp_remainder(y) - _log_peak(a), 80))  # 1 / (x f(x))
    *_, slope = _integrals(a, a * jnp.exp(y), log(a) + y)
    limit = np.finfo(y.dtype).max
    return y, spread * tangents[0] + jnp.clip(slope - 1 / a, -limit, limit) * tangents[1]


def quantile(folded: Array, concentration: Array) -> Array:
    a = jnp.broadcast_to(concentration, folded.shape)
    return jnp.maximum(a * jnp.exp(_log_quantile(folded, a)), np.finfo(a.dtype).tiny)
