"""Uniform points on a sphere and in a ball, and uniform orthogonal matrices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import POSITIVE_OR_INFINITE, Parameters
from .._execution import layout
from .._special import normal
from .._special.elementary import hazard, log
from ..generators import _rehash
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws, positive
from ._generalized_normal import uniform_and_gamma
from ._reference import ReferenceLaw
from ._rejecting import laid_out


def _normals(bits: Bits, dtype: np.dtype) -> Array:
    """Standard normals that are never 0, so that a vector of them has a direction."""

    def draw() -> Array:
        z = normal.quantile(positive(bits, dtype))
        return jnp.where(z == 0, np.finfo(dtype).eps / 8, z)

    return layout.materialize(draw)


def _sphere(bits: Bits, dtype: np.dtype) -> Array:
    z = _normals(bits, dtype)
    if z.shape[-1] == 1:
        return jnp.sign(z)
    return jnp.clip(z / jnp.sqrt((z * z).sum(-1, keepdims=True)), -1, 1)


def _ball(bits: Bits, dtype: np.dtype, p: Array) -> Array:
    """Generalised normals y over (E + sum |y|**p)**(1 / p), after Barthe and others (2005)."""
    p = p[..., None] if p.ndim else p
    flat, power = laid_out(bits, p)

    def parts() -> tuple[Array, ...]:
        v, gamma = uniform_and_gamma(flat, power)
        return v, gamma, gamma * jnp.exp(jnp.minimum(power, 1e30) * log(abs(v)))

    v, gamma, powers = (x.reshape(bits.shape) for x in layout.materialize(parts))
    first = layout.materialize(lambda: jax.tree.map(lambda x: x.reshape(bits.shape)[..., 0], flat))
    extra = layout.materialize(lambda: hazard(positive(first.rehash(_rehash.RADIUS), dtype)))[
        ..., None
    ]
    total = extra + powers.sum(-1, keepdims=True)
    # The radius is a little below 1, so that rounding leaves the point inside.
    (v, gamma), (total, p) = layout.elementwise(bits.shape, lambda: (v, gamma), total, p)
    inside = 1 - 4 * np.finfo(dtype).eps
    return layout.materialize(lambda: v * jnp.exp(log(gamma / total) / p) * inside).reshape(
        bits.shape
    )


def orthonormal(z: Array) -> Array:
    """Q of a tall matrix, with the signs that make R's diagonal positive (Mezzadri, 2007)."""
    q, r = jnp.linalg.qr(z)
    return jnp.where(jnp.diagonal(r, axis1=-2, axis2=-1)[..., None, :] < 0, -q, q).clip(-1, 1)


def _orthogonal(bits: Bits, dtype: np.dtype) -> Array:
    z = _normals(bits, dtype)
    return orthonormal(z.mT).mT if z.shape[-2] < z.shape[-1] else orthonormal(z)


def _sizes(parameters: Parameters, dtype: np.dtype, **sizes: Any) -> None:
    parameters.event = tuple(checks.integer(name, size, 1) for name, size in sizes.items())


def _sphere_reference(stats: Any, dim: int) -> Any:
    if dim == 1:
        return stats.rv_discrete(values=([-1, 1], [0.5, 0.5]))
    return [stats.beta((dim - 1) / 2, (dim - 1) / 2, -1, 2)] * dim


def _ball_reference(stats: Any, dim: int, p: float) -> Any:
    """|x|**p has a beta law."""
    if p == np.inf:
        return [stats.uniform(-1, 2)] * dim
    a, b = 1 / p, (dim - 1) / p + 1
    lgamma, size = math.lgamma, stats.beta(a, b)
    second = math.exp(lgamma(3 * a) - lgamma(a) + lgamma(a + b) - lgamma(3 * a + b))
    return [
        ReferenceLaw(lambda x: (1 + np.sign(x) * size.cdf(abs(x) ** p)) / 2, -1.0, 1.0, 0.0, second)
    ] * dim


SPHERE = Law(from_bits=_sphere, prepare=_sizes, reference=_sphere_reference)
BALL = Law(
    from_bits=_ball, rules={"p": POSITIVE_OR_INFINITE}, prepare=_sizes, reference=_ball_reference
)
ORTHOGONAL = Law(from_bits=_orthogonal, prepare=_sizes, reference=None)


def sphere(
    state: State, dim: int, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """Unit vectors, each direction as likely as any other. `dim` is added to `shape`."""
    return SPHERE.sample(state, shape, dtype, dim=dim)


def ball(
    state: State,
    dim: int,
    p: ArrayLike = 2,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Uniform points whose `p`-norm is below 1. `dim` is added to `shape`."""
    return BALL.sample(state, shape, dtype, dim=dim, p=p)


def orthogonal(
    state: State,
    n: int,
    m: int | None = None,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Uniform `n` by `m` matrices with orthonormal columns, or rows if those are fewer.

    `m` is `n` unless given, and then half are reflections. Both are added to `shape`.
    """
    return ORTHOGONAL.sample(state, shape, dtype, n=n, m=n if m is None else m)
