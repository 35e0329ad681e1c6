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
    """The trials up to the first success, from 1; with `count="failures"`, one less.

    `logits`, the log odds of a success, may stand in place of `p`.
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
    """ceil(log(1 - u) / log(1 - p)), at least 1; one less with `count="failures"`."""
    return GEOMETRIC.transform(u, dtype, p=p, logits=logits, count=count)
