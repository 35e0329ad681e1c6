"""Coins and signs, each from one uniform."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.discreteness import mark_discrete
from .._core.parameters import Parameters
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._given_uniforms import uniform_dtype, with_complements, with_uniforms

# The default of `p`, known by its identity from a 0.5 that was given.
_FAIR = float("0.5")


def is_below(bits: Bits, p: Array, q: Array) -> Array:
    """u < p, as exact near 1 as near 0, given q = 1 - p too."""
    folded = bits.apply(lambda bits: bits.folded(p.dtype))
    return jnp.where(folded < 0, -q > folded, folded < p) | (q == 0)


def trials(u: ArrayLike, parameters: Parameters) -> tuple[Array, Any]:
    """`is_below` for a user's uniforms and a chance in `parameters`, and where both are valid."""
    values, ok = with_complements(u, parameters)
    mark_discrete(values)
    u, v, p, q = (values[name] for name in "uvpq")
    return jnp.where(p > 0.5, v > q, u < p) | (q == 0), ok


def reference_chance(stats: Any, p: float | None, logits: float | None) -> float:
    return stats.logistic.cdf(logits) if p is None else p


def _unless_default(p: Any, logits: Any) -> Any:
    return None if p is _FAIR and logits is not None else p


def _bernoulli(bits: Bits, dtype: np.dtype, p: Array, q: Array) -> Array:
    return is_below(bits, *lax.stop_gradient((p, q))).astype(dtype)


def _rademacher(bits: Bits, dtype: np.dtype) -> Array:
    return 2 * (bits.high >> 31).astype(dtype) - 1


def _any_dtype(dtype: DTypeLike | None) -> np.dtype:
    real = dtype is not None and jnp.issubdtype(dtype, jnp.floating)
    return checks.float_dtype(dtype) if real else checks.int_dtype(dtype)


def _coin_dtype(dtype: DTypeLike | None) -> np.dtype:
    boolean = dtype is None or jnp.issubdtype(dtype, jnp.bool_)
    return np.dtype(bool) if boolean else _any_dtype(dtype)


def _sign_dtype(given: DTypeLike | None) -> np.dtype:
    dtype = _any_dtype(given)
    if dtype.kind == "u":
        raise TypeError(f"dtype must be signed to hold -1, got {dtype.name}")
    return dtype


BERNOULLI = Law(
    from_bits=_bernoulli,
    prepare=lambda parameters, dtype, p, logits: parameters.chance(p, logits),
    instead={"logits": "p"},
    dtypes=_coin_dtype,
    bounded=True,
    reference=lambda stats, p, logits: stats.bernoulli(reference_chance(stats, p, logits)),
)
RADEMACHER = Law(
    from_bits=_rademacher,
    dtypes=_sign_dtype,
    bounded=True,
    reference=lambda stats: stats.rv_discrete(values=([-1, 1], [0.5, 0.5])),
)


def bernoulli(
    state: State,
    p: ArrayLike | None = _FAIR,
    *,
    logits: ArrayLike | None = None,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw True with probability `p`, and otherwise False.

    A draw is `u < p`, for a uniform u of 64 bits, so rare events have their true rate.

    This is NumPy's `random() < p` and SciPy's `bernoulli(p)`.

    Args:
        state: The generator's state.
        p: The probability of True.
        logits: The log odds, in place of `p`. They keep a chance that is very near 1.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The dtype of the draws, by default bool.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.bernoulli(js.seed(0), 0.3, shape=10_000)
        >>> round(float(x.mean()), 1)
        0.3
    """
    return BERNOULLI.sample(state, shape, dtype, p=_unless_default(p, logits), logits=logits)


def rademacher(
    state: State, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """Draw -1 or +1, each with probability one half.

    A draw is -1 if its uniform is below one half.

    This is NumPy's `2 * integers(0, 2) - 1`.

    Args:
        state: The generator's state.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: A signed integer or float dtype, by default JAX's integer.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.rademacher(js.seed(0), shape=100)
        >>> sorted(set(x.tolist()))
        [-1, 1]
    """
    return RADEMACHER.sample(state, shape, dtype)


def bernoulli_transform(
    u: ArrayLike, p: ArrayLike | None = _FAIR, *, logits: ArrayLike | None = None
) -> Array:
    """Turn uniforms into True with probability `p`, and otherwise False.

    It is `u < p`, so unlike the other transforms it falls as u rises. `jaxsim.bernoulli` describes
    the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        p: The probability of True.
        logits: The log odds, in place of `p`. They keep a chance that is very near 1.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.transforms.bernoulli([0.2, 0.4], 0.3).tolist()
        [True, False]
    """
    parameters = Parameters(uniform_dtype(u))
    parameters.chance(_unless_default(p, logits), logits)
    return checks.mark(*trials(u, parameters))


def rademacher_transform(u: ArrayLike) -> Array:
    """Turn uniforms into -1 or +1.

    It is -1 for u below one half. `jaxsim.rademacher` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.transforms.rademacher([0.2, 0.7]).tolist()
        [-1, 1]
    """
    values, ok = with_uniforms(u, Parameters(uniform_dtype(u)))
    return checks.mark(jnp.where(values["u"] < 0.5, -1, 1).astype(checks.int_dtype()), ok)
