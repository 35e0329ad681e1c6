"""The error of a function of the means, by trying it at draws from their joint error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.findings import Kind, report
from ..._core.guest import as_guest
from ..._core.tracing import tracing
from ..statistics.batches import fixed_signs, size_of_errors
from ..statistics.estimate import Estimate
from .controls import Linearised, Regression

# A function counts as linear while the part of its change that is the same on both sides of the
# mean is under this share of the rest. For 1 / x, that holds from about five errors away from zero.
_MOST_BEND = 0.4
# The means are also moved by so many ulps, in so many ways, to see what rounding can do.
_ULPS, _WAYS = 8, 4
_NOT_LINEAR = (
    "is far from linear within the errors of the means, as at a kink or a jump, or where a "
    "denominator or a slope may be zero. So its standard error does not hold. Run more replicas, "
    "or estimate its smooth parts one by one"
)


def _checked_result(name: str, result: Any, xp: Any) -> Any:
    def as_floats(leaf: Any) -> Any:
        if not isinstance(leaf, int | float | np.generic) and not hasattr(leaf, "__array__"):
            raise TypeError(f"{name} must return a pytree of real numbers, got {leaf!r}")
        array = xp.asarray(leaf)
        if not (checks.is_float(array.dtype) or array.dtype.kind in "biu"):
            raise TypeError(f"{name} must return a pytree of real numbers, got {array.dtype}")
        return array.astype(np.float64 if xp is np else checks.float_dtype())

    return jax.tree.map(as_floats, result)


def _points(mean: Any, errors: Any, leaf: int, xp: Any) -> Any:
    """On a last axis: the mean plus each error, minus each, and with its last digits changed."""
    signs = fixed_signs((*mean.shape, _WAYS), leaf, xp).astype(mean.dtype)
    rounding = mean[..., None] * signs * (_ULPS * float(np.finfo(mean.dtype).eps))
    return mean[..., None] + xp.concatenate([errors, -errors, rounding], -1)


def _at_points(fn: Callable[[Any], Any], points: Any, xp: Any) -> Any:
    if xp is jnp:
        return jax.vmap(fn, -1, -1)(points)
    count = jax.tree.leaves(points)[0].shape[-1]
    found = [fn(jax.tree.map(lambda x, i=i: x[..., i][()], points)) for i in range(count)]
    return jax.tree.map(lambda *each: np.stack(each, -1), *found)


def _linearised(value: Any, found: Any, xp: Any) -> tuple[Linearised, Any]:
    """For one leaf, with where it is about linear."""
    changes = found - value[..., None]
    upper, lower = xp.split(changes[..., :-_WAYS], 2, -1)
    stderr, bend = (size_of_errors(x / 2, xp) for x in (upper - lower, upper + lower))
    rounding = abs(changes[..., -_WAYS:]).max(-1)
    rounding += abs(value) * (_ULPS * float(np.finfo(value.dtype).eps))
    # The means may be those of float32 results, whatever their own dtype.
    coarse = rounding * (float(np.finfo(np.float32).eps) / float(np.finfo(value.dtype).eps))
    own = Linearised(value, (upper - lower) / 2, coarse)
    return own, bend <= xp.maximum(_MOST_BEND * stderr, rounding)


def _at_mean(
    name: str, fn: Callable[[Any], Any], mean: Any, joint: Any, xp: Any
) -> tuple[list[Linearised], list[Any], Any]:
    """Each leaf of the result of `fn`, where its error holds, and the structure of the leaves."""

    def call(means: Any) -> Any:
        return _checked_result(name, fn(means), xp)

    leaves, structure = jax.tree.flatten(mean)
    errors = jax.tree.leaves(joint)
    value = call(jax.tree.map(lambda x: x.copy()[()], mean))  # fn might change its argument
    points = [_points(*own, i, xp) for i, own in enumerate(zip(leaves, errors, strict=True))]
    found = _at_points(call, jax.tree.unflatten(structure, points), xp)
    # Where a mean or its error is NaN there has been a warning already, or only one replica.
    are_known = xp.all(xp.stack([xp.isfinite(x).all() for x in points]))
    parts, are_linear, has_warned = [], [], False
    for (at, x), own in zip(jax.tree.leaves_with_path(value), jax.tree.leaves(found), strict=True):
        part, holds = _linearised(x, own, xp)
        holds |= ~are_known & ~xp.isfinite(own).all(-1)
        label = f"{name}'s result{jax.tree_util.keystr(at)}"
        if xp is np and x.size and x.ndim:
            label += str([int(i) for i in np.unravel_index(holds.argmin(), holds.shape)])
        has_warned = has_warned or report(Kind.NOT_LINEAR, f"{label} {_NOT_LINEAR}", ~holds.all())
        parts.append(part)
        are_linear.append(holds)
    return parts, are_linear, jax.tree.structure(value)


def _regression(controls: Callable[[Any], Any], mean: Any, joint: Any, xp: Any) -> Regression:
    parts = _at_mean("controls", controls, mean, joint, xp)[0]
    if not sum(x.value.size for x in parts):
        raise ValueError("controls must return at least one number")
    flat = ([y.reshape(x.value.size, *y.shape[x.value.ndim :]) for y in x] for x in parts)
    return Regression.on(Linearised(*map(xp.concatenate, zip(*flat, strict=True))), xp)


def _estimate(fn: Callable[[Any], Any], controls: Any, mean: Any, joint: Any, xp: Any) -> Estimate:
    with np.errstate(all="ignore"):
        parts, are_linear, structure = _at_mean("fn", fn, mean, joint, xp)
        if controls is None:
            pairs = [(x.value, size_of_errors(x.errors, xp)) for x in parts]
        else:
            with jax.default_matmul_precision("highest"):
                regression = _regression(controls, mean, joint, xp)
                pairs = [regression.corrected(x, xp) for x in parts]
    values, errors = [x for x, _ in pairs], [x for _, x in pairs]
    if xp is jnp:
        errors = [jnp.where(holds, x, np.nan) for holds, x in zip(are_linear, errors, strict=True)]
    found = Estimate(structure.unflatten(values), structure.unflatten(errors))
    return jax.tree.map(lambda x: x[()], found)


@as_guest
def estimate_of(fn: Callable[[Any], Any], controls: Any, mean: Any, joint: Any) -> Estimate:
    """`joint` has draws from the error of `mean`, on a last axis."""
    checks.check_function("fn", fn)
    if controls is not None:
        checks.check_function("controls", controls)
    if joint is None:
        raise ValueError("estimate needs the means' joint error: pass joint=True to the run")
    if tracing():
        mean, joint = jax.tree.map(jnp.asarray, (mean, joint))
        return _estimate(fn, controls, mean, joint, jnp)
    mean, joint = jax.tree.map(lambda x: np.asarray(x, float), (mean, joint))
    # In float32, jax.numpy would round away the small errors of a long run.
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"), jax.debug_nans(False):
        return _estimate(fn, controls, mean, joint, np)
