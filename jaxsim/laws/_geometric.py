"""The geometric law, by inversion: the ceiling of an exponential of rate -log(1 - p)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape, count_dtype, largest_count
from .._core.parameters import POSITIVE_PROBABILITY, Parameters
from .._core.tracing import traced
from .._special.elementary import hazard, log_pair
from ..generators import _rehash
from ..generators._bits import Bits
from ..generators._state import State
from ._bernoulli import reference_chance
from ._definition import Law
from ._drawing import Draws


def _decay_rate(p: Array, q: Array) -> Array:
    """-log(1 - p)."""
    return jnp.where(q > 0, -log_pair(q, -p), np.inf)


def _failures(folded: Array, p: Array, q: Array) -> Array:
    trials = jnp.ceil(hazard(folded) / _decay_rate(p, q))
    return jnp.clip(trials, 1, 0.75 * np.iinfo(count_dtype()).max).astype(count_dtype()) - 1


def quantile(folded: Array, p: Array, q: Array, first: Any) -> Array:
    return _failures(folded, p, q) + first


def draw_geometric(bits: Bits, dtype: np.dtype, p: Array, q: Array, first: Any) -> Array:
    p, q = lax.stop_gradient((p, q))
    failures = _failures(bits.folded(p.dtype), p, q)
    # A float cannot resolve the low bits of a large count. Within a block this short the law is
    # flat to the float's accuracy, so they are drawn afresh.
    _, exponent = jnp.frexp(_decay_rate(p, q))
    places = jnp.clip(-exponent - (16 if p.dtype == np.float32 else 40), 0, 30)
    mask = (1 << places).astype(failures.dtype) - 1
    return (
        (failures & ~mask) | (bits.rehash(_rehash.LOW_BITS).high.astype(mask.dtype) & mask)
    ) + first


def counts_trials(count: str) -> bool:
    return checks.choice("count", count, ("trials", "failures")) == "trials"


def _prepare(parameters: Parameters, dtype: np.dtype, p: Any, logits: Any, count: str) -> None:
    parameters.chance(p, logits, POSITIVE_PROBABILITY)
    if not traced(value := parameters.values["p"]):
        # Below this, more than one draw in 1e9 overflows.
        least = -math.expm1(math.log(1e-9) / largest_count(dtype))
        message = f"p must be at least {least:.3g}, or the counts overflow {dtype.name}"
        checks.require(value >= least, message + ", got {value}", value=value)
    parameters.add("first", np.array(counts_trials(count), count_dtype()))


GEOMETRIC = Law(
    from_bits=draw_geometric,
    quantile=quantile,
    prepare=_prepare,
    dtypes=checks.int_dtype,
    takes_zero=True,
    instead={"logits": "p"},
    reference=lambda stats, p, logits, count: stats.geom(
        reference_chance(stats, p, logits), -(count == "failures")
    ),
)


def geometric(
    state: State,
    p: ArrayLike | None = None,
    *,
    count: str = "trials",
    logits: ArrayLike | None = None,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw the number of trials up to the first success, from the geometric distribution.

    `P(k) = p * (1 - p)**(k - 1)`, for k from 1.

    This is NumPy's `geometric(p)` and SciPy's `geom(p)`. The method is inversion.

    Args:
        state: The generator's state.
        p: The probability of success in each trial.
        count: "trials", or "failures" to leave the success out, which gives one less.
        logits: The log odds, in place of `p`. They keep a chance that is very near 1.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.geometric(js.seed(0), 0.5, shape=10_000)
        >>> round(float(x.mean()), 1)
        2.0
    """
    return GEOMETRIC.sample(state, shape, dtype, p=p, logits=logits, count=count)


def transform(
    u: ArrayLike,
    p: ArrayLike | None = None,
    *,
    count: str = "trials",
    logits: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Apply the quantile function of the geometric distribution.

    It is `ceil(log(1 - u) / log(1 - p))`, and at least 1. `jaxsim.geometric` describes the
    distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        p: The probability of success in each trial.
        count: "trials", or "failures" to leave the success out, which gives one less.
        logits: The log odds, in place of `p`. They keep a chance that is very near 1.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.transforms.geometric([0.4, 0.6, 0.8], 0.5).tolist()
        [1, 2, 3]
    """
    return GEOMETRIC.transform(u, dtype, p=p, logits=logits, count=count)
