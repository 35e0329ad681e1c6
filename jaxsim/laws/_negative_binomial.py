"""The negative binomial law: a Poisson count whose rate is a gamma."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape, count_dtype, largest_count
from .._core.parameters import NON_NEGATIVE, POSITIVE_OR_INFINITE, POSITIVE_PROBABILITY, Parameters
from .._core.tracing import traced
from .._special import count_quantiles
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._gamma import gamma_parts
from ._geometric import counts_trials


def _from_bits(bits: Bits, dtype: np.dtype, k: Array, p: Array, q: Array, first: Array) -> Array:
    bits, other = bits.pair()
    factor, decay = gamma_parts(other, k.astype(p.dtype))
    rate = factor * jnp.exp(-decay) * q / p
    failures = count_quantiles.poisson(bits.folded(p.dtype), rate)
    return jnp.maximum(failures + first, failures)  # a sum that wraps stays too large


def _add_mean(parameters: Parameters, mean: Any, trials: bool) -> None:
    """Add p and q, each from its own quotient."""
    parameters.real("mean", mean, NON_NEGATIVE)
    mean, k = parameters.exact("mean"), parameters.values["k"]
    del parameters.values["mean"]
    xp = jnp if traced((mean, k)) else np
    # From here on the law is Poisson's to rounding.
    size = xp.minimum(k.astype(parameters.dtype), 2.0**80)
    parameters.values["k"] = size
    mean, size, k = xp.broadcast_arrays(mean, size, k)
    failures = mean - k.astype(mean.dtype) if trials else mean
    message = "the mean of the trials must be at least k, got mean={mean} and k={k}"
    ok = checks.require(failures >= 0, message, mean=mean, k=k)
    failures = xp.maximum(failures, 0).astype(parameters.dtype)
    parameters.add("p", size / (size + failures), ok)
    parameters.add("q", failures / (size + failures))


def _prepare(
    parameters: Parameters, dtype: np.dtype, k: Any, p: Any, count: str, mean: Any
) -> None:
    by_mean, trials = checks.one_of(p=p, mean=mean) == "mean", counts_trials(count)
    if trials:
        parameters.add("first", parameters.whole("k", k, 1, largest_count(dtype), count_dtype()))
    else:
        parameters.real("k", k, POSITIVE_OR_INFINITE if by_mean else NON_NEGATIVE)
        parameters.add("first", np.zeros((), count_dtype()))
    if by_mean:
        _add_mean(parameters, mean, trials)
    else:
        parameters.chance(p, None, POSITIVE_PROBABILITY)
    limit = float(largest_count(dtype))
    parameters.require(
        lambda k, p, q: k.astype(p.dtype) * q <= limit * p,
        f"the mean k (1 - p) / p must fit {dtype.name}, got k={{k}} and p={{p}}",
        k=1,
        p=0.5,
        q=0.5,
    )


def _reference(stats: Any, k: float, p: float | None, count: str, mean: float) -> Any:
    if k == np.inf:
        return stats.poisson(mean)
    first = k * (count == "trials")
    return stats.nbinom(k, k / (k + mean - first) if p is None else p, first)


NEGATIVE_BINOMIAL = Law(
    from_bits=_from_bits,
    prepare=_prepare,
    instead={"mean": "p"},
    dtypes=checks.int_dtype,
    reference=_reference,
)


def negative_binomial(
    state: State,
    k: ArrayLike,
    p: ArrayLike | None = None,
    *,
    count: str = "failures",
    mean: ArrayLike | None = None,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw the failures before success number `k`, from the negative binomial distribution.

    `P(x) = C(x + k - 1, x) * p**k * (1 - p)**x`, for x from 0.

    This is NumPy's `negative_binomial(k, p)` and SciPy's `nbinom(k, p)`. A draw is a Poisson count
    whose rate is a gamma.

    Args:
        state: The generator's state.
        k: The number of successes. It need not be whole, unless trials are counted.
        p: The probability of success in each trial.
        count: "failures", or "trials", which adds `k` to each draw.
        mean: The mean of the draws, in place of `p`. An infinite `k` then gives the Poisson
            distribution.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.negative_binomial(js.seed(0), 3, 0.75, shape=10_000)
        >>> round(float(x.mean()), 1)
        1.0
    """
    return NEGATIVE_BINOMIAL.sample(state, shape, dtype, k=k, p=p, count=count, mean=mean)
