"""Finding the way to read `params` with which the user's functions can be traced."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from ..arguments.params import Params
from .diagnosis import explanation
from .flow import Traced
from .promotion import traced_without_loss

M = TypeVar("M", bound=Traced)


def first_that_traces(
    trace: Callable[[Params, list[Any]], M],
    params: Params,
    others: Iterator[Params],
    series: Sequence[Any],
) -> tuple[Params, list[Any], M]:
    """`params` or one of the `others`, the types of the `series`, and what `trace` gives.

    Each of the `series` is an `Inputs`.
    """
    count, numbers = len(params.types), [x for own in series for x in own.numbers()]

    def with_types(types: list[Any]) -> M:
        return trace(params._replace(types=types[:count]), types[count:])

    try:
        types, found = traced_without_loss(with_types, [*params.numbers(), *numbers])
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        if (other := next(others, None)) is not None:
            return first_that_traces(trace, other, others, series)
        if cause := explanation(
            error, lambda x: trace(x, [y.type for y in numbers]), params, series
        ):
            raise TypeError(cause) from error
        raise
    return params._replace(types=types[:count]), types[count:], found
