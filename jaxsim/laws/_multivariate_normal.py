"""The multivariate normal law: independent normals times a factor of the covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import FINITE, Parameters
from .._core.tracing import traced
from .._special import covariance, normal
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws, positive


def _add_factor(parameters: Parameters, cov: Any) -> None:
    given = parameters.given["cov"].dtype
    eps = float(jnp.finfo(given if checks.is_float(given) else np.float64).eps)
    xp = jnp if traced(cov) else np
    deviations = xp.sqrt(abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    slack = max(1e-4, 2 * eps) * deviations[..., :, None] * deviations[..., None, :]
    slack += min(100 * eps, 1e-5) * deviations.max(-1)[..., None, None] ** 2
    symmetric = (abs(cov - cov.mT) <= slack).all((-2, -1))
    parameters.insist(checks.require(symmetric, "cov must be symmetric"))
    factor: Any
    if traced(cov):
        factor = covariance.traced_factor(cov, eps)
    else:
        factor = covariance.concrete_factor(cov, parameters.exact("cov"), eps).astype(cov.dtype)
    sound = xp.isfinite(factor).all((-2, -1))
    message = "cov must be positive definite or semidefinite, but has a negative eigenvalue"
    parameters.insist(checks.require(sound, message))
    parameters.add("cov", factor, axes=2)


def _from_bits(bits: Bits, dtype: np.dtype, mean: Array, cov: Array) -> Array:
    z = normal.quantile(positive(bits, dtype))
    return mean + jnp.einsum("...ij,...j->...i", cov, z, precision=lax.Precision.HIGHEST)


def _prepare(parameters: Parameters, dtype: np.dtype, cov: Any) -> None:
    width = parameters.values["mean"].shape[-1]
    matrix = parameters.real("cov", cov, FINITE, axes=2)
    if matrix.shape[-2:] != (width, width):
        raise ValueError(f"cov must be {width} by {width} to match mean, got shape {matrix.shape}")
    _add_factor(parameters, matrix)


def _reference(stats: Any, mean: Any, cov: Any) -> Any:
    return list(map(stats.norm, mean, np.sqrt(np.diag(cov))))


MULTIVARIATE_NORMAL = Law(
    from_bits=_from_bits,
    rules={"mean": FINITE},
    axes={"mean": 1, "cov": 2},
    prepare=_prepare,
    reference=_reference,
)


def multivariate_normal(
    state: State,
    mean: ArrayLike,
    cov: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the multivariate normal distribution.

    A draw is `mean + L @ z`, where z is standard normal and `L @ L.T` is `cov`.

    This is NumPy's `multivariate_normal(mean, cov)` and SciPy's `multivariate_normal(mean, cov)`. L
    is Cholesky's factor, or else a symmetric root.

    Args:
        state: The generator's state.
        mean: The mean, with the components on its last axis.
        cov: The covariance matrix, on two last axes. It may be singular.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws, which have the components on a last axis after `shape`.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> cov = [[1.0, 0.5], [0.5, 1.0]]
        >>> state, x = js.multivariate_normal(js.seed(0), [0.0, 0.0], cov, shape=10_000)
        >>> round(float(x.prod(-1).mean()), 1)
        0.5
    """
    return MULTIVARIATE_NORMAL.sample(state, shape, dtype, mean=mean, cov=cov)
