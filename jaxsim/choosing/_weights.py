"""Weights or logits as float64 masses, and their running sums as exact integers.

The arithmetic is 64-bit whatever JAX's mode: float32 sums drift and drop small terms.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._core.parameters import NON_NEGATIVE, numeric
from .._core.pytree import pytree, static
from .._execution import control, layout
from .._special import subnormal


@pytree
class Weights:
    """Categories lie on the last axis. `rest` is what float32 could not hold of NumPy's values."""

    values: Array
    rest: Array | None
    log: bool = static()

    @property
    def categories(self) -> int:
        return self.values.shape[-1]

    def masses(self, top: Array, precise: bool = False) -> Array:
        """The masses in float64, with NaN for a bad value. `top` is the largest of each row.

        Logits are exponentiated in their own dtype unless `precise`.
        """
        values, top = lax.stop_gradient((self.values, top))
        if self.log:
            dtype = np.float64 if precise or values.dtype != np.float32 else np.float32
            return jnp.exp(values.astype(dtype) - top.astype(dtype)).astype(np.float64)
        if values.dtype == np.float64:  # scaled, so that sums and their reciprocals are in range
            mass = jnp.where(top > 1, values * 2.0**-500, subnormal.scaled(values, 500))
        elif values.dtype == np.float32:
            mass = subnormal.widened(values)
        else:
            mass = values.astype(np.float64)
        if self.rest is not None:
            mass += self.rest.astype(np.float64)
        return jnp.where(mass < 0, np.nan, mass)

    def top(self) -> Array:
        return self.values.max(-1, keepdims=True)

    def columns(self) -> list["Weights"]:
        return [self.each(operator.itemgetter((..., i))) for i in range(self.categories)]

    def each(self, function: Callable[[Array], Array]) -> "Weights":
        return jax.tree.map(function, self)


def _message(name: str, log: bool) -> str:
    if log:
        return f"{name} must not be NaN, +inf or all -inf"
    return f"{name} must be non-negative and finite, and not all zero"


def check_on_host(name: str, given: np.ndarray, log: bool) -> np.ndarray:
    """Check weights or logits that NumPy holds, and return them in float64."""
    exact = given.astype(np.float64)
    valid = exact < np.inf if log else NON_NEGATIVE.test(exact)
    checks.require(valid, _message(name, log) + ", got {value}", value=given)
    checks.require(exact.max(-1) > (-np.inf if log else 0), _message(name, log))
    return exact


def checked_array(name: str, value: Any) -> Any:
    """A JAX array as it is, and anything else as NumPy's."""
    given = (
        value if isinstance(value, Array) and value.dtype.kind in "fiub" else numeric(name, value)
    )
    if not given.ndim or not given.shape[-1]:
        raise ValueError(f"{name} must have categories on its last axis, got shape {given.shape}")
    checks.integer("the number of categories", given.shape[-1], 1, checks.MAX_DRAWS)
    return given


def weights_from(name: str, value: Any, log: bool = False) -> Weights:
    """Values on the device are checked there, by the sums that the draw makes anyway."""
    given = checked_array(name, value)
    if isinstance(given, Array):
        narrow = given.dtype.itemsize < 4
        return Weights(given.astype(np.float32) if narrow else given, None, log)
    exact = check_on_host(name, given, log)
    top = exact.max(-1, keepdims=True)
    with np.errstate(all="ignore"):
        exact = np.exp(exact - top) if log else np.ldexp(exact, -np.frexp(top)[1])
    values: Any = exact.astype(checks.float_dtype())
    rest: Any = None if checks.x64() else (exact - values).astype(np.float32)
    return Weights(values, rest, False)


def report(name: str, log: bool, ok: Array) -> Any:
    return checks.require(ok, _message(name, log))


def is_sound(total: Array) -> Array:
    return (total > 0) & (total < np.inf)


def in_units(masses: Array) -> tuple[Array, Array]:
    """Masses as integers that sum to about 2**61, and the valid rows.

    Integer sums do not depend on their order, and a zero gets exactly nothing.
    """
    total = masses.sum(-1, keepdims=True)
    ok = is_sound(total)
    exponent = lax.bitcast_convert_type(jnp.where(ok, total, 1), np.int64) >> 52
    scale = lax.bitcast_convert_type((2 * 1023 + 61 - exponent) << 52, np.float64)
    return jnp.where(ok, masses * scale, 1).astype(np.int64), ok


def locate(units: Array, row: Array, u: Array) -> Array:
    """For each u, the category of its `row` of `units` that holds it, by bisection."""
    size = units.shape[1]
    sums = layout.running_sum(units)

    def at(index: Array) -> Array:
        return sums.at[row, index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        further = at(jnp.minimum(count + (step - 1), size - 1)) <= target
        return jnp.where(further, count + step, count), None

    count = jnp.zeros(u.shape, np.uint32)
    target = (u * at(count + (size - 1)).astype(np.float64)).astype(np.int64)
    steps = (1 << np.arange((size - 1).bit_length())[::-1]).astype(np.uint32)
    return control.short_scan(halve, count, steps)[0].astype(np.int32)
