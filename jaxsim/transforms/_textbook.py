"""The constructions of a first course, written to be read.

Their cost grows with the parameters, and sums of many terms round. The samplers have neither fault.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.parameters import FINITE, NOT_NAN, Parameters, numeric
from .._execution import control
from ..laws._bernoulli import trials
from ..laws._exponential import transform as exponential
from ..laws._geometric import transform as geometric
from ..laws._given_uniforms import uniform_dtype, with_uniforms
from ..laws._uniform import transform as uniform

Function = Callable[[Array], Any]
MAX_TERMS = 2**20


def _rows(u: ArrayLike, name: str, value: ArrayLike) -> Any:
    """A parameter that is shared along the last axis of `u`."""
    if not numeric("u", u).ndim:
        raise ValueError("u must have a last axis that holds the uniforms of one draw")
    return numeric(name, value)[..., None]


def _trials(u: ArrayLike, p: ArrayLike) -> tuple[Array, Any]:
    parameters = Parameters(uniform_dtype(u))
    parameters.chance(_rows(u, "p", p), None)
    successes, ok = trials(u, parameters)
    return successes, jnp.broadcast_to(ok, successes.shape).all(-1)


def binomial_by_trials(u: ArrayLike, p: ArrayLike) -> Array:
    """Make a binomial draw by counting the trials with `u < p`.

    The length of the last axis is the number of trials.

    Args:
        u: The uniforms of one draw, on the last axis.
        p: The probability of success in each trial.

    Returns:
        One draw for each row of `u`.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> int(js.transforms.binomial_by_trials([0.1, 0.7, 0.4], 0.5))
        2
    """
    successes, ok = _trials(u, p)
    return checks.mark(successes.sum(-1), ok)


def geometric_by_trials(u: ArrayLike, p: ArrayLike) -> Array:
    """Make a geometric draw by counting the trials up to the first with `u < p`.

    Args:
        u: The uniforms of one draw, on the last axis.
        p: The probability of success in each trial.

    Returns:
        One draw for each row of `u`.

    Raises:
        ValueError: If a concrete row has no success, or an argument is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> int(js.transforms.geometric_by_trials([0.9, 0.7, 0.4], 0.5))
        3
    """
    successes, ok = _trials(u, p)
    ok &= checks.require(
        successes.any(-1), "a row of u has no success; give each row more uniforms"
    )
    return checks.mark(successes.argmax(-1) + 1, ok)


def negative_binomial_by_sum(u: ArrayLike, p: ArrayLike) -> Array:
    """Make a negative binomial draw as a sum of geometric ones.

    With k uniforms in a row, it counts the trials up to success number k.

    Args:
        u: The uniforms of one draw, on the last axis.
        p: The probability of success in each trial.

    Returns:
        One draw for each row of `u`.

    Raises:
        ValueError: If a concrete count overflows, or an argument is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> int(js.transforms.negative_binomial_by_sum([0.4, 0.6], 0.5))
        3
    """
    waits = geometric(u, _rows(u, "p", p))
    # A running sum of positive counts turns negative when it first wraps.
    totals = jnp.cumsum(waits, -1)
    ok = checks.require(
        ((waits > 0) & (totals > 0)).all(-1), f"a count overflows {waits.dtype.name}"
    )
    return checks.mark(waits.sum(-1), ok)


def gamma_by_sum(u: ArrayLike, *, rate: ArrayLike = 1.0) -> Array:
    """Make a gamma draw as a sum of exponential ones.

    The length of the last axis is the shape parameter.

    Args:
        u: The uniforms of one draw, on the last axis.
        rate: The rate, which is 1 over the scale. A rate of 0 gives infinity.

    Returns:
        One draw for each row of `u`.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.gamma_by_sum([0.5, 0.5])), 4)
        1.3863
    """
    return exponential(u, rate=_rows(u, "rate", rate)).sum(-1)


def _add_up(
    u: Array, ok: Any, first: Any, following: Callable[[Array, Any], tuple[Array, Any]]
) -> Array:
    """The smallest k with P(0) + ... + P(k) > u.

    `following(k, carry)` gives P(k) and the next carry. The search also ends where the terms
    stop changing a total that is 1 to rounding.
    """
    slack = np.finfo(u.dtype).eps ** 0.5 * 8

    def searching(loop: tuple[Any, ...]) -> Array:
        k, _, total, stalled, _ = loop
        return (total <= u) & ~stalled & (k < MAX_TERMS)

    def add_term(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        k, found, total, _, carry = loop
        term, carry = following(k.astype(u.dtype), carry)
        grown = total + jnp.asarray(term, u.dtype)
        found = jnp.where((total <= u) & (grown > total), k, found)
        return k + 1, found, grown, ~(grown > total) & ~(grown < 1 - slack), carry

    zero = jnp.zeros(u.shape, checks.int_dtype())
    start = (jnp.zeros((), zero.dtype), zero, jnp.zeros_like(u), jnp.zeros(u.shape, bool), first)
    _, found, total, *_ = control.while_loop(searching, add_term, start)
    mark_discrete(u, total)
    reached = ((total > u) | (total >= 1 - slack)) & (total <= 1 + slack)
    message = "the probabilities must sum to 1 within 2**20 terms, got {total}"
    return checks.mark(found, ok & checks.require(reached, message, total=total))


def discrete_from_pmf(u: ArrayLike, pmf: Function) -> Array:
    """Invert a distribution on 0, 1, 2, ... by adding up its probabilities.

    Args:
        u: Uniforms from 0 to 1.
        pmf: The probability of k, which it gets as a float.

    Returns:
        For each u, the smallest count whose cdf is above it.

    Raises:
        ValueError: If the concrete probabilities do not sum to 1 within `2**20` terms.

    Examples:
        >>> import jaxsim as js
        >>> int(js.transforms.discrete_from_pmf(0.8, lambda k: 0.5 ** (k + 1)))
        2
    """
    values, ok = with_uniforms(u, Parameters(uniform_dtype(u)))
    checks.traceable("pmf", pmf, jnp.zeros((), values["u"].dtype))
    return _add_up(values["u"], ok, None, lambda k, _: (pmf(k), None))


def _by_ratio(u: Array, ok: Any, log_first: Array, ratio: Function) -> Array:
    # A term is a mantissa and a power of two, since the first may be far too small for a float.
    twos = jnp.floor(log_first / np.log(2).item())
    first = jnp.broadcast_arrays(jnp.exp(log_first - twos * np.log(2).item()), twos, u)[:2]

    def following(k: Array, term: list[Array]) -> tuple[Array, list[Array]]:
        mantissa, shift = jnp.frexp(term[0] * ratio(k))
        return term[0] * 2 ** term[1], [mantissa, term[1] + shift.astype(u.dtype)]

    return _add_up(u, ok, list(first), following)


def discrete_from_ratio(u: ArrayLike, log_first: ArrayLike, ratio: Function) -> Array:
    """Invert a distribution on 0, 1, 2, ... from the ratios of its probabilities.

    Args:
        u: Uniforms from 0 to 1.
        log_first: The logarithm of `P(0)`.
        ratio: `P(k + 1) / P(k)` as a function of k, which it gets as a float.

    Returns:
        For each u, the smallest count whose cdf is above it.

    Raises:
        ValueError: If the concrete probabilities do not sum to 1 within `2**20` terms.

    Examples:
        >>> import jaxsim as js
        >>> int(js.transforms.discrete_from_ratio(0.5, -5.0, lambda k: 5 / (k + 1)))  # Poisson
        5
    """
    parameters = Parameters(uniform_dtype(u))
    parameters.real("log_first", log_first, FINITE)
    values, ok = with_uniforms(u, parameters)
    checks.traceable("ratio", ratio, jnp.zeros((), parameters.dtype))
    return _by_ratio(
        jnp.broadcast_to(values["u"], parameters.shape), ok, values["log_first"], ratio
    )


def binomial_by_recursion(u: ArrayLike, n: ArrayLike, p: ArrayLike) -> Array:
    """Invert the binomial distribution by adding up its probabilities.

    Each comes from the last by `P(j + 1) = P(j) * p / (1 - p) * (n - j) / (j + 1)`.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        n: The number of trials, up to 10,000.
        p: The probability of success in each trial.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> int(js.transforms.binomial_by_recursion(0.5, 10, 0.3))
        3
    """
    parameters = Parameters(uniform_dtype(u))
    parameters.whole("n", n, 0, 10_000, checks.int_dtype())
    parameters.chance(p, None)
    values, ok = with_uniforms(u, parameters)
    certain, size = values["q"] == 0, values["n"].astype(parameters.dtype)
    chance, miss = jnp.where(certain, 0, values["p"]), jnp.where(certain, 1, values["q"])
    count = _by_ratio(
        jnp.broadcast_to(values["u"], parameters.shape),
        ok,
        size * jnp.where(chance > 0.5, jnp.log(miss), jnp.log1p(-chance)),
        lambda j: chance / miss * (size - j) / (j + 1),
    )
    return jnp.where(certain & (count == 0), values["n"], count)


def generalized_inverse(
    u: ArrayLike, cdf: Function, support: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)
) -> Array:
    """Find the least x with `cdf(x) >= u`, by bisection to the last bit.

    The derivative is NaN at a jump.

    Args:
        u: Uniforms from 0 to 1.
        cdf: An elementwise cdf in JAX. It may jump or be flat.
        support: The least and the greatest value, which may be infinite.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If the cdf does not reach a concrete u within the support.

    Examples:
        >>> import jaxsim as js
        >>> round(float(js.transforms.generalized_inverse(0.25, lambda x: x * x, (0, 1))), 4)
        0.5
    """
    parameters = Parameters(uniform_dtype(u))
    parameters.real("low", support[0], NOT_NAN)
    parameters.real("high", support[1], NOT_NAN)
    message = "support must be (low, high) with low < high, got ({low}, {high})"
    parameters.require(lambda a, b: a < b, message, low=0.0, high=1.0)
    largest = np.finfo(parameters.dtype).max
    parameters.values = {
        name: end.clip(-largest, largest) for name, end in parameters.values.items()
    }
    values, ok = with_uniforms(u, parameters)
    target = jnp.broadcast_to(values["u"], parameters.shape)
    checks.traceable("cdf", cdf, target)
    integer = np.dtype(f"int{8 * target.dtype.itemsize}")

    def rank(x: Array) -> Array:
        """Floats as integers in the same order, so that halving ends in a fixed number of steps."""
        size = lax.bitcast_convert_type(abs(x), integer)
        return jnp.broadcast_to(jnp.where(x < 0, -size, size), target.shape)

    def point(i: Array) -> Array:
        size = lax.bitcast_convert_type(abs(i), target.dtype)
        return jnp.where(size < np.finfo(size.dtype).tiny, 0, jnp.where(i < 0, -size, size))

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low & high) + ((low ^ high) >> 1)
        enough = cdf(point(middle)) >= target
        return jnp.where(enough, low, jnp.minimum(middle + 1, high)), jnp.where(
            enough, middle, high
        )

    ends = (rank(values["low"]), rank(values["high"]))
    found = point(control.repeat(8 * integer.itemsize, halve, ends)[1])

    def divide(slope: Function, change: Array) -> Array:
        """By the density. At a jump of the cdf the derivative is not known."""
        density = slope(jnp.ones_like(change))
        smooth = abs(cdf(found) - target) < np.finfo(target.dtype).eps ** 0.5
        return change / jnp.where(smooth, density, np.nan)

    x = lax.custom_root(lambda x: cdf(x) - target, found, lambda _, x: x, divide)
    reached = cdf(x) >= target - 4 * np.finfo(x.dtype).eps
    ok &= checks.require(reached, "cdf does not reach u = {u} within the support", u=target)
    return checks.mark(x, ok)


def accept_in_box(
    u: ArrayLike,
    v: ArrayLike,
    pdf: Function,
    support: tuple[ArrayLike, ArrayLike],
    bound: ArrayLike,
) -> tuple[Array, Array]:
    """Make candidates for rejection, and say which of them lie under a density.

    Args:
        u: Uniforms that place the candidates in `support`.
        v: Uniforms that give each candidate a height below `bound`.
        pdf: An elementwise density, which need not be normalised.
        support: The least and the greatest candidate.
        bound: A bound on the density.

    Returns:
        The candidates, and whether each is accepted.

    Raises:
        ValueError: If a concrete density is negative or above the bound.

    Examples:
        >>> import jaxsim as js
        >>> x, kept = js.transforms.accept_in_box([0.2, 0.8], 0.5, lambda x: x, (0, 1), 1)
        >>> kept.tolist()
        [False, True]
    """
    x = uniform(u, *support)
    checks.traceable("pdf", pdf, x)
    density = pdf(x)
    mark_discrete(v, density, bound)
    message = "pdf must lie between 0 and bound, got {density} at {x}"
    ok = checks.require(
        (density >= 0) & (density <= jnp.asarray(bound)), message, density=density, x=x
    )
    return checks.mark(x, ok), checks.mark(uniform(v, 0, bound) < density, ok)
