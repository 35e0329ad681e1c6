"""From the values at a few ranks to a quantile, its tail's mean, and their standard errors.

Each array has a first axis of elements. A `count` is a number, or has one for each element.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.tracing import traced
from .moments import root
from .windows import rank_of

_Z = 1.959963


class Found(NamedTuple):
    """For one level: the values at five ranks, and the `windows.sums_beyond` the quantile."""

    # The lower end of the interval, the quantile's two neighbours around it, and the upper end.
    values: list[Any]
    # The sums are of distances that have been divided by the `unit`.
    excess: Any
    unit: Any


def ranks_of(level: float, count: Any) -> tuple[list[Any], Any]:
    """The ranks of `Found`, and the standard deviation of the quantile's rank."""
    xp: Any = jnp if traced(count) else np
    real, integer = (checks.float_dtype(), checks.int_dtype()) if xp is jnp else (float, int)
    with jax.enable_x64():  # float32 would round the rank
        rank, count = rank_of(level, count, xp), xp.asarray(count, np.int64)
        deviation = xp.sqrt(count.astype(np.float64) * level * (1 - level))
        side = xp.maximum(xp.ceil(_Z * deviation), 1).astype(np.int64)
        ranks = [xp.clip(rank + i, 0, xp.maximum(count - 1, 0)) for i in (-side, -1, 0, 1, side)]
        return [x.astype(integer) for x in ranks], deviation.astype(real)


def from_sorted(values: Any, count: Any, level: float, xp: Any) -> Found:
    """The first `count` values of each element are its own, and any others are padding."""
    real, ranks = np.float64 if xp is np else checks.float_dtype(), ranks_of(level, count)[0]
    if isinstance(count, int):
        found = [values[:, int(rank)] for rank in ranks]
        tail = values[:, int(ranks[2]) :] if level >= 0.5 else values[:, : int(ranks[2]) + 1]
    else:
        found = [xp.take_along_axis(values, rank[:, None], 1)[:, 0] for rank in ranks]
        places, rank = xp.arange(values.shape[1], dtype=count.dtype)[None], ranks[2][:, None]
        in_tail = (places >= rank) & (places < count[:, None]) if level >= 0.5 else places <= rank
        tail = xp.where(in_tail, values, found[2][:, None])
    gaps = abs(tail.astype(real) - found[2][:, None].astype(real))
    # In this unit, the squares neither overflow nor vanish.
    unit = xp.where((largest := gaps.max(1)) > 0, largest, 1)
    gaps = gaps / unit[:, None]
    return Found(found, xp.stack([gaps.sum(1), (gaps**2).sum(1)], 1), unit)


def _for_few(beyond: Any, is_float: bool, xp: Any) -> Any:
    """The factor on a tail's error that makes it cover the truth when few replicas lie `beyond`.

    Their spread is then uncertain, and is least just when their mean is too low. The factor was
    fitted by simulation, and fades sooner for counts, whose tails are seldom heavy.
    """
    return 1 + 6 * xp.maximum(1 / xp.maximum(beyond, 1) - 1 / (50 if is_float else 20), 0)


def _over(top: Any, bottom: Any, xp: Any) -> Any:
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), np.nan)


def estimates(found: Found, level: float, count: Any, xp: Any) -> tuple[Any, ...]:
    """The quantile and its error, and the tail's mean and its error, for independent replicas."""
    first, second = found.excess.T
    lowest, before, quantile, after, highest = (x.astype(first.dtype) for x in found.values)
    ranks, deviation = ranks_of(level, count)
    span, deviation, count = (
        xp.asarray(x, first.dtype) for x in (ranks[4] - ranks[0], deviation, count)
    )
    # The slope of the values in their ranks gives the error (Woodruff's interval). Where values
    # tie, the interval must reach the further end, since the truth lies on one of a few values.
    error = (highest - lowest) * _over(deviation, xp.where(deviation > 0, span, 0), xp)
    ties = ((before == quantile) & (ranks[1] < ranks[2])) | (
        (after == quantile) & (ranks[3] > ranks[2])
    )
    further = xp.maximum(highest - quantile, quantile - lowest) / _Z
    error = xp.where(ties, further, error)

    sign, share = (1, 1 - level) if level >= 0.5 else (-1, level)
    scale = _over(found.unit, share * count, xp) if share else 0.0
    spread = xp.maximum(second - _over(first**2, count, xp), 0) * _over(count, count - 1, xp)
    few = _for_few(share * count, checks.is_float(found.values[2].dtype), xp)
    # A window's sum of squares can vanish, for values near the least of float64.
    tail_error = xp.where(second > 0, root(spread, xp) * scale * few, np.nan)
    # With nothing seen beyond the quantile, the tail is as uncertain as the quantile is.
    return quantile, error, quantile + sign * first * scale, xp.where(first > 0, tail_error, error)
