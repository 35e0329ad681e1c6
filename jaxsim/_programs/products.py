"""The edit that keeps a model's matrix products in full precision on an accelerator.

One replica's `matrix @ vector` is computed in float32. Under vmap it is a product of two matrices,
which a GPU by default rounds to 11 bits. A replica would then depend on those that run beside it.
"""

from typing import Any

from jax import lax
from jax.extend.core import Jaxpr

from .._execution.structure import once_per_jaxpr, with_inner_edited

_PRODUCTS = {"dot_general", "conv_general_dilated"}


def _precise(equation: Any) -> Any:
    """A precision that the user has chosen is kept."""
    if equation.primitive.name in _PRODUCTS and equation.params["precision"] is None:
        highest = (lax.Precision.HIGHEST,) * 2
        return equation.replace(params=equation.params | {"precision": highest})
    return with_inner_edited(equation, _edited)


@once_per_jaxpr
def _edited(jaxpr: Jaxpr) -> Jaxpr | None:
    equations = list(map(_precise, jaxpr.eqns))
    return None if equations == jaxpr.eqns else jaxpr.replace(eqns=equations)


def with_precise_products(jaxpr: Jaxpr) -> Jaxpr:
    return _edited(jaxpr) or jaxpr
