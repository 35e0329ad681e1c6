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
    """u < p: True with probability `p`, or with these log odds. The dtype is bool unless given."""
    return BERNOULLI.sample(state, shape, dtype, p=_unless_default(p, logits), logits=logits)


def rademacher(
    state: State, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """-1 for u below one half and +1 otherwise, as signed integers or floats."""
    return RADEMACHER.sample(state, shape, dtype)


def bernoulli_transform(
    u: ArrayLike, p: ArrayLike | None = _FAIR, *, logits: ArrayLike | None = None
) -> Array:
    """u < p. Unlike the other transforms it falls as u rises."""
    parameters = Parameters(uniform_dtype(u))
    parameters.chance(_unless_default(p, logits), logits)
    return checks.mark(*trials(u, parameters))


def rademacher_transform(u: ArrayLike) -> Array:
    """-1 for u below one half and +1 otherwise."""
    values, ok = with_uniforms(u, Parameters(uniform_dtype(u)))
    return checks.mark(jnp.where(values["u"] < 0.5, -1, 1).astype(checks.int_dtype()), ok)
