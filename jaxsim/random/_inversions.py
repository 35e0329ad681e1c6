"""Draws that agree with JAX's to rounding: the same uniforms, with more bits in the tails."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._execution import control
from .._special import normal as standard_normal
from .._special.elementary import hazard, log, unfold
from ..laws import _cauchy, _geometry, _gumbel, _laplace, _logistic, _truncated_normal
from ..laws._bernoulli import is_below
from ..laws._definition import Law
from ..laws._drawing import positive
from ._call import Call, setting
from ._standing_in import stands_in

# Deviations out to which a tail times the least uniform is a normal float32.
_NEAR = 7.0


def _invert(
    call: Call, quantile: Callable[[Array], Array], standard: Callable[[Array], Array] = lambda x: x
) -> Array | None:
    """The two parts of a `Law`, on JAX's uniforms. In half precision those are left to JAX."""
    if not call.native or call.dtype != call.real:
        return None
    return quantile(call.bits().apply(lambda bits: standard(positive(bits, call.real))))


def _of_normal(call: Call, function: Callable[[Array], Array]) -> Array | None:
    if setting("jax_random_normal_mode", "low") != "low":
        return None
    return _invert(call, function, standard_normal.quantile)


def _is_promoted(call: Call, dtype: Any) -> bool:
    """Whether the parameters have changed the dtype that JAX draws in."""
    return call.dtype != jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)


@stands_in("minval", "maxval")
def uniform(call: Call, minval: Any = 0.0, maxval: Any = 1.0) -> Array | None:
    if not call.native or call.dtype != call.real:
        return None
    size = 8 * call.dtype.itemsize
    kept = np.finfo(call.dtype).nmant + (not setting("jax_legacy_random_uniform", True))
    whole = (call.words(np.dtype(f"uint{size}")) >> size - kept).astype(f"int{size}")
    low, high = call.floats(minval, maxval)
    return jnp.maximum(low, whole.astype(call.dtype) * 2.0**-kept * (high - low) + low)


@stands_in()
def normal(call: Call) -> Array | None:
    return _of_normal(call, lambda z: z)


@stands_in("sigma")
def lognormal(call: Call, sigma: Any = 1.0) -> Array | None:
    return _of_normal(call, lambda z: jnp.exp(z * call.floats(sigma)[0]))


@stands_in()
def exponential(call: Call) -> Array | None:
    return _invert(call, lambda x: x, hazard)


@stands_in("b")
def pareto(call: Call, b: Any) -> Array | None:
    return _invert(call, lambda x: jnp.exp(x / call.floats(b)[0]), hazard)


@stands_in("scale")
def rayleigh(call: Call, scale: Any) -> Array | None:
    return _invert(call, lambda folded: call.floats(scale)[0] * jnp.sqrt(2 * hazard(-folded)))


@stands_in("scale", "concentration")
def weibull_min(
    call: Call, scale: Any, concentration: Any, shape: Any = (), dtype: Any = None
) -> Array | None:
    if shape != call.shape or _is_promoted(call, dtype):
        return None
    scale, concentration = call.floats(scale, concentration)
    return _invert(call, lambda x: scale * jnp.exp(log(x) / concentration), hazard)


def _standard(call: Call, law: Law, mirrored: bool = False) -> Array | None:
    quantile = law.quantile
    assert quantile is not None
    return _invert(
        call,
        lambda x: quantile(x, 0.0, 1.0),
        lambda folded: law.standard(-folded if mirrored else folded),
    )


@stands_in()
def gumbel(call: Call, mode: str | None = None) -> Array | None:
    high = setting("jax_high_dynamic_range_gumbel", False) if mode is None else mode != "low"
    return _standard(call, _gumbel.GUMBEL, mirrored=high)


@stands_in()
def laplace(call: Call) -> Array | None:
    return _standard(call, _laplace.LAPLACE, mirrored=True)


@stands_in()
def logistic(call: Call) -> Array | None:
    return _standard(call, _logistic.LOGISTIC)


@stands_in()
def cauchy(call: Call) -> Array | None:
    return _standard(call, _cauchy.CAUCHY)


@stands_in("left", "mode", "right")
def triangular(call: Call, left: Any, mode: Any, right: Any) -> Array | None:
    left, mode, right = call.floats(left, mode, right)

    def quantile(folded: Array) -> Array:
        (u, v), width = unfold(folded), right - left
        rising = jnp.where(folded < 0, v > (right - mode) / width, u < (mode - left) / width)
        distance = jnp.sqrt(width * jnp.where(rising, u * (mode - left), v * (right - mode)))
        return jnp.where(rising, left + distance, right - distance)

    return _invert(call, quantile)


@stands_in("p", discrete=["p"])
def bernoulli(call: Call, p: Any = 0.5, mode: str = "low") -> Array:
    call = call._replace(dtype=jnp.result_type(p))
    (p,) = lax.stop_gradient(call.floats(p))
    return is_below(call.bits(), p, jnp.maximum(1 - p, 0))


@stands_in()
def rademacher(call: Call) -> Array | None:
    bits = call._replace(dtype=checks.float_dtype()).bits()
    return jnp.where(bits.high >> 31 == 0, 1, -1) if call.native else None


def _between(folded: Array, lower: Array, upper: Array) -> Array:
    """The truncated quantile from the two tails, each a sum of positive terms."""

    def shares(bound: Array) -> tuple[Array, Array, Array]:
        bound = jnp.where(abs(bound) < 40, bound, jnp.sign(bound) * 40)
        tail = standard_normal.upper_tail(jnp.where(bound < 0, -bound, bound))
        below, above = (jnp.where(side, tail, 1 - tail) for side in (bound < 0, bound >= 0))
        return below, above, lax.erf(bound * math.sqrt(0.5))

    u, v = unfold(folded)
    below, above, centred = (
        v * a + u * b for a, b in zip(shares(lower), shares(upper), strict=True)
    )
    tail = jnp.maximum(jnp.where(centred < 0, below, above), np.finfo(u.dtype).tiny)
    return standard_normal.from_tail(centred, tail)


def _is_surely_near(lower: Any, upper: Any) -> bool:
    """Whether the bounds are numbers on the host, for which no far tail need be compiled."""
    on_host = not isinstance(lower, Array) and not isinstance(upper, Array)
    return bool(on_host and np.all(lower < _NEAR - 1) and np.all(upper > 1 - _NEAR))


@stands_in("lower", "upper", shortcut=_is_surely_near)
def truncated_normal(call: Call, lower: Any, upper: Any) -> Array:
    rounded = (jnp.asarray(x).astype(call.dtype) for x in (lower, upper))
    lower, upper = jnp.broadcast_arrays(*call.floats(*rounded))
    far = (lower > _NEAR) | (upper < -_NEAR)
    folded = call.bits().apply(lambda bits: positive(bits, call.real))
    near = _between(folded, *(jnp.where(far, 0, x) for x in (lower, upper)))

    def anywhere() -> Array:
        zero = jnp.zeros((), call.real)
        beyond = _truncated_normal.one_sided(*unfold(folded), lower, upper, zero, zero + 1)
        return jnp.where(far, beyond, near)

    x = (near if call.has_shortcut else control.branch(far, anywhere, lambda: near)).astype(
        call.dtype
    )
    first, last = lax.stop_gradient([end.astype(call.dtype) for end in (lower, upper)])
    return jnp.clip(x, jnp.nextafter(first, np.inf), jnp.nextafter(last, -np.inf))


@stands_in("mean", "cov")
def multivariate_normal(
    call: Call, mean: Any, cov: Any, dtype: Any = None, method: str = "cholesky"
) -> Array | None:
    if method != "cholesky" or (dtype is not None and _is_promoted(call, dtype)):
        return None

    def correlate(z: Array) -> Array:
        factor = jnp.linalg.cholesky(cov.astype(call.real))
        with jax.numpy_rank_promotion("allow"):
            spread = jnp.einsum("...ij,...j->...i", factor, z, precision=lax.Precision.HIGHEST)
            return mean.astype(call.real) + spread

    return _of_normal(call, correlate)


@stands_in()
def orthogonal(call: Call, n: int, m: int | None = None) -> Array | None:
    *batch, rows, columns = call.shape
    tall = call._replace(shape=(*batch, max(rows, columns), min(rows, columns)))
    q = _of_normal(tall, _geometry.orthonormal)
    return q if q is None or rows >= columns else q.mT
