"""Quantile functions on a user's own uniforms. The samplers of the same names define the laws."""

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import _laws
from ._law import apply, uniform_dtype


def exponential(u: ArrayLike, *, rate: ArrayLike = 1.0) -> Array:
    """-log(1 - u) / rate."""
    return apply(_laws.exponential(uniform_dtype(u), rate), u)


def normal(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The normal quantile.

    >>> import jaxsim as js
    >>> round(float(js.transforms.normal(1e-15)), 4)
    -7.9413
    """
    return apply(_laws.normal(uniform_dtype(u), loc, scale), u)


def truncated_normal(
    u: ArrayLike, lower: ArrayLike, upper: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
) -> Array:
    """The quantile of a normal kept to [lower, upper], which are in the units of the result."""
    return apply(_laws.truncated_normal(uniform_dtype(u), lower, upper, loc, scale), u)


def lognormal(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """exp(normal(u, loc, scale))."""
    return apply(_laws.lognormal(uniform_dtype(u), loc, scale), u)


def cauchy(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc + scale tan(pi (u - 1/2))."""
    return apply(_laws.cauchy(uniform_dtype(u), loc, scale), u)


def laplace(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc + scale log(2u) below the median, and its mirror image above."""
    return apply(_laws.laplace(uniform_dtype(u), loc, scale), u)


def logistic(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc + scale log(u / (1 - u))."""
    return apply(_laws.logistic(uniform_dtype(u), loc, scale), u)


def gumbel(u: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """loc - scale log(-log(u))."""
    return apply(_laws.gumbel(uniform_dtype(u), loc, scale), u)


def weibull(u: ArrayLike, concentration: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """scale (-log(1 - u))**(1 / concentration)."""
    return apply(_laws.weibull(uniform_dtype(u), concentration, scale), u)


def pareto(u: ArrayLike, concentration: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """scale (1 - u)**(-1 / concentration)."""
    return apply(_laws.pareto(uniform_dtype(u), concentration, scale), u)


def triangular(u: ArrayLike, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> Array:
    """The quantile of the density that rises from `low` to `mode` and falls to `high`."""
    return apply(_laws.triangular(uniform_dtype(u), low, mode, high), u)


def gamma(u: ArrayLike, concentration: ArrayLike, *, rate: ArrayLike = 1.0) -> Array:
    """The x with F(x) = u, by Newton's method. Far slower than the sampler, but monotone."""
    return apply(_laws.gamma(uniform_dtype(u), concentration, rate), u)


def geometric(
    u: ArrayLike, p: ArrayLike, *, count: str = "trials", dtype: DTypeLike | None = None
) -> Array:
    """ceil(log(1 - u) / log(1 - p)), at least 1; one less with `count="failures"`."""
    return apply(_laws.geometric(dtype, p, count), u)


def poisson(u: ArrayLike, rate: ArrayLike, *, dtype: DTypeLike | None = None) -> Array:
    """The smallest count x with F(x) > u."""
    return apply(_laws.poisson(dtype, rate), u)


def binomial(u: ArrayLike, n: ArrayLike, p: ArrayLike, *, dtype: DTypeLike | None = None) -> Array:
    """The smallest count x with F(x) > u."""
    return apply(_laws.binomial(dtype, n, p), u)
