"""Measures of inequality among the agents on the last axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import checks
from .._core.parameters import PROBABILITY, Parameters, numeric
from .._execution.compiling import compiled


def _checked(wealth: ArrayLike) -> Any:
    given = numeric("wealth", wealth)
    if not given.ndim or not given.shape[-1]:
        raise ValueError(f"wealth must have agents on its last axis, got shape {given.shape}")
    narrowed = given.dtype.itemsize == 8 and not checks.x64()
    return given.astype(np.float32) if narrowed else given


def _is_valid(wealth: Array) -> Array:
    """False for a run that is marked invalid."""
    return ~checks.is_marked_integer(wealth).any(-1)


def _share(wealth: Array, weights: Array, ok: Any = True) -> Array:
    """A weighted sum of wealth, richest first, over the total; NaN unless that is positive."""
    ordered = jnp.sort(wealth, -1, stable=False)[..., ::-1].astype(weights.dtype)
    total, weighted = ordered.sum(-1), (ordered * jnp.broadcast_to(weights, wealth.shape)).sum(-1)
    return checks.mark(weighted / total, (total > 0) & _is_valid(wealth) & ok)


@compiled()
def _top_share(wealth: Array, fraction: Array, ok: Array) -> Array:
    richer = jnp.arange(wealth.shape[-1], dtype=fraction.dtype)
    return _share(wealth, jnp.clip(fraction * len(richer) - richer, 0, 1), ok)


@compiled()
def _gini(wealth: Array) -> Array:
    richer = jnp.arange(wealth.shape[-1], dtype=checks.float_dtype())
    return _share(wealth, 1 - (2 * richer + 1) / len(richer))


@compiled()
def share_above(wealth: Array, start: Array) -> Array:
    above = (wealth > start[..., None, :]).mean(-1, checks.float_dtype())
    return checks.mark(above, _is_valid(wealth))


@compiled()
def count_in_debt(wealth: Array) -> Array:
    return checks.mark((wealth < 0).sum(-1), _is_valid(wealth))


def top_share(wealth: ArrayLike, fraction: ArrayLike) -> Array:
    """Compute the share of all wealth that the richest agents hold.

    Args:
        wealth: The agents' wealth, on the last axis.
        fraction: The part of the agents to count, from 0 to 1. It may split an agent.

    Returns:
        The share in each row.

    Raises:
        ValueError: If `wealth` has no axis of agents, or `fraction` is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> float(js.experiments.top_share([1, 1, 2, 4], 0.25))
        0.5
    """
    given = Parameters(checks.float_dtype())
    part = given.scalar("fraction", fraction, PROBABILITY)
    return _top_share(_checked(wealth), part, given.ok)


def gini(wealth: ArrayLike) -> Array:
    """Compute the Gini coefficient, a measure of inequality.

    It is the mean gap between two agents, over twice the mean wealth. Debts can take it past 1.

    Args:
        wealth: The agents' wealth, on the last axis.

    Returns:
        The coefficient of each row.

    Raises:
        ValueError: If `wealth` has no axis of agents.

    Examples:
        >>> import jaxsim as js
        >>> float(js.experiments.gini([0, 0, 0, 4]))
        0.75
    """
    return _gini(_checked(wealth))
