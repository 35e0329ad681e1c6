"""Poisson and binomial quantiles at a cost that does not depend on the parameters.

Below a mean of 20 the terms are summed. Above it an asymptotic series gives the quantile, and
a draw that lands within the series' error of a step is settled by summing after all.
"""

import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import limbs
from .._core.checks import count_dtype
from .._execution import control, layout, plan
from .._execution.deferring import deferred
from .._execution.retries import Search, repair
from .._execution.tiles import in_tiles
from . import coefficients, normal
from .elementary import log1p, polynomial, unfold

SMALL_MEAN = 20.0
_MAX_STEPS = 2**16
# The term at the mode, high enough that the farthest tail does not underflow.
_MODE_TERM = 2.0**90
_ROUGH_TERMS, _ROUGH_ERROR = 42, 1e-6
# Up to this mean, so few terms leave under one draw in 100,000 in doubt.
_TINY_MEAN, _FEW_TERMS = 1.5, 10
# A table pays for so many draws with the same parameters, and rough sums for so many in all.
_SHARING, _MANY = 32, 64
_OPERATIONS = 1500


class _Terms(NamedTuple):
    """P(k + 1) / P(k) = (n - k) odds / (k + 1), or odds / (k + 1) without `n`."""

    odds: Array
    n: Array | None = None

    def growth(self, k: Any) -> Array:
        return self.odds if self.n is None else jnp.maximum(self.n - k, 0) * self.odds

    def ratio(self, k: Array, up: Array) -> Array:
        """The next term over term k, going up or down."""
        return jnp.where(up, self.growth(k) / (k + 1), k / self.growth(k - 1))


class _Law(NamedTuple):
    """A law whose mean is whole + fraction. `d` is q - p, or None for the Poisson law's 1."""

    terms: _Terms
    whole: Array
    fraction: Array
    variance: Array
    d: Array | None


def _doubtful() -> np.ndarray:
    """The count that marks a draw which must be settled by summation."""
    return np.array(np.iinfo(count_dtype()).max, count_dtype())


def _wrapped(x: Array, dtype: np.dtype) -> Array:
    """A whole float of either sign as an unsigned integer. In float64 it must be below 2**51."""
    if x.dtype != np.float64 or dtype != np.uint64:
        return x.astype(f"int{8 * dtype.itemsize}").astype(dtype)
    # AVX2 cannot convert to 64-bit integers. This sum has the integer in its lowest bits.
    shift = np.float64(1.5 * 2**52)
    return lax.bitcast_convert_type(x + shift, np.uint64) - shift.view(np.uint64)


def _term_count(dtype: np.dtype) -> int:
    return 56 if dtype == np.float32 else 72


def _unless_cut_off(count: Array, upper: Array, target: Array, last: Array) -> Array:
    """Mark a draw as doubtful if it is so far out that the terms after the last one matter."""
    return jnp.where(upper & (target * (16 * np.finfo(last.dtype).eps) < last), _doubtful(), count)


def _by_sums(folded: Array, terms: _Terms) -> Array:
    """Count the steps of the cdf up to u. Each tail is summed from its own end."""
    masses = [jnp.ones_like(terms.growth(0))]
    for k in range(_term_count(folded.dtype) - 1):
        masses.append(masses[-1] * (terms.growth(k) * (1 / (k + 1))))
    total, *above = list(itertools.accumulate(masses[::-1]))[::-1]
    target, upper, dtype = abs(folded) * total, folded < 0, count_dtype()
    from_below = sum((mass <= target).astype(dtype) for mass in itertools.accumulate(masses[:-1]))
    from_above = sum((mass >= target).astype(dtype) for mass in above)
    return _unless_cut_off(jnp.where(upper, from_above, from_below), upper, target, masses[-1])


def _tails(folded: Array, terms: _Terms) -> tuple[Array, Array, Array, Array]:
    """By loops, the sums of `_by_sums`: below and above each step, its target and its last term."""

    def rise(carry: tuple[Array, Array], step: Array) -> tuple[Any, Any]:
        mass = carry[0] * (terms.growth(step[0]) * step[1])
        return (mass, carry[1] + mass), (mass, carry[1])

    one, k = jnp.ones_like(terms.growth(0)), np.arange(_term_count(folded.dtype) - 1)
    steps = np.stack([k, 1 / (k + 1)], 1).astype(folded.dtype)
    (last, _), (masses, below) = control.short_scan(rise, (one, one), steps)
    rest, above = control.short_scan(lambda total, mass: (total + mass,) * 2, 0 * one, masses[::-1])
    return below, above[::-1], abs(folded) * (rest + 1), last


def _by_sums_in_loops(folded: Array, terms: _Terms) -> Array:
    """The counts of `_by_sums` from a tenth of its code, for a branch that is seldom taken."""
    (below, above, target, last), upper = _tails(folded, terms), folded < 0

    def count(total: Array, sums: tuple[Array, Array]) -> tuple[Array, None]:
        is_passed = jnp.where(upper, sums[1] >= target, sums[0] <= target)
        return total + is_passed.astype(total.dtype), None

    total = control.scan(count, jnp.zeros(target.shape, count_dtype()), (below, above))[0]
    return _unless_cut_off(total, upper, target, last)


def _by_table(folded: Array, terms: _Terms) -> Array:
    """The same sums where draws share parameters: made once, then searched by bisection."""
    (below, above, target, last), upper = _tails(folded, terms), folded < 0

    def order(tail: Array, upper: Array) -> Array:
        """Integers that sort as the cumulative probability does."""
        bits = lax.bitcast_convert_type(tail, np.dtype(f"uint{8 * tail.dtype.itemsize}"))
        return jnp.where(upper, ~bits, bits)

    cuts = order(jnp.minimum(below, above), below >= above)
    count = layout.rank_among(cuts, order(target, upper)).astype(count_dtype())
    return _unless_cut_off(count, upper, target, last)


def _by_rough_sums(folded: Array, terms: _Terms, length: int = _ROUGH_TERMS) -> Array:
    """A short sum from 0 in float32. A draw within its error of a step is left in doubt."""
    # It is unfolded first, since a tiny negative would become -0.0, which stands for u = 0.
    u, terms = jax.tree.map(lambda x: x.astype(np.float32), (unfold(folded)[0], terms))
    odds, mean = terms.odds, terms.growth(0)
    # Term k + 1 is term k times scale / (k + 1) - fall.
    scale, fall = (odds, 0) if terms.n is None else (mean + odds, odds)
    exponent = odds if terms.n is None else terms.n * log1p(odds)
    # The measured error of the sum, with a margin; see test_rough_sums_error_bound.
    error = _ROUGH_ERROR * (exponent + 2)
    term, excess = jnp.exp(-exponent), u + error
    least, passed = jnp.uint32(2**31), jnp.uint32(0)
    for k in range(length):
        excess -= term
        term *= scale * (1 / (k + 1)) - fall
        # As unsigned integers, negative floats come after all the positive ones.
        bits = lax.bitcast_convert_type(excess, np.uint32)
        least, passed = lax.min(least, bits), passed + (bits >> 31)
    is_clear = (passed > 0) & (least > lax.bitcast_convert_type(2 * error, np.uint32))
    return jnp.where(is_clear, (length - passed).astype(count_dtype()), _doubtful())


def _by_series(folded: Array, whole: Array, fraction: Array, variance: Array, d: Any) -> Array:
    """For a mean of whole + fraction. Only the distance from `whole` is ever a float."""
    sigma = jnp.sqrt(jnp.maximum(variance, 1))
    z, inverse = normal.quantile(folded), 1 / sigma
    by_power: dict[int, Any] = defaultdict(float)
    for (order, power), row in coefficients.COUNTS.items():
        by_power[power] += polynomial(row, d * d) * (d if order % 2 else 1) * inverse ** (order - 1)
    x = sigma * z + (polynomial([by_power[j] for j in sorted(by_power)], z) + fraction + 0.5)
    steps = jnp.floor(x)
    # The measured error of the series with a margin; see test_series_error_bound.
    error = 3e-4 * (d * d + 0.01) * (z * z + 3) ** 5 * inverse**8
    close = jnp.minimum(x - steps, steps + 1 - x) < error
    doubt = (close & (error > sigma * np.finfo(z.dtype).eps)) | (abs(z) > 1.1 * sigma)
    return jnp.where(doubt, _doubtful(), whole + _wrapped(steps, whole.dtype))


class _Summation(NamedTuple):
    """A sum over the terms of the law, one at a time, for a draw that the series left in doubt.

    Phases 0 and 1 go from the mode to each end, for the total. Phase 2 comes back from the end on
    u's side until it reaches u's step of the cdf. In phase 3 it has finished.
    """

    phase: Array
    k: Array
    term: Array
    total: Array
    target: Array


def _first_term(inputs: tuple[Array, _Terms, Array]) -> _Summation:
    folded, mode = inputs[0], inputs[2].astype(inputs[0].dtype)
    peak = jnp.full_like(folded, _MODE_TERM)
    return _Summation(jnp.zeros(folded.shape, jnp.int32), mode, peak, peak, abs(folded) * peak)


def _next_term(inputs: tuple[Array, _Terms, Array], summation: _Summation) -> _Summation:
    (folded, terms, mode), (phase, k, term, total, target) = inputs, summation
    upper, mode = folded < 0, mode.astype(folded.dtype)
    up = upper == (phase == 1)
    following = term * terms.ratio(k, up)
    short = (following > 0) & jnp.where(upper, total < target, total <= target)
    matters = following > target * (np.finfo(folded.dtype).eps / 16)
    goes_on = jnp.where(phase < 2, matters, short) & (abs(k - mode) < _MAX_STEPS) & (phase < 3)
    moved = (phase, jnp.where(up, k + 1, k - 1), following, total + following, target)
    next_phase = limbs.where(
        phase == 0,
        (phase + 1, mode, jnp.full_like(term, _MODE_TERM), total, target),
        (jnp.minimum(phase + 1, 3), k, term, term, abs(folded) * total),
    )
    return _Summation(*limbs.where(goes_on, moved, next_phase))


_BY_SUMMATION = Search(
    _first_term,
    _next_term,
    lambda summation: summation.phase == 3,
    lambda summation: summation.k.astype(count_dtype()),
)


def _by_rough_sums_in_lanes(folded: Array, terms: _Terms, small: Array) -> Array:
    """A branch is cheap in a kernel, where it decides for just one vector of replicas."""
    *rows, lanes = shape = jnp.broadcast_shapes(folded.shape, small.shape)
    if rows and lanes >= _MANY:
        # Among all the elements of an array some draw is nearly always in doubt.
        given = folded, terms, small
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).reshape(-1, lanes), given)
        return lax.map(lambda own: _by_rough_sums_in_lanes(*own), each).reshape(shape)
    count = control.branch(
        terms.growth(0) > _TINY_MEAN,
        lambda: _by_rough_sums(folded, terms),
        lambda: _by_rough_sums(folded, terms, _FEW_TERMS),
    )
    if folded.dtype == np.float64:
        return count
    # In float32 any other way of summing could round to another count than fewer replicas get.
    is_in_doubt = small & (count == _doubtful())
    return control.branch(is_in_doubt, lambda: _by_sums_in_loops(folded, terms), lambda: count)


def _for_small_means(folded: Array, terms: _Terms, small: Array) -> Array:
    """Each way gives the same counts. Those that are not for a `small` mean are meaningless."""
    terms, size = (
        terms._replace(odds=jnp.where(small, terms.odds, 0)),
        math.prod(jnp.broadcast_shapes(folded.shape, small.shape)),
    )
    # In a thread, the exact sums of float64 would take all the registers.
    is_worth_it = size >= _MANY or plan.current().in_thread
    may_be_rough = is_worth_it and folded.dtype == np.float64 and plan.on_cpu()
    # Inside one kernel, a search of a table of 64-bit cuts is slower than the rough sums.
    if size >= _SHARING * small.size and not (may_be_rough and plan.current().in_kernel):
        return _by_table(folded, terms)
    if size >= _MANY and plan.current().in_kernel and not plan.current().in_thread:
        return _by_rough_sums_in_lanes(folded, terms, small)
    if may_be_rough:
        return _by_rough_sums(folded, terms)
    if plan.on_cpu():
        return _by_sums(folded, terms)
    # On a GPU, XLA writes the terms to memory, which takes 180 bytes for each draw.
    return in_tiles(_by_sums, (folded, terms), count_dtype(), plan.current().tile // 64)


def _quantile_now(folded: Array, law: _Law) -> Array:
    terms, whole, fraction, variance, d = law
    small, shape = whole < int(SMALL_MEAN), jnp.broadcast_shapes(folded.shape, whole.shape)
    count = control.shortcut(
        small,
        lambda: _for_small_means(folded, terms, small),
        lambda: jnp.zeros(shape, count_dtype()),
    )

    def series() -> Array:
        large = _by_series(folded, whole, fraction, variance, 1.0 if d is None else d)
        return jnp.where(small, count, jnp.where(folded == 0, 0, large))

    count = control.shortcut(~small, series, lambda: count)
    return repair(count, count == _doubtful(), (folded, terms, whole), _BY_SUMMATION)


def _quantile(folded: Array, law: _Law) -> Array:
    return deferred(_quantile_now, (folded, law), count_dtype(), _OPERATIONS)


def poisson(folded: Array, rate: Array) -> Array:
    # Any larger rate overflows every dtype just as this one does.
    rate = jnp.minimum(lax.stop_gradient(rate), 0.75 * float(_doubtful()))
    whole, dtype = jnp.floor(rate), count_dtype()
    if rate.dtype == np.float64 and dtype == np.uint64:
        high = jnp.floor(whole * 2.0**-32)
        count = _wrapped(high, dtype) << 32 | _wrapped(whole - high * 2.0**32, dtype)
    else:
        count = whole.astype(dtype)
    return _quantile(folded, _Law(_Terms(rate), count, rate - whole, rate, None))


def binomial(folded: Array, n: Array, p: Array, q: Array, scale: Any = 1) -> Array:
    """The binomial quantile, given both p and q = 1 - p.

    There are n `scale` trials, for a power of two. If it is not 1, p <= q and p scale < 1.
    """
    folded, p, q = lax.stop_gradient((folded, p, q))
    tiny = np.finfo(folded.dtype).tiny
    n = n.astype(count_dtype())
    flip, rare = p > q, jnp.minimum(p, q)
    mirrored = jnp.where(flip, jnp.where(folded == 0, -tiny, -folded), folded)

    # n p exactly: a float product would be off by many counts.
    places = rare.dtype.itemsize // 2
    n, rare = jnp.broadcast_arrays(n, rare)
    digits = limbs.from_array(n)[: n.dtype.itemsize // 4]
    mean = limbs.multiply(limbs.from_fraction(rare * scale, places), digits, places + len(digits))
    fraction = limbs.to_float(mean[places - 2 : places], rare.dtype) * 2.0**-64
    size = n.astype(rare.dtype) * scale
    terms = _Terms(rare / (1 - rare), size)
    whole, variance = limbs.to_array(mean[places:]), size * rare * (1 - rare)
    count = _quantile(mirrored, _Law(terms, whole, fraction, variance, 1 - 2 * rare))

    count = jnp.where(flip, n - count, count)
    count = jnp.where((folded == 0) & (q > 0), 0, count)
    return jnp.where((folded == -tiny) & (p > 0), n, count)
