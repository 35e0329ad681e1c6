"""The multivariate normal law: independent normals times a factor of the covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import (
    FINITE,
    Parameters,
)
from .._core.tracing import traced
from .._execution.compiling import compiled
from .._special import normal
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws, positive


@compiled()
def _cholesky(cov: Array) -> Array:
    return jnp.linalg.cholesky(cov)


def _factor(cov: Any) -> tuple[Any, Any]:
    """The Cholesky factor, and for traced matrices which of them have one."""
    xp = jnp if traced(cov) else np
    deviations = xp.sqrt(abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    slack = 1e-4 * deviations[..., :, None] * deviations[..., None, :]
    symmetric = (abs(cov - cov.mT) <= slack).all((-2, -1))
    ok = checks.require(symmetric, "cov must be symmetric")
    message = "cov must be positive definite; if it is singular, add a little to its diagonal"
    if traced(cov):
        factor = _cholesky(cov)
        return factor, ok & checks.require(jnp.isfinite(factor).all((-2, -1)), message)
    try:
        return np.linalg.cholesky(cov.astype(np.float64)).astype(cov.dtype), ok
    except np.linalg.LinAlgError:
        raise ValueError(message) from None


def _kernel(bits: Bits, dtype: np.dtype, mean: Array, cov: Array) -> Array:
    z = normal.quantile(positive(bits, dtype))
    return mean + jnp.einsum("...ij,...j->...i", cov, z, precision=lax.Precision.HIGHEST)


def _prepare(parameters: Parameters, dtype: np.dtype, cov: Any) -> None:
    width = parameters.values["mean"].shape[-1]
    matrix = parameters.real("cov", cov, FINITE, axes=2)
    if matrix.shape[-2:] != (width, width):
        raise ValueError(f"cov must be {width} by {width} to match mean, got shape {matrix.shape}")
    factor, ok = _factor(matrix)
    parameters.add("cov", factor, ok if ok is True else ok[..., None, None], axes=2)


def _twin(stats: Any, mean: Any, cov: Any) -> Any:
    return list(map(stats.norm, mean, np.sqrt(np.diag(cov))))


MULTIVARIATE_NORMAL = Law(
    kernel=_kernel, rules={"mean": FINITE}, axes={"mean": 1, "cov": 2}, prepare=_prepare, twin=_twin
)


def multivariate_normal(
    state: State,
    mean: ArrayLike,
    cov: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """mean + L z, where L L' = cov. The last axis of `mean` is added to `shape`."""
    return MULTIVARIATE_NORMAL.sample(state, shape, dtype, mean=mean, cov=cov)
