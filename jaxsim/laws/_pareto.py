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
    """Draw from the Pareto distribution.

    `P(X > x) = (scale / x)**concentration` for `x >= scale`.

    This is NumPy's `scale * (1 + pareto(concentration))` and SciPy's `pareto(concentration, 0,
    scale)`. The method is inversion.

    Args:
        state: The generator's state.
        concentration: The exponent of the tail.
        scale: The least value.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The float dtype of the draws; see `jaxsim.normal`.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.pareto(js.seed(0), 6.0, shape=10_000)
        >>> round(float(x.mean()), 1)
        1.2
    """
    return PARETO.sample(state, shape, dtype, concentration=concentration, scale=scale)


def transform(u: ArrayLike, concentration: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """Apply the quantile function of the Pareto distribution.

    It is `scale * (1 - u)**(-1 / concentration)`. `jaxsim.pareto` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        concentration: The exponent of the tail.
        scale: The least value.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.pareto(0.75, 2.0)), 4)
        2.0
    """
    return PARETO.transform(u, concentration=concentration, scale=scale)
