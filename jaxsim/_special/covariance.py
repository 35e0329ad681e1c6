"""A factor F with F F' = cov: Cholesky's, or for a singular matrix a symmetric square root.

Each function gives NaN for a matrix that is indefinite by more than rounding. `eps` is the
accuracy of its entries.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution import control
from .._execution.compiling import compiled

# A negative eigenvalue of the correlations is rounding if it is this small beside the largest.
_NEGLIGIBLE = 1e-5


def _spectrum(matrix: Any, xp: Any) -> tuple[Any, Any]:
    """The roots of the eigenvalues, 0 for those that are noise, and the eigenvectors."""
    values, vectors = xp.linalg.eigh(matrix)
    kept = values > 4 * np.finfo(values.dtype).eps * values[..., -1:]
    return xp.where(kept, xp.sqrt(xp.where(kept, values, 1)), 0), vectors


def _square_root(matrix: Any, xp: Any) -> Any:
    roots, vectors = _spectrum(matrix, xp)
    return (vectors * roots[..., None, :]) @ vectors.mT


@jax.custom_jvp
def _smooth_square_root(matrix: Array) -> Array:
    """It has a derivative where eigenvalues repeat, though the eigenvectors have none."""
    with jax.default_matmul_precision("highest"):
        return _square_root(matrix, jnp)


@_smooth_square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    roots, vectors = _spectrum(primals[0], jnp)
    sums = roots[..., :, None] + roots[..., None, :]
    weights = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    with jax.default_matmul_precision("highest"):
        change = vectors @ (vectors.mT @ tangents[0] @ vectors * weights) @ vectors.mT
    return _smooth_square_root(*primals), change


def _singular_factor(cov: Any, eps: float, xp: Any) -> Any:
    cov, variance = (cov + cov.mT) / 2, cov.diagonal(axis1=-2, axis2=-1)
    widest = variance.max(-1, keepdims=True)
    widest = xp.where(widest > 0, widest, 1)

    def scaled(variance: Any) -> Any:
        return cov / xp.sqrt(variance)[..., :, None] / xp.sqrt(variance)[..., None, :]

    def sound(matrix: Any, tolerance: float) -> Any:
        values = xp.linalg.eigvalsh(matrix if xp is np else lax.stop_gradient(matrix))
        return values[..., :1] >= -max(tolerance, eps) * values[..., -1:]

    # Correlations keep a small variance beside a large one. But a matrix that comes from a
    # subtraction has errors of one size throughout, which only one scale can excuse.
    own = xp.where(variance != 0, abs(variance), widest)
    relative = sound(scaled(own), _NEGLIGIBLE)
    ok = relative | sound(scaled(widest), float(np.clip(100 * eps, 1e-9, _NEGLIGIBLE)))
    unit = xp.where(relative, own, widest)
    root = _square_root(scaled(unit), np) if xp is np else _smooth_square_root(scaled(unit))
    rows = xp.where(variance > 0, xp.sqrt(unit), 0)
    return xp.where(ok[..., None], rows[..., None] * root, np.nan)


def concrete_factor(rounded: np.ndarray, exact: np.ndarray, eps: float) -> np.ndarray:
    """In float64, for a matrix that is given both before and after rounding to the draws' dtype."""
    for matrix in (rounded, exact):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix.astype(np.float64))
    if exact.ndim == 2:
        return _singular_factor(exact, eps, np)
    return np.stack([concrete_factor(*pair, eps) for pair in zip(rounded, exact, strict=True)])


@jax.custom_jvp
def _as_cholesky(cov: Array, known: Array) -> Array:
    """The factor that is `known` already, with its derivative."""
    return known


_as_cholesky.defjvp(lambda x, change: jax.jvp(jnp.linalg.cholesky, x[:1], change[:1]))


@compiled("eps")
def traced_factor(cov: Array, eps: float) -> Array:
    known = jnp.linalg.cholesky(lax.stop_gradient(cov))
    definite = jnp.isfinite(known).all((-2, -1), keepdims=True)
    identity = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=cov.dtype), cov.shape)
    factor = _as_cholesky(jnp.where(definite, cov, identity), known)

    def mend() -> Array:
        return jnp.where(definite, factor, _singular_factor(cov, eps, jnp))

    return control.branch(~definite, mend, lambda: factor)
