"""Calling the user's functions of x and the params, with errors that say which one failed."""

import contextlib
import difflib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks
from .._programs.intervals import Interval, bounds_of
from .._programs.lanes.shapes import Unsupported
from ..batch import called_as, field_of, has_fields, takes


def suggestion(name: Any, known: Any) -> str:
    """The end of a message about a `name` that is not among those `known`."""
    close = difflib.get_close_matches(str(name), list(map(str, known)), 1)
    return f"; did you mean {close[0]!r}?" if close else f", which has {list(known)}"


def reads_time(function: Any) -> bool:
    """A third argument that has a default is not the time, but binds a variable of a loop."""
    return callable(function) and takes(function, 3) and not takes(function, 2)


def named(name: str, params: Any, asking: str) -> Any:
    """The entry of `params` that a reaction or an event is `asking` for."""
    if has_fields(params):
        return field_of(params, name, asking)
    if not isinstance(params, Mapping):
        raise TypeError(f"{asking} names {name!r}, so params must be a dict or a dataclass")
    if name not in params:
        ending = suggestion(name, params) if params else ""
        raise ValueError(f"{asking} names {name!r}, which is not in params{ending}")
    return params[name]


class Call(NamedTuple):
    """A `function` with its x and params. A message calls it `name`, and its argument `role`."""

    name: str
    role: str
    function: Callable[..., Any]
    x: Mapping[str, Any]
    params: Any

    def __call__(self, time: Array | None) -> Any:
        given = {"x": dict(self.x), "params": self.params}
        given |= {"t": time} if reads_time(self.function) else {}
        # Such a function mixes integer counts with floats by its nature.
        with jax.numpy_dtype_promotion("standard"):
            return called_as(self.role, self.function, *given)(*given.values())

    @contextlib.contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            with checks.naming_trace_errors(self.name):
                yield
        except KeyError as error:
            known = [*self.x, *(self.params if isinstance(self.params, Mapping) else ())]
            raise ValueError(
                f"{self.name} reads {error.args[0]!r}, which is not in x or params"
                + suggestion(error.args[0], known)
            ) from error
        except TypeError as error:
            if self.name in str(error):
                raise
            raise TypeError(f"in {self.name}: {error}") from error
        except Unsupported as error:
            raise ValueError(
                f"{self.name} passes the time to {error.describe()}, for which no bounds are "
                "known. Compute its values in advance, and read them with jnp.interp"
            ) from None

    def bounds(
        self, convert: Callable[[Any], Array], low: Array, high: Array, is_rough: bool = False
    ) -> Interval:
        """Bounds on its result after `convert`, for all the times from `low` to `high`."""
        with jax.numpy_dtype_promotion("standard"):
            found = bounds_of(lambda time: convert(self(time)), low, high, is_rough)
        return Interval(*map(jnp.asarray, found))
