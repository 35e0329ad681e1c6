"""The hypergeometric laws, by rejection from a flat top with geometric tails.

The log probabilities are concave, so lines bound them. The mode is found in 64 bits whatever JAX's
mode, and only distances from it are ever floats.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, limbs
from .._core.checks import Shape, count_dtype, largest_count
from .._core.parameters import Parameters, numeric, whole
from .._core.tracing import traced
from .._execution import control, layout
from .._special.elementary import log, log_pair, polynomial, unfold
from ..generators._bits import Bits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws, positive
from ._reference import ReferenceLaw
from ._rejecting import until_accepted

# lgamma(x) less Stirling's formula: its series, and its first values, where that is not yet exact.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_FIRST = [
    math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(math.tau) / 2 for x in range(1, 12)
]
# A count that is d above the mode moves the four cells of the urn's table by these times d.
_SIGNS = (1, -1, -1, 1)


class _Tail(NamedTuple):
    """From `start` past the mode on, the envelope is exp(level - slope (distance - start))."""

    start: Array
    level: Array
    slope: Array
    mass: Array


class _Urn(NamedTuple):
    """`cells` holds 1 + the good drawn, good left, bad drawn and bad left, at the mode.

    `tilt` is the logarithm of their odds ratio.
    """

    cells: tuple[Array, ...]
    tilt: Array


def _remainder(x: Array) -> Array:
    inverse = 1 / x
    value = inverse * polynomial(_SERIES, inverse * inverse)
    for whole_number, exact in enumerate(_FIRST[: 2 if x.dtype == np.float32 else None], 1):
        value = jnp.where(x == whole_number, exact, value)
    return value


def _log_ratio(urn: _Urn, d: Array) -> Array:
    """log P(mode + d) / P(mode), with the large terms of Stirling's formula cancelled by hand."""
    series = [(-1) ** k / (k * (k - 1)) for k in range(2, 12 if d.dtype == np.float32 else 24)]
    total = -d * urn.tilt
    for sign, cell in zip(_SIGNS, urn.cells, strict=True):
        moved, t = cell + sign * d, sign * d / cell
        growth = log_pair(moved / cell, t)
        excess = jnp.where(abs(t) < 0.25, t * t * polynomial(series, t), (1 + t) * growth - t)
        term = cell * excess - growth / 2 + (_remainder(moved) - _remainder(cell))
        total -= jnp.where(moved >= 1, term, np.inf)
    return total


def _tail(urn: _Urn, side: int) -> _Tail:
    """One tail of the envelope: a tangent to a parabola that lies above the log probabilities."""
    a, b, c, d = urn.cells if side > 0 else (urn.cells[i] for i in (1, 0, 3, 2))
    # A tangent at 1.4 standard deviations accepts 88% of candidates for a near-normal law.
    touch = jnp.maximum(jnp.floor(jnp.sqrt(2 / (1 / a + 1 / b + 1 / c + 1 / d)) + 0.5), 2)
    first = jnp.maximum(side * urn.tilt + 1 / b + 1 / c, 0)
    bend = 1 / (a + touch) + 1 / b + 1 / c + 1 / (d + touch)
    slope, lift = first + (touch - 1) * bend, bend * touch * (touch - 1) / 2
    start, end = jnp.maximum(jnp.ceil(lift / slope), 1), jnp.minimum(b, c)
    level = lift - slope * start
    mass = jnp.where(start < end, jnp.exp(level) / -jnp.expm1(-slope), 0)
    return _Tail(jnp.minimum(start, end), level, slope, mass)


def _attempt(candidate: Bits, test: Bits, urn: _Urn) -> Array:
    """The distance from the mode if it is accepted, else NaN."""
    left, right, dtype = _tail(urn, -1), _tail(urn, 1), urn.tilt.dtype
    u, v = unfold(positive(candidate, dtype))
    total = left.mass + (left.start + right.start - 1) + right.mass
    on_left, on_right = u * total < left.mass, v * total < right.mass
    tail = _Tail(*limbs.where(on_left, left, right))
    steps = jnp.floor(
        -log(jnp.minimum(jnp.where(on_left, u, v) * total / tail.mass, 1)) / tail.slope
    )
    flat = jnp.minimum(jnp.floor(u * total - left.mass) - left.start + 1, right.start - 1)
    d = jnp.where(on_left, -tail.start - steps, jnp.where(on_right, tail.start + steps, flat))
    envelope = jnp.where(on_left | on_right, tail.level - tail.slope * steps, 0)
    return jnp.where(test.uniform(dtype) < jnp.exp(_log_ratio(urn, d) - envelope), d, np.nan)


def _draw(bits: Bits, good: Array, bad: Array, n: Array, dtype: np.dtype) -> Array:
    """For int64 parameters, in x64 mode. `dtype` is the float to work in."""

    good, bad, n = jnp.broadcast_arrays(good, bad, n)
    mode = layout.materialize(lambda: _mode(good, bad, n))
    table = tuple(x + 1 for x in (mode, good - mode, n - mode, bad - n + mode))
    a, b, c, d = (x.astype(np.float64) for x in table)
    odds = a * d / (b * c)
    tilt = log_pair(odds.astype(dtype), (odds - 1).astype(dtype))
    urn = _Urn(tuple(x.astype(dtype) for x in table), tilt)
    distance = until_accepted(bits, _attempt, jnp.isnan, urn)
    return mode + distance.astype(np.int64)


def _mode(good: Array, bad: Array, n: Array) -> Array:
    """The mode, from the smallest cell, which a float holds exactly however large the urn is."""
    total = good + bad
    few_good, few_drawn = good <= bad, n <= total - n
    kind, taken = jnp.where(few_good, good, bad), jnp.where(few_drawn, n, total - n)
    a, b, size = (x.astype(np.float64) for x in (kind, taken, total))
    both = jnp.minimum(((a + 1) * (b + 1) / (size + 2)).astype(np.int64), jnp.minimum(kind, taken))
    drawn = jnp.where(few_drawn, both, kind - both)
    return jnp.where(few_good, drawn, n - drawn)


def _hypergeometric(bits: Bits, dtype: np.dtype, good: Array, bad: Array, n: Array) -> Array:
    real = checks.float_dtype()
    with jax.enable_x64():
        good, bad, wide = (x.astype(np.int64) for x in (good, bad, n))
        return _draw(bits, good, bad, wide, real).astype(n.dtype)


def _multivariate(bits: Bits, dtype: np.dtype, counts: Array, n: Array) -> Array:
    real = checks.float_dtype()
    with jax.enable_x64():
        counts = jnp.moveaxis(counts.astype(np.int64), -1, 0)
        later = lax.cumsum(counts, 0, reverse=True) - counts

        def colour(left: Array, item: tuple[Bits, Array, Array]) -> tuple[Array, Array]:
            drawn = _draw(*item, left, real)
            return left - drawn, drawn

        by_colour = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), bits.as_pytree())
        items = jax.tree.map(lambda x: x[:-1], (by_colour, counts, later))
        start = jnp.broadcast_to(n.astype(np.int64), bits.shape[:-1])
        left, drawn = control.scan(colour, start, items)
        return jnp.moveaxis(jnp.concatenate([drawn, left[None]]), 0, -1).astype(n.dtype)


def _add_sample_size(parameters: Parameters, n: Any, urn: list[Any]) -> None:
    """`urn` holds arrays whose last axes sum to the number of balls."""
    n = parameters.whole(
        "n", n, 0, np.iinfo(count_dtype()).max // (1 + checks.x64()), count_dtype()
    )
    xp = jnp if traced((n, urn)) else np
    with jax.enable_x64():
        parts = xp.broadcast_arrays(n, *(x.astype(np.int64).sum(-1) for x in urn))
        rough = sum(xp.broadcast_arrays(*(x.astype(np.float64).sum(-1) for x in urn)))
        small, enough = rough < 2.0**63 - 2.0**20, parts[0].astype(np.int64) <= sum(parts[1:])
    parameters.insist(checks.require(small, "the urn must hold fewer than 2**63 balls"))
    ok = checks.require(enough, "n must not be more than the balls in the urn, got {n}", n=parts[0])
    parameters.add("n", n if ok is True else jnp.where(ok, parts[0], 0), ok)


def _prepare(parameters: Parameters, dtype: np.dtype, good: Any, bad: Any, n: Any) -> None:
    most = largest_count(count_dtype())
    urn = [
        parameters.whole(name, value, 0, most, count_dtype())[..., None]
        for name, value in (("good", good), ("bad", bad))
    ]
    _add_sample_size(parameters, n, urn)


def _prepare_multivariate(parameters: Parameters, dtype: np.dtype, counts: Any, n: Any) -> None:
    given = numeric("counts", counts)
    if not given.ndim or not given.shape[-1]:
        raise ValueError(f"counts must be a vector that is not empty, got shape {given.shape}")
    urn, ok = whole("counts", given, 0, largest_count(count_dtype()), count_dtype())
    parameters.add("counts", urn, ok, axes=1)
    _add_sample_size(parameters, n, [urn])


def _reference(stats: Any, good: int, bad: int, n: int) -> Any:
    """Sums of the ratios of neighbours. SciPy's cdf takes as long for each point."""
    size = max(good + bad, 2)
    mean = n * good / max(good + bad, 1)
    variance = mean * bad / size * (good + bad - n) / (size - 1)
    if variance > 1e10:
        return stats.norm(mean, variance**0.5)
    reach = int(10 * variance**0.5) + 30
    low, high = max(int(mean) - reach, n - bad, 0), min(int(mean) + reach, good, n)
    k = np.arange(low, high, dtype=float)
    logs = np.hstack([0, np.log((good - k) * (n - k) / (k + 1) / (bad - n + k + 1)).cumsum()])
    levels = np.hstack([0, np.exp(logs - logs.max()).cumsum()])
    return ReferenceLaw(
        lambda x: levels[(x - low + 1).astype(int)] / levels[-1], low, high, mean, variance
    )


HYPERGEOMETRIC = Law(
    from_bits=_hypergeometric, prepare=_prepare, dtypes=checks.int_dtype, reference=_reference
)
MULTIVARIATE_HYPERGEOMETRIC = Law(
    from_bits=_multivariate,
    axes={"counts": 1},
    prepare=_prepare_multivariate,
    dtypes=checks.int_dtype,
    reference=lambda stats, counts, n: [_reference(stats, x, sum(counts) - x, n) for x in counts],
)


def hypergeometric(
    state: State,
    good: ArrayLike,
    bad: ArrayLike,
    n: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw from the hypergeometric distribution.

    It counts the good balls among `n` that are taken from an urn without replacement: `P(k) =
    C(good, k) * C(bad, n - k) / C(good + bad, n)`.

    This is NumPy's `hypergeometric(good, bad, n)` and SciPy's `hypergeom(good + bad, good, n)`. The
    method is rejection from a flat top with geometric tails.

    Args:
        state: The generator's state.
        good: The number of good balls in the urn.
        bad: The number of other balls.
        n: How many are taken, up to all of them.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.hypergeometric(js.seed(0), 8, 12, 5, shape=10_000)
        >>> round(float(x.mean()), 1)
        2.0
    """
    return HYPERGEOMETRIC.sample(state, shape, dtype, good=good, bad=bad, n=n)


def multivariate_hypergeometric(
    state: State,
    counts: ArrayLike,
    n: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw how many balls of each colour are among `n` taken from an urn without replacement.

    `P(x) = prod(C(counts, x)) / C(sum(counts), n)`, for x that sums to n.

    This is NumPy's `multivariate_hypergeometric(counts, n)` and SciPy's
    `multivariate_hypergeom(counts, n)`. Each colour takes a hypergeometric share of what is left.

    Args:
        state: The generator's state.
        counts: The number of balls of each colour in the urn, on the last axis.
        n: How many are taken, up to all of them.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws, which have the components on a last axis after `shape`.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.multivariate_hypergeometric(js.seed(0), [8, 12], 5, shape=10_000)
        >>> round(float(x[:, 0].mean()), 1)
        2.0
    """
    return MULTIVARIATE_HYPERGEOMETRIC.sample(state, shape, dtype, counts=counts, n=n)
