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
    """Draw unit vectors, each direction as likely as any other.

    The points are uniform on the surface of the unit sphere.

    This is SciPy's `uniform_direction(dim)`. A draw is a normal vector over its length.

    Args:
        state: The generator's state.
        dim: The number of components, which is static.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws, which have the components on a last axis after `shape`.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.sphere(js.seed(0), 3, shape=10_000)
        >>> round(float((x**2).sum(-1).mean()), 1)
        1.0
    """
    return SPHERE.sample(state, shape, dtype, dim=dim)


def ball(
    state: State,
    dim: int,
    p: ArrayLike = 2,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw points uniformly from the unit ball of a p-norm.

    The density is constant where `sum(abs(x)**p) < 1`.

    This is `jax.random.ball(key, dim, p)`. NumPy and SciPy have none. A draw is built from
    generalised normals.

    Args:
        state: The generator's state.
        dim: The number of components, which is static.
        p: The norm's exponent, which is positive and may be infinite.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws, which have the components on a last axis after `shape`.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.ball(js.seed(0), 2, shape=10_000)
        >>> round(float((x**2).sum(-1).mean()), 1)
        0.5
    """
    return BALL.sample(state, shape, dtype, dim=dim, p=p)


def orthogonal(
    state: State,
    n: int,
    m: int | None = None,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw matrices with orthonormal columns, uniformly.

    If the rows are fewer than the columns, the rows are orthonormal. Half of the square matrices
    are reflections.

    For a square matrix this is SciPy's `ortho_group(n)`. The method is the QR decomposition of a
    normal matrix.

    Args:
        state: The generator's state.
        n: The number of rows, which is static.
        m: The number of columns, by default `n`.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the matrices, which are on two last axes after `shape`.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, q = js.orthogonal(js.seed(0), 3)
        >>> round(float((q.T @ q).trace()), 3)
        3.0
    """
    return ORTHOGONAL.sample(state, shape, dtype, n=n, m=n if m is None else m)
