"""Rejection from a draw's own bits, so that each draw takes one uniform from the state."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._execution import layout
from .._execution.retries import repair
from ..generators import _rehash
from ..generators._bits import Bits

Attempt = Callable[[Bits, Bits, Any], Array]
Rejected = Callable[[Array], Array]


def laid_out(bits: Bits, setup: Any) -> tuple[Bits, Any]:
    """The draws' bits, and a pytree of arrays that broadcast to them, for `first_accepted`."""
    leaves, structure = jax.tree.flatten(setup)
    (low, high), leaves = layout.elementwise(bits.shape, bits.words, *leaves)
    return Bits(high, low, None, bits.resolution, bits.cheap), jax.tree.unflatten(structure, leaves)


def first_accepted(bits: Bits, setup: Any, attempt: Attempt, rejected: Rejected) -> Array:
    """For each draw, the first `attempt(candidate, test, setup)` that is not `rejected`."""

    def retry(inputs: tuple[Bits, Any], number: Array, active: Array) -> tuple[Array, Array]:
        bits, setup = inputs
        candidate = bits.rehash(_rehash.RETRY_CANDIDATE, number)
        value = attempt(candidate, bits.rehash(_rehash.RETRY_TEST, number), setup)
        return value, ~rejected(value)

    first = attempt(bits, bits.rehash(_rehash.TEST), setup)
    return repair(first, rejected(first), (bits, setup), retry)


def until_accepted(bits: Bits, attempt: Attempt, rejected: Rejected, setup: Any) -> Array:
    return first_accepted(*laid_out(bits, setup), attempt, rejected).reshape(bits.shape)
