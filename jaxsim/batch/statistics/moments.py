"""Means and variances that neither drift nor overflow, however many values go into them."""

import collections
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from ..._core import checks
from ..._core.pytree import pytree, static
from .chunk import Chunk, by_row, fixed, shortcut
from .report import Report
from .statistic import Mergeable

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


def with_failures_marked(values: Any, failures: Any, xp: Any) -> Any:
    """In int8 and int16 the marker is an ordinary value, unless a draw of that replica failed."""
    if failures is None or values.dtype.kind != "i" or values.dtype.itemsize >= 4:
        return values
    marked = by_row(failures != 0, values) & (values == checks.invalid(values.dtype))
    return xp.where(marked, checks.invalid(np.dtype(np.int32)), values.astype(np.int32))


def nan_if_marked(floats: Any, source: Any, xp: Any) -> Any:
    """The `floats`, with NaN where their `source` is the marker of a failed integer draw."""
    if source.dtype.kind != "i" or source.dtype.itemsize < 4:
        return floats
    marked = source == checks.invalid(source.dtype)
    return floats if xp is np and not marked.any() else xp.where(marked, np.nan, floats)


def as_two_floats(values: Any, chunk: Chunk) -> tuple[Any, Any]:
    """Floats whose sum is `values`. The second has the low bits of wide integers, or is None."""
    xp, real = chunk.xp, chunk.real
    if values.dtype.kind not in "iu" or values.dtype.itemsize < real.itemsize:
        return nan_if_marked(values.astype(real), values, xp), None
    low = (np.fmod if xp is np else lax.rem)(values, np.array(2048, values.dtype))
    return nan_if_marked((values - low).astype(real), values, xp), low.astype(real)


class Centred(NamedTuple):
    """Values less their mean, which is `rough` + `error`. All three are in units of `scale`."""

    deviations: Any
    rough: Any
    error: Any
    scale: Any
    # How many values there are, but at least one, and for each element how many are invalid.
    count: Any
    invalid: Any
    # The axis of the replicas.
    axis: int

    def mean_product(self, a: Any, b: Any) -> Any:
        if not isinstance(a, np.ndarray):
            return (a * b).sum(self.axis) / self.count
        # This makes no temporary array. A dot product would round by the number of BLAS's threads.
        axes = list(range(a.ndim))
        return np.einsum(a, axes, b, axes, [x for x in axes if x != self.axis]) / self.count


def centred(values: Any, chunk: Chunk, pairs: bool = False) -> Centred:
    """Of the `values` of the chunk's replicas. Those that are not used get the deviation 0.

    With `pairs`, each replica stands for the mean of two values on the next axis.
    """
    xp, axis, real = chunk.xp, chunk.axis, chunk.real
    x, low = as_two_floats(chunk.only_used(values), chunk)
    if pairs:
        x, low = jax.tree.map(lambda both: sum(xp.unstack(both / 2, axis=axis + 1)), (x, low))
    # Values are divided by a power of two, so that their squares neither overflow nor vanish.
    info, whole = np.finfo(real), fixed(x if low is None else x + low, xp)
    if xp is np:
        largest = np.maximum(whole.max(axis, keepdims=True), -whole.min(axis, keepdims=True))
    else:
        largest = abs(whole).max(axis, keepdims=True)
    largest = xp.minimum(xp.maximum(largest, info.tiny), 1 / info.tiny)
    scale = (largest.view(f"int{8 * real.itemsize}") >> info.nmant << info.nmant).view(real)
    unit, count = 1 / scale, by_row(xp.maximum(chunk.count, 1).astype(real), x)
    # A rough mean comes first. The deviations from it then give its error.
    total = whole.sum(axis, keepdims=True)
    rough = xp.where(xp.isfinite(total), total / count * unit, 0)
    invalid = shortcut(
        ~xp.isfinite(total),
        lambda: (~xp.isfinite(whole)).sum(axis, dtype=chunk.integer, keepdims=True),
        lambda: xp.zeros(total.shape, chunk.integer),
        xp,
    )
    # NumPy does this in place, on the copy that `as_two_floats` has made.
    x *= unit
    x -= rough
    x = chunk.only_used(x if low is None else x + low * unit)
    error = x.sum(axis, keepdims=True) / count
    x -= error
    x = chunk.only_used(x)
    found = (own.squeeze(axis) for own in (rough, error, scale, count, invalid))
    return Centred(x, *found, axis=axis)  # type: ignore[call-arg, misc]


def moments_of(own: Centred, xp: Any) -> Moments:
    spread = own.mean_product(own.deviations, own.deviations)
    scale = xp.where(own.invalid > 0, 1, own.scale)
    mean, error = own.rough * scale, own.error * scale
    return Moments(mean, error, spread, xp.zeros_like(spread), scale, own.invalid)


def _centred_leaves(chunk: Chunk) -> list[tuple[list[int], Centred]]:
    """Each call of `centred` has a fixed cost, so the scalars of one dtype are stacked."""
    xp, axis = chunk.xp, chunk.axis
    leaves = [with_failures_marked(leaf, chunk.outcome.failures, xp) for leaf in chunk.leaves]
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    for i, leaf in enumerate(leaves):
        groups[leaf.dtype if leaf.ndim == axis + 1 else i].append(i)

    def of_group(places: list[int]) -> Centred:
        if len(places) == 1:
            return centred(leaves[places[0]], chunk)
        return centred(xp.stack([leaves[i] for i in places], axis), chunk.widened(len(places)))

    return [(places, of_group(places)) for places in groups.values()]


def of_each_leaf(function: Callable[[Centred, Any], T], chunk: Chunk) -> list[T]:
    """`function(centred(leaf), xp)`, which gives a named tuple of arrays."""
    found: dict[int, T] = {}
    for places, own in chunk.once("centred", lambda: _centred_leaves(chunk)):
        whole: Any = function(own, chunk.xp)
        for i, place in enumerate(places):
            parts = (x[..., i] for x in whole)
            found[place] = whole if len(places) == 1 else type(whole)(*parts)
    return [found[i] for i in range(len(found))]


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


def hypot(a: Any, b: Any, xp: Any) -> Any:
    """Where both are 0, JAX's own divides by zero, which checkify would blame on the model."""
    are_zero = (a == 0) & (b == 0)
    return xp.where(are_zero, 0, xp.hypot(a, xp.where(are_zero, 1, b)))[()]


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
class MeanAndVariance(Mergeable):
    """The mean, variance, standard error and invalid count of independent replicas."""

    name: str = static(default="moments", kw_only=True)
    sets_precision: ClassVar[bool] = True

    def empty(self, real: np.dtype, integer: np.dtype) -> list[Moments]:
        return [no_moments(leaf.shape, real, integer) for leaf in self.shapes]

    def measure(self, chunk: Chunk) -> list[Moments]:
        return of_each_leaf(moments_of, chunk)

    def merge(self, old: list[Moments], new: list[Moments], share: Any, xp: Any) -> list[Moments]:
        return [merge(a, b, share, xp) for a, b in zip(old, new, strict=True)]

    def report(self, total: list[Moments], count: Any, earlier: Report, xp: Any) -> Report:
        mean, variance, stderr = zip(*(estimates(x, count, xp) for x in total), strict=True)
        invalid = [moments.invalid for moments in total]
        errors: Report = {"stderr": stderr, "bare_stderr": stderr}
        return errors | {"mean": mean, "variance": variance, "invalid": invalid}

    def fields(self, report: Report, rows: tuple[int, ...]) -> dict[str, Any]:
        found = report["mean"], report["variance"], report["stderr"], report["invalid"]
        return dict(zip(("mean", "variance", "stderr", "invalid"), map(list, found), strict=True))
