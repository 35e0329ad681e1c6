"""The class of an estimate with its error."""

from typing import Any

from ..._core.pytree import pytree


@pytree
class Estimate:
    """An estimate with its standard error, such as a result's `difference`.

    Attributes:
        value: The estimate. In a field of a result, it is shaped like one replica's result.
        stderr: Its standard error, of the same shape.

    Examples:
        >>> import jaxsim as js
        >>> draw = lambda state: js.uniform(state)[1]
        >>> state, result = js.replicate(js.seed(0), draw, 9999, joint=True)
        >>> round(float(result.estimate(lambda mean: 1 / mean).value), 1)
        2.0
    """

    value: Any
    stderr: Any
