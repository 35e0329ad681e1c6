"""The log-series law, as a geometric count whose chance is (1 - p)**U (Kemp, 1981)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.checks import Shape
from .._core.parameters import Parameters
from .._special.elementary import log_pair
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._geometric import draw_geometric
from ._reference import ReferenceLaw


def _from_bits(bits: Bits, dtype: np.dtype, p: Array, q: Array) -> Array:
    bits, other = bits.pair()
    p, q = lax.stop_gradient((p, q))
    exponent = other.uniform(p.dtype) * log_pair(q, -p)
    return draw_geometric(bits, dtype, jnp.exp(exponent), -jnp.expm1(exponent), 1)


def _prepare(parameters: Parameters, dtype: np.dtype, p: Any) -> None:
    parameters.chance(p, None)
    parameters.require(lambda p, q: q > 0, "p must be below 1, got {p}", p=0.5, q=0.5)


def _reference(stats: Any, p: float) -> Any:
    """The tail is an integral over U, whose integrand is smooth."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    total = -math.log1p(-p)
    decay = np.log1p(-np.exp(-total * (nodes + 1) / 2))

    def cdf(k: Any) -> Any:
        return 1 - sum(w / 2 * np.exp(k * x) for w, x in zip(weights, decay, strict=True))

    mean = p / (1 - p) / total
    return ReferenceLaw(cdf, 1, 2.0**64, mean, mean / (1 - p) - mean**2)


LOG_SERIES = Law(
    from_bits=_from_bits, prepare=_prepare, dtypes=checks.int_dtype, reference=_reference
)


def log_series(
    state: State, p: ArrayLike, *, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Draws:
    """Draw from the logarithmic series distribution.

    `P(k)` is proportional to `p**k / k`, for k from 1.

    This is NumPy's `logseries(p)` and SciPy's `logser(p)`. The method is the mixed geometric of
    Kemp (1981).

    Args:
        state: The generator's state.
        p: The parameter, below 1.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.log_series(js.seed(0), 0.5, shape=10_000)
        >>> round(float((x == 1).mean()), 1)
        0.7
    """
    return LOG_SERIES.sample(state, shape, dtype, p=p)
