"""A law with checked parameters, in the form that transforms and samplers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import checks
from .._core.control import compiled
from .._core.parameters import PROBABILITY, Parameters, numeric


class Law(NamedTuple):
    """`quantile(folded, **parameters)`, and the dtype of its draws."""

    quantile: Callable[..., Array]
    parameters: Parameters
    dtype: np.dtype
    # Whether the quantile needs u > 0.
    open_below: bool = False


def count_dtype() -> np.dtype:
    """Counts are worked out unsigned, which leaves room to see one pass the signed range."""
    return np.dtype(np.uint64 if checks.x64() else np.uint32)


def largest_count(dtype: np.dtype) -> int:
    return min(np.iinfo(dtype).max, np.iinfo(count_dtype()).max // 2)


def finish(values: Array, dtype: np.dtype, ok: Any) -> tuple[Array, Array | None]:
    """Draws in `dtype`, marked where not `ok`; for counts, also where they fit.

    A float past the format's range becomes its largest value.
    """
    if dtype.kind == "f":
        limit = np.finfo(dtype).max
        return checks.mark(jnp.clip(values, -limit, limit), ok), None
    fits = values <= np.array(largest_count(dtype), values.dtype)
    return checks.mark(checks.mark(values.astype(dtype), fits), ok), fits


def check_fit(fits: Array | None, dtype: np.dtype) -> None:
    if fits is not None:
        message = f"a count passed {largest_count(dtype)}, the most that {dtype.name} holds here"
        checks.require(fits, message + "; use dtype=int64 in x64 mode")


def uniform_dtype(u: ArrayLike) -> np.dtype:
    """The float dtype in which a user's uniforms are transformed."""
    single = numeric("u", u).dtype == np.float32
    return checks.float_dtype(np.float32 if single else None)


def fold(u: ArrayLike, parameters: Parameters) -> None:
    """Add the user's uniforms, folded before they are rounded so that 1 - 1e-15 keeps its tail."""
    given = numeric("u", u)
    rounded = parameters.real("u", given, PROBABILITY)
    xp = np if isinstance(rounded, np.ndarray) else jnp
    exact = given.astype(np.float64) if xp is np else rounded
    upper = xp.minimum(exact - 1, -np.finfo(parameters.dtype).tiny).astype(parameters.dtype)
    parameters.values["u"] = xp.where(exact < 0.5, rounded, upper)


def apply(law: Law, u: ArrayLike) -> Array:
    fold(u, law.parameters)
    shape = law.parameters.shape
    values, ok = law.parameters.aligned(len(shape))
    result, fits = _apply(values, ok, law.quantile, shape, law.dtype, law.open_below)
    check_fit(fits, law.dtype)
    return result


@compiled("quantile", "shape", "dtype", "open_below")
def _apply(
    values: dict[str, Array],
    ok: Array,
    quantile: Callable[..., Array],
    shape: tuple[int, ...],
    dtype: np.dtype,
    open_below: bool,
) -> tuple[Array, Array | None]:
    folded = jnp.broadcast_to(values.pop("u"), shape)
    if open_below:
        folded = jnp.where(folded == 0, np.finfo(folded.dtype).tiny, folded)
    return finish(quantile(folded, **values), dtype, ok)
