"""Continuous laws drawn by inversion, from one uniform each."""

from jax.typing import ArrayLike, DTypeLike

from .._core.checks import Shape
from ..generators._state import State
from ..transforms import _laws
from ._draw import Draws, invert


def exponential(
    state: State,
    *,
    rate: ArrayLike = 1.0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density rate exp(-rate x); the mean is 1 / rate."""
    return invert(state, _laws.exponential(dtype, rate), shape)


def normal(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Mean `loc` and standard deviation `scale`. Draws reach 9 deviations, in float32 too.

    >>> import jaxsim as js
    >>> state, x = js.normal(js.seed(0), 100.0, 10.0, shape=(10_000,))
    >>> round(float(x.mean())), round(float(x.std()))
    (100, 10)
    """
    return invert(state, _laws.normal(dtype, loc, scale), shape)


def truncated_normal(
    state: State,
    lower: ArrayLike,
    upper: ArrayLike,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """A normal kept to [lower, upper], which are in the units of the draws and may be infinite."""
    return invert(state, _laws.truncated_normal(dtype, lower, upper, loc, scale), shape)


def lognormal(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The exponential of a normal with mean `loc` and standard deviation `scale`."""
    return invert(state, _laws.lognormal(dtype, loc, scale), shape)


def cauchy(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density proportional to 1 / (1 + z**2), for z = (x - loc) / scale."""
    return invert(state, _laws.cauchy(dtype, loc, scale), shape)


def laplace(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Density proportional to exp(-|x - loc| / scale)."""
    return invert(state, _laws.laplace(dtype, loc, scale), shape)


def logistic(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """F(x) = 1 / (1 + exp(-(x - loc) / scale))."""
    return invert(state, _laws.logistic(dtype, loc, scale), shape)


def gumbel(
    state: State,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """The law of maxima: F(x) = exp(-exp(-(x - loc) / scale))."""
    return invert(state, _laws.gumbel(dtype, loc, scale), shape)


def weibull(
    state: State,
    concentration: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """P(X > x) = exp(-(x / scale)**concentration)."""
    return invert(state, _laws.weibull(dtype, concentration, scale), shape)


def pareto(
    state: State,
    concentration: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """P(X > x) = (scale / x)**concentration for x >= scale. NumPy's draws are 1 less."""
    return invert(state, _laws.pareto(dtype, concentration, scale), shape)


def triangular(
    state: State,
    low: ArrayLike,
    mode: ArrayLike,
    high: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """A density that rises from `low` to `mode` and falls to `high`."""
    return invert(state, _laws.triangular(dtype, low, mode, high), shape)
