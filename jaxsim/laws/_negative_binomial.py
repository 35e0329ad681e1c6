"""The negative binomial law: a Poisson count whose rate is a gamma."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape, count_dtype, largest_count
from .._core.parameters import (
    POSITIVE,
    POSITIVE_PROBABILITY,
    Parameters,
)
from .._special import count_quantiles
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._gamma import gamma_parts
from ._geometric import counts_trials


def _kernel(bits: Bits, dtype: np.dtype, k: Array, p: Array, first: Array) -> Array:
    bits, other = bits.pair()
    factor, decay = gamma_parts(other, k.astype(p.dtype))
    rate = factor * jnp.exp(-decay) * (1 - p) / p
    failures = count_quantiles.poisson(bits.folded(p.dtype), rate)
    return jnp.maximum(failures + first, failures)  # a sum that wraps stays too large


def _prepare(parameters: Parameters, dtype: np.dtype, k: Any, p: Any, count: str) -> None:
    if counts_trials(count):
        parameters.add("first", parameters.whole("k", k, 1, largest_count(dtype), count_dtype()))
    else:
        parameters.real("k", k, POSITIVE)
        parameters.add("first", np.zeros((), count_dtype()))
    parameters.real("p", p, POSITIVE_PROBABILITY)
    limit = float(largest_count(dtype))
    parameters.require(
        lambda k, p: k.astype(p.dtype) * (1 - p) <= limit * p,
        f"the mean k (1 - p) / p must fit {dtype.name}, got k={{k}} and p={{p}}",
        k=1,
        p=0.5,
    )


NEGATIVE_BINOMIAL = Law(
    kernel=_kernel,
    prepare=_prepare,
    dtypes=checks.int_dtype,
    twin=lambda stats, k, p, count: stats.nbinom(k, p, k * (count == "trials")),
)


def negative_binomial(
    state: State,
    k: ArrayLike,
    p: ArrayLike,
    *,
    count: str = "failures",
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The failures before success number `k`, as a Poisson of gamma rate.

    `k` is any positive number; with `count="trials"` it is whole and is added to the draws.
    """
    return NEGATIVE_BINOMIAL.sample(state, shape, dtype, k=k, p=p, count=count)
