"""A mark on the parameters of a draw that jumps as they change.

Automatic differentiation gives such a draw the derivative zero, although its mean moves. The mark
computes nothing. `replicate` and `simulate` look for it in a traced program, and warn.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from .checks import is_float
from .publishing import current_function

discrete_p = Primitive("jaxsim_discrete")
discrete_p.multiple_results = True
discrete_p.def_impl(lambda *parameters, **_: [])
discrete_p.def_abstract_eval(lambda *parameters, **_: [])
mlir.register_lowering(discrete_p, lambda context, *parameters, **_: [])


def _batched(parameters: Any, _: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    return discrete_p.bind(*parameters, **params), []


def _jvp(parameters: Any, changes: Any, sampler: str, derivatives: int) -> tuple[Any, Any]:
    """The mark counts the derivatives that have reached it."""
    derivatives += any(not isinstance(x, ad.Zero) for x in changes)
    return discrete_p.bind(*parameters, sampler=sampler, derivatives=derivatives), []


ad.primitive_jvps[discrete_p], batching.primitive_batchers[discrete_p] = _jvp, _batched
# The mark has no result, so an inner `grad` or `checkpoint` would drop it as dead code.
partial_eval.dce_rules[discrete_p] = lambda *given: ([True] * len(given[-1].invars), given[-1])


def mark_discrete(*parameters: Any, sampler: str | None = None) -> None:
    """Mark the traced floats in these pytrees as parameters of a discrete draw."""
    for x in jax.tree.leaves(parameters):
        if isinstance(x, jax.core.Tracer) and is_float(x.dtype):
            discrete_p.bind(x, sampler=sampler or current_function(), derivatives=0)
