"""Implicit reparameterisation: the derivative of a draw that holds its cdf fixed."""

import functools
from collections.abc import Callable

import jax
from jax import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def moving(slope: Callable[..., Array], draw: Array, parameter: Array, *others: Array) -> Array:
    """`draw`, which gains `slope(draw, parameter, *others)` as its derivative in `parameter`."""
    return draw


@moving.defjvp
def _moving_jvp(
    slope: Callable[..., Array], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    draw = moving(slope, *primals)
    return draw, tangents[0] + slope(draw, *primals[1:]) * tangents[1]
