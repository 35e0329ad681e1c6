"""Giving automatic differentiation the derivatives that were estimated by differences."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..arguments.sweep import Sweep
from ..statistics.estimate import Estimate
from ..statistics.report import Report


@jax.custom_jvp
def _zero(slopes: Array, parameter: Array) -> Array:
    """Zeros [rows, ...] with the derivatives `slopes` [rows, ..., k] in `parameter` [rows, k]."""
    return jnp.zeros(slopes.shape[:-1], slopes.dtype)


def _zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    (slopes, parameter), change = primals, tangents[1]
    zero = _zero(slopes, parameter)
    if isinstance(change, SymbolicZero):
        return zero, zero_from_primal(zero, symbolic_zeros=True)
    change = jnp.expand_dims(change.astype(slopes.dtype), range(1, slopes.ndim - 1))
    return zero, (_without_derivative(slopes, parameter) * change).sum(-1)


_zero.defjvp(_zero_jvp, symbolic_zeros=True)


def _without_derivative(x: Array, parameter: Array) -> Array:
    """`x`, with the derivative NaN. It would otherwise be zero, which is wrong."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    zero = _zero(jnp.full(parameter.shape, np.nan, x.dtype), parameter)
    return x + jnp.expand_dims(zero, range(1, x.ndim))


def with_gradients(
    fields: dict[str, Any],
    found: Report,
    parameter: Array,
    width: Array,
    is_plain: bool,
    sweep: Sweep,
) -> dict[str, Any]:
    """The `fields` as lists of leaves, with the derivatives that `found` has for one parameter.

    `parameter` and the `width` of its differences are [rows, elements].
    """
    per_leaf = {name for name, x in fields.items() if isinstance(x, list | dict | Estimate)}
    fields, unknown = dict(fields), per_leaf - {"mean", "variance", "stderr"}
    of_mean = [_zero(slopes, parameter) for slopes in found["mean"]]
    of_variance = [
        _zero(gap / jnp.expand_dims(width.astype(gap.dtype), range(1, gap.ndim - 1)), parameter)
        for gap in found["variance_gap"]
    ]
    if is_plain:
        ratios = (
            e / jnp.where(v > 0, 2 * v, 1)
            for e, v in zip(fields["stderr"], fields["variance"], strict=True)
        )
        triples = zip(fields["stderr"], ratios, of_variance, strict=True)
        fields["stderr"] = [error + ratio * change for error, ratio, change in triples]
    else:
        unknown.add("stderr")
    difference = fields.get("difference")
    for name in unknown:
        fields[name] = jax.tree.map(lambda x: _without_derivative(x, parameter), fields[name])
    if difference is not None:
        values = [
            x + (change - sweep.of_partners(change))
            for x, change in zip(difference.value, of_mean, strict=True)
        ]
        fields["difference"] = Estimate(values, fields["difference"].stderr)
    for name, changes in (("mean", of_mean), ("variance", of_variance)):
        fields[name] = [x + change for x, change in zip(fields[name], changes, strict=True)]
    return fields
