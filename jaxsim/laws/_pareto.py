"""The Pareto law, by inversion: 1 - F(x) = (scale / x)**concentration."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from .._core.parameters import NON_NEGATIVE, Parameters, Rule
from .._special.elementary import capped_exp, hazard
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws


def quantile(exponential: Array, concentration: Array, scale: Array) -> Array:
    return scale * capped_exp(exponential / concentration)


def _prepare(parameters: Parameters, dtype: np.dtype, concentration: Any) -> None:
    top = np.finfo(parameters.dtype).maxexp
    allowed = f"above 1/{top}, or the median overflows"
    parameters.real("concentration", concentration, Rule(allowed, lambda x: x > 1 / top))


PARETO = Law(
    standard=hazard,
    quantile=quantile,
    rules={"scale": NON_NEGATIVE},
    prepare=_prepare,
    support=lambda concentration, scale: (scale, np.inf),
    takes_zero=True,
    reference=lambda stats, concentration, scale: stats.pareto(concentration, 0, scale),
)


def pareto(
    state: State,
    concentration: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """P(X > x) = (scale / x)**concentration for x >= scale. NumPy's draws are 1 less."""
    return PARETO.sample(state, shape, dtype, concentration=concentration, scale=scale)


def transform(u: ArrayLike, concentration: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """scale (1 - u)**(-1 / concentration)."""
    return PARETO.transform(u, concentration=concentration, scale=scale)
