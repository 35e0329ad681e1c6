"""Rejection from a draw's own bits, so that each draw takes one uniform from the state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._execution import layout, lockstep, plan
from .._execution.retries import repair
from .._execution.tiles import in_tiles
from ..generators import _rehash
from ..generators._bits import Bits

Attempt = Callable[[Bits, Bits, Any], Array]
Rejected = Callable[[Array], Array]


def laid_out(bits: Bits, setup: Any) -> tuple[Bits, Any]:
    """The draws' bits, and a pytree of arrays that broadcast to them, for `first_accepted`."""
    leaves, structure = jax.tree.flatten(setup)

    def words() -> Bits:
        return dataclasses.replace(bits.recomputed().as_pytree(), double=None)

    flat, leaves = layout.elementwise(bits.shape, words, *leaves)
    return flat, jax.tree.unflatten(structure, leaves)


def first_accepted(bits: Bits, setup: Any, attempt: Attempt, rejected: Rejected) -> Array:
    """For each draw, the first `attempt(candidate, test, setup)` that is not `rejected`."""

    def retry(inputs: tuple[Bits, Any], number: Array, active: Array) -> tuple[Array, Array]:
        bits, setup = inputs
        candidate = bits.rehash(_rehash.RETRY_CANDIDATE, number)
        value = attempt(candidate, bits.rehash(_rehash.RETRY_TEST, number), setup)
        return value, ~rejected(value)

    first = attempt(bits, bits.rehash(_rehash.TEST), setup)
    return repair(first, rejected(first), (bits, setup), retry)


def is_worth_squeezing(bits: Bits) -> bool:
    """Whether the draws are many, and have full 64-bit uniforms as rehashed bits do."""
    return lockstep.is_worthwhile(bits.shape) and bits.is_plain


def squeezed(bits: Bits, setup: Array, attempt: Attempt, squeeze: Attempt) -> Array:
    """`first_accepted`, for an `attempt` that gives a positive value or rejects with 0.

    `squeeze` is a cheaper form of it, which gives -1 where it cannot tell. Those draws make their
    first attempt again among the retries.
    """

    def retry(inputs: tuple[Bits, Any, Array], number: Array, active: Array) -> tuple[Array, Array]:
        bits, setup, undecided = inputs
        number -= undecided.astype(number.dtype)
        later = bits.rehash(_rehash.RETRY_CANDIDATE, number)
        candidate = jax.tree.map(lambda a, b: jnp.where(number == 0, a, b), bits, later)
        # With the number 0, this is the hash of the first attempt's test.
        value = attempt(candidate, bits.rehash(_rehash.RETRY_TEST, number), setup)
        return value, value != 0

    def tile(bits: Bits, setup: Array) -> Array:
        first = squeeze(bits, bits.rehash(_rehash.TEST), setup)
        return repair(first, first <= 0, (bits, setup, first < 0), retry)

    # Its several passes then stay in cache.
    return in_tiles(tile, (bits, setup), setup.dtype, 2 * plan.current().tile)


def until_accepted(bits: Bits, attempt: Attempt, rejected: Rejected, setup: Any) -> Array:
    return first_accepted(*laid_out(bits, setup), attempt, rejected).reshape(bits.shape)
