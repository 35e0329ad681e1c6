"""`derivatives`: which parameters to differentiate in, and by what steps."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core import checks
from ..._core.tracing import traced
from .values import as_array

PATHWISE = "pathwise"


_STEP = 0.01


def may_be_differentiated(value: Any) -> bool:
    is_array = traced(value) and not isinstance(value, jax.Ref)
    return is_array and jnp.issubdtype(value.dtype, jnp.inexact)


def without_gradient(x: Any) -> Any:
    return lax.stop_gradient(x) if may_be_differentiated(x) else x


def requested_steps(derivatives: Any) -> dict[Any, Any]:
    """For each name in the user's `derivatives`: its step, None for the default, or PATHWISE."""
    if derivatives is None:
        return {}
    if isinstance(derivatives, str | list | tuple):
        return dict.fromkeys([derivatives] if isinstance(derivatives, str) else derivatives)
    if not isinstance(derivatives, Mapping):
        raise TypeError(f"derivatives must be a list of names or a dict, got {derivatives!r}")
    steps: dict[Any, Any] = {}
    for name, step in derivatives.items():
        if isinstance(step, str | bool):
            if step != PATHWISE:
                raise ValueError(
                    f'derivatives[{name!r}] must be a step or "pathwise", got {step!r}'
                )
            steps[name] = PATHWISE
        else:
            steps[name] = None if step is None else as_array(f"derivatives[{name!r}]", step)
    return steps


def difference_ends(name: Any, values: Any, step: Any) -> tuple[Any, Any]:
    """`values` plus and minus their `step`. The first axis of `values` is the sweep's."""
    xp: Any = jnp if traced((values, step)) else np
    label = checks.verbatim(repr(name))
    if step is None:
        step = abs(values) * values.dtype.type(_STEP)
        message = f"the default step for {label} is 1% of its value, which is {{value}}; give a "
        message += f"step of its own, as in derivatives={{{{{label}: 0.01}}}}"
    else:
        try:
            step = xp.broadcast_to(step, values.shape).astype(values.dtype)
        except ValueError:
            shapes = f"{step.shape}, which does not broadcast to {values.shape[1:]}"
            raise ValueError(f"the step for {name!r} has the shape {shapes}") from None
        message = (
            f"the step for {label} must be positive and finite, and change its value {{value}}"
        )
    with np.errstate(all="ignore"):
        upper, lower = values + step, values - step
        fine = (upper > values) & (lower < values) & (abs(step) < np.inf)
    checks.require(fine, message, value=values)
    # A width of zero makes the derivative NaN, where a traced step is bad.
    return xp.where(fine, upper, values), xp.where(fine, lower, values)
