"""A user's own uniforms, on their way into a transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import checks
from .._core.parameters import PROBABILITY, Parameters, numeric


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


def with_uniforms(u: ArrayLike, parameters: Parameters) -> tuple[dict[str, Array], Any]:
    """The parameters and `u` as JAX arrays of one rank, and where they are valid."""
    parameters.real("u", u, PROBABILITY)
    values, ok = parameters.aligned(len(parameters.shape))
    return jax.tree.map(jnp.asarray, values), ok


def with_complements(u: ArrayLike, parameters: Parameters) -> tuple[dict[str, Array], Any]:
    """The same with `v` = 1 - u as well."""
    parameters.real("u", u, PROBABILITY)
    parameters.add("v", parameters.complement("u"))
    return with_uniforms(u, parameters)
