"""The laws drawn by inversion: for each, its quantile and what its parameters may be."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._core import checks
from .._core.control import traced
from .._core.parameters import (
    FINITE,
    NON_NEGATIVE,
    NOT_NAN,
    POSITIVE,
    POSITIVE_PROBABILITY,
    PROBABILITY,
    Parameters,
    Rule,
)
from . import _counts, _gamma, _normal
from ._elementary import hazard, log, log1p, log_pair, unfold
from ._law import Law, count_dtype, largest_count

Dtype = DTypeLike | None


def _real(quantile: Callable[..., Array], dtype: Dtype, open_below: bool, **given: Any) -> Law:
    """A continuous law; each of `given` is a value and its rule."""
    parameters = Parameters(checks.float_dtype(dtype))
    for name, (value, rule) in given.items():
        parameters.real(name, value, rule)
    return Law(quantile, parameters, parameters.dtype, open_below)


def _located(standard: Callable[[Array], Array]) -> Callable[[Dtype, Any, Any], Law]:
    """The location-scale family of a law on the whole line."""

    def quantile(folded: Array, loc: Array, scale: Array) -> Array:
        return loc + scale * standard(folded)

    def law(dtype: Dtype, loc: Any, scale: Any) -> Law:
        return _real(quantile, dtype, True, loc=(loc, FINITE), scale=(scale, NON_NEGATIVE))

    return law


def _signed(folded: Array, size: Array) -> Array:
    return jnp.where(folded < 0, size, -size)


def _cauchy(folded: Array) -> Array:
    # The tangent's argument stays below pi / 4, away from the pole.
    tail = abs(folded)
    tangent = jnp.tan(math.pi * jnp.where(tail < 0.25, tail, 0.5 - tail))
    return _signed(folded, jnp.where(tail < 0.25, 1 / jnp.where(tail < 0.25, tangent, 1), tangent))


def _laplace(folded: Array) -> Array:
    return _signed(folded, -log(2 * abs(folded)))


def _logistic(folded: Array) -> Array:
    tail = abs(folded)
    return _signed(folded, log1p((1 - 2 * tail) / tail))


def _gumbel(folded: Array) -> Array:
    return -log(hazard(-folded))


normal = _located(_normal.standard)
cauchy = _located(_cauchy)
laplace = _located(_laplace)
logistic = _located(_logistic)
gumbel = _located(_gumbel)


def _exponential(folded: Array, rate: Array) -> Array:
    return hazard(folded) / rate


def exponential(dtype: Dtype, rate: Any) -> Law:
    return _real(_exponential, dtype, False, rate=(rate, POSITIVE))


def _capped_exp(x: Array) -> Array:
    """exp(x) within the positive normal floats, so that its derivative is finite too."""
    info = np.finfo(x.dtype)
    return jnp.exp(jnp.clip(x, math.log(info.tiny) + 1e-3, math.log(info.max) - 1e-3))


def _lognormal(folded: Array, loc: Array, scale: Array) -> Array:
    return _capped_exp(loc + scale * _normal.standard(folded))


def lognormal(dtype: Dtype, loc: Any, scale: Any) -> Law:
    limit = math.floor(-math.log(np.finfo(checks.float_dtype(dtype)).tiny))
    fits = Rule(f"from -{limit} to {limit}, or exp(loc) overflows", lambda x: abs(x) <= limit)
    return _real(_lognormal, dtype, True, loc=(loc, fits), scale=(scale, NON_NEGATIVE))


def _weibull(folded: Array, concentration: Array, scale: Array) -> Array:
    return scale * _capped_exp(log(hazard(folded)) / concentration)


def weibull(dtype: Dtype, concentration: Any, scale: Any) -> Law:
    return _real(
        _weibull, dtype, True, concentration=(concentration, POSITIVE), scale=(scale, POSITIVE)
    )


def _pareto(folded: Array, concentration: Array, scale: Array) -> Array:
    return scale * _capped_exp(hazard(folded) / concentration)


def pareto(dtype: Dtype, concentration: Any, scale: Any) -> Law:
    top = np.finfo(checks.float_dtype(dtype)).maxexp
    allowed = f"finite and above 1/{top}, or the median overflows"
    rule = Rule(allowed, lambda x: (x > 1 / top) & (x < np.inf))
    return _real(
        _pareto, dtype, False, concentration=(concentration, rule), scale=(scale, POSITIVE)
    )


def _triangular(folded: Array, low: Array, mode: Array, high: Array) -> Array:
    u, v = unfold(folded)
    width = high - low
    before, after = (mode - low) / width, (high - mode) / width
    rising = jnp.where(folded < 0, v > after, u < before)
    # Measured from the nearer end, so that a mode at that end causes no cancellation.
    area = jnp.where(rising, u * before, v * after)
    root = jnp.sqrt(jnp.maximum(area, np.finfo(u.dtype).tiny))
    rest = jnp.where(rising, v + u * after, u + v * before) / (1 + root)
    from_low, from_high = jnp.where(rising, root, rest), jnp.where(rising, rest, root)
    return jnp.where(from_low < 0.5, low + width * from_low, high - width * from_high)


def triangular(dtype: Dtype, low: Any, mode: Any, high: Any) -> Law:
    law = _real(
        _triangular, dtype, True, low=(low, FINITE), mode=(mode, FINITE), high=(high, FINITE)
    )
    law.parameters.require(
        lambda a, m, b: (a <= m) & (m <= b) & (a < b) & (b - a < np.inf),
        "need low <= mode <= high with a positive, finite width, got {low}, {mode}, {high}",
        low=0.0,
        mode=0.5,
        high=1.0,
    )
    return law


def truncated_normal(dtype: Dtype, lower: Any, upper: Any, loc: Any, scale: Any) -> Law:
    bounds = {"lower": (lower, NOT_NAN), "upper": (upper, NOT_NAN)}
    law = _real(
        _normal.truncated, dtype, True, **bounds, loc=(loc, FINITE), scale=(scale, POSITIVE)
    )
    message = "lower must be below upper, got lower={lower} and upper={upper}"
    law.parameters.require(lambda a, b: a < b, message, lower=0.0, upper=1.0)
    return law


def gamma(dtype: Dtype, concentration: Any, rate: Any) -> Law:
    return _real(
        _gamma.quantile, dtype, True, concentration=(concentration, POSITIVE), rate=(rate, POSITIVE)
    )


def poisson(dtype: Dtype, rate: Any) -> Law:
    parameters, dtype = Parameters(checks.float_dtype()), checks.int_dtype(dtype)
    # Ten deviations and a little more cover the farthest draw that 64 bits can give.
    limit = float((math.isqrt(largest_count(dtype)) - 5) ** 2 - 10)
    allowed = f"from 0 to {limit:.6g}, so that the counts fit {dtype.name}"
    parameters.real("rate", rate, Rule(allowed, lambda x: (x >= 0) & (x <= limit)))
    return Law(_counts.poisson, parameters, dtype)


def binomial(dtype: Dtype, n: Any, p: Any) -> Law:
    parameters, dtype = Parameters(checks.float_dtype()), checks.int_dtype(dtype)
    parameters.whole("n", n, 0, largest_count(dtype), count_dtype())
    parameters.real("p", p, PROBABILITY)
    return Law(_counts.binomial, parameters, dtype)


def decay_rate(p: Array) -> Array:
    """-log(1 - p): a geometric is the ceiling of an exponential of this rate."""
    return jnp.where(p < 1, -log_pair(1 - p, -p), np.inf)


def failures(folded: Array, p: Array) -> Array:
    trials = jnp.ceil(hazard(folded) / decay_rate(p))
    return jnp.clip(trials, 1, 0.75 * np.iinfo(count_dtype()).max).astype(count_dtype()) - 1


def _geometric(folded: Array, p: Array, first: Array) -> Array:
    return failures(folded, p) + first


def counts_trials(count: str) -> bool:
    return checks.choice("count", count, ("trials", "failures")) == "trials"


def geometric(dtype: Dtype, p: Any, count: str) -> Law:
    parameters, dtype = Parameters(checks.float_dtype()), checks.int_dtype(dtype)
    value = parameters.real("p", p, POSITIVE_PROBABILITY)
    if not traced(value):
        # Below this, more than one draw in 1e9 overflows.
        least = -math.expm1(math.log(1e-9) / largest_count(dtype))
        message = f"p must be at least {least:.3g}, or the counts overflow {dtype.name}"
        checks.require(value >= least, message + ", got {value}", value=value)
    parameters.add("first", np.array(counts_trials(count), count_dtype()))
    return Law(_geometric, parameters, dtype)
