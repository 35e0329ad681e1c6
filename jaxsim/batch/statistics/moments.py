"""Means and variances that neither drift nor overflow, however many values go into them."""

import collections
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import checks
from ..._core.pytree import pytree, static
from ..._execution import control
from .statistic import Chunk, OnDevice, Report, by_row

T = TypeVar("T")


class Moments(NamedTuple):
    """The mean is mean + mean_error, and the mean square about it (spread + spread_error) scale**2.

    `scale` is a power of two near the largest value. `invalid` counts NaN, infinities and the
    marker of an integer draw that could not be made.
    """

    mean: Any
    mean_error: Any
    spread: Any
    spread_error: Any
    scale: Any
    invalid: Any


def no_moments(shape: tuple[int, ...], real: np.dtype, integer: np.dtype) -> Moments:
    zero, least = np.zeros(shape, real), np.full(shape, np.finfo(real).tiny)
    return Moments(zero, zero, zero, zero, least, np.zeros(shape, integer))


def with_failures_marked(values: Array, failures: Array | None) -> Array:
    """In int8 and int16 the marker is an ordinary value, unless a draw of that replica failed."""
    if failures is None or values.dtype.kind != "i" or values.dtype.itemsize >= 4:
        return values
    marked = control.where_rows(failures != 0, values == checks.invalid(values.dtype), False)
    return checks.mark(values.astype(np.int32), ~marked)


def as_two_floats(values: Array) -> tuple[Array, Array | None]:
    """Floats whose sum is `values`. The second has the low bits of wide integers, or is None."""
    dtype = checks.float_dtype()
    if not (jnp.issubdtype(values.dtype, jnp.integer) and values.dtype.itemsize >= 4):
        return values.astype(dtype), None
    low = lax.rem(values, np.array(2048, values.dtype))
    high = jnp.where(checks.is_marked_integer(values), np.nan, (values - low).astype(dtype))
    return high, low.astype(dtype)


class Centred(NamedTuple):
    """Values less their mean, which is `rough` + `error`. All three are in units of `scale`."""

    deviations: Array
    rough: Array
    error: Array
    scale: Array
    # One over the number of the values, and for each element how many of them are invalid.
    share: Array
    invalid: Array


def centred(values: Array, used: Array, count: Array, pairs: bool = False) -> Centred:
    """Of the `count` rows of `values` where `used` holds. The other rows become 0.

    With `pairs`, each row stands for the mean of its two halves.
    """
    dtype = checks.float_dtype()
    used = used.reshape(used.shape + (1,) * (values.ndim - 1))
    x, low = as_two_floats(jnp.where(used, values, jnp.zeros_like(values)))
    if pairs:
        x, low = jax.tree.map(lambda part: part[:, 0] / 2 + part[:, 1] / 2, (x, low))
        used = used[:, 0]

    # Values are divided by a power of two, so that their squares neither overflow nor vanish.
    info, fixed = np.finfo(dtype), lax.stop_gradient(x if low is None else x + low)
    integer = np.dtype(f"int{8 * dtype.itemsize}")
    largest = jnp.clip(abs(fixed).max(0), info.tiny, 1 / info.tiny)
    power = lax.bitcast_convert_type(largest, integer) >> info.nmant << info.nmant
    scale = lax.bitcast_convert_type(power, dtype)
    unit, share = (1 / scale)[None], 1 / jnp.maximum(count, 1).astype(dtype)

    # A rough mean comes first. The deviations from it then give its error.
    total = fixed.sum(0)
    rough = jnp.where(jnp.isfinite(total), total * share / scale, 0)
    deviation = x * unit - rough[None]
    deviation = jnp.where(used, deviation if low is None else deviation + low * unit, 0)
    error = deviation.sum(0) * share
    invalid = control.shortcut(
        ~jnp.isfinite(total),
        lambda: (~jnp.isfinite(fixed)).sum(0, dtype=checks.int_dtype()),
        lambda: jnp.zeros(rough.shape, checks.int_dtype()),
    )
    return Centred(jnp.where(used, deviation - error[None], 0), rough, error, scale, share, invalid)


def measure(values: Array, used: Array, count: Array, pairs: bool = False) -> Moments:
    """The moments of the values that `centred` takes."""
    deviations, rough, error, scale, share, invalid = centred(values, used, count, pairs)
    spread, scale = (deviations**2).sum(0) * share, jnp.where(invalid > 0, 1, scale)
    return Moments(rough * scale, error * scale, spread, jnp.zeros_like(spread), scale, invalid)


def by_dtype(function: Callable[[Array], T], chunk: Chunk) -> list[T]:
    """`function` of each leaf. A call compiles a dozen kernels, so scalars of a dtype share one."""
    leaves = [with_failures_marked(leaf, chunk.outcome.failures) for leaf in chunk.leaves]
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    for i, leaf in enumerate(leaves):
        groups[leaf.dtype if leaf.ndim == 1 else i].append(i)
    found = {
        places[0]: function(leaves[places[0]]) for places in groups.values() if len(places) == 1
    }
    for places in (x for x in groups.values() if len(x) > 1):
        stacked: Any = jax.vmap(function)(jnp.stack([leaves[i] for i in places]))
        found |= zip(places, map(type(stacked), *stacked), strict=True)
    return [found[i] for i in range(len(leaves))]


def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum and what rounding took from it (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def merge(old: Moments, new: Moments, share: Any, xp: Any) -> Moments:
    """The moments of two sets of which `new` holds this share, in NumPy or JAX."""
    scale, share = xp.maximum(old.scale, new.scale), by_row(share, old.mean)
    shrink = (old.scale / scale) ** 2
    spread, spread_error = old.spread * shrink, old.spread_error * shrink
    coarse, fine = new.mean - old.mean, new.mean_error - old.mean_error
    mean, lost = _two_sum(old.mean, coarse * share)
    gap = coarse + fine
    target = new.spread * (new.scale / scale) ** 2 + (gap / scale) ** 2 * (1 - share)
    return Moments(
        *_two_sum(mean, lost + (old.mean_error + fine * share)),
        *_two_sum(spread, spread_error + (target - spread - spread_error) * share),
        scale,
        old.invalid + new.invalid,
    )


def root(spread: Any, xp: Any) -> Any:
    """The square root, with the derivative 0 at 0 in place of infinity."""
    return xp.where(spread == 0, 0, xp.sqrt(xp.where(spread == 0, 1, spread)))


def estimates(moments: Moments, count: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The mean, the unbiased variance and the mean's standard error."""
    mean = moments.mean + moments.mean_error
    spread = xp.maximum(moments.spread + moments.spread_error, 0)
    if isinstance(count, int):
        spread = spread * (count / (count - 1) if count > 1 else np.nan)
    else:
        count = by_row(count, mean).astype(mean.dtype)
        mean = xp.where(count > 0, mean, np.nan)[()]
        spread = xp.where(count > 1, spread * count / xp.maximum(count - 1, 1), np.nan)
    variance = spread * moments.scale * moments.scale
    return mean, variance, root(spread, xp) * count**-0.5 * moments.scale


@pytree
class MeanAndVariance(OnDevice):
    """The mean, variance, standard error and invalid count of independent replicas."""

    name: str = static(default="moments", kw_only=True)
    sets_precision: ClassVar[bool] = True

    def empty(self, real: np.dtype, integer: np.dtype) -> list[Moments]:
        return [no_moments(leaf.shape, real, integer) for leaf in self.shapes]

    def measure(self, chunk: Chunk) -> list[Moments]:
        return by_dtype(functools.partial(measure, used=chunk.used, count=chunk.used_count), chunk)

    def merge(self, old: list[Moments], new: list[Moments], share: Any, xp: Any) -> list[Moments]:
        return [merge(a, b, share, xp) for a, b in zip(old, new, strict=True)]

    def report(self, total: list[Moments], count: Any, earlier: Report, xp: Any) -> Report:
        mean, variance, stderr = zip(*(estimates(x, count, xp) for x in total), strict=True)
        invalid = [moments.invalid for moments in total]
        # Later steps may widen "stderr", and leave "bare stderr" as it is.
        errors = {"stderr": stderr, "bare stderr": stderr}
        return {"mean": mean, "variance": variance, "invalid": invalid} | errors

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        return {name: list(report[name]) for name in ("mean", "variance", "stderr", "invalid")}
