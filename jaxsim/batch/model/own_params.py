"""Replicas that each take some of their params from a table of `starting_from`.

Such a table shows itself only when `start` is traced, perhaps deep inside the user's own. It then
raises `NeedsOwnParams`, and the run begins again with functions that carry the row beside x.
"""

import contextvars
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from ..._programs.recompiling import made_from
from ..arguments.fields import field_of, has_fields, value_of, with_values
from ..arguments.tables import as_dict
from ..arguments.values import called_as, takes
from .observers import with_functions

P = ParamSpec("P")
T = TypeVar("T")


class OwnParams(NamedTuple):
    """A table of params with so many `rows`. `row()` gives that of the replica being traced."""

    row: Callable[[], dict[Any, Any]]
    shapes: dict[Any, Any]
    rows: int
    # So many neighbouring rows of a chain are worth one independent row.
    alike: int


class NeedsOwnParams(Exception):
    def __init__(self, table: OwnParams) -> None:
        super().__init__(
            "starting_from with params serves only as the start of simulate or Network.simulate, "
            "or inside that start, and a run can have only one such table"
        )
        self.table = table


in_use = contextvars.ContextVar[OwnParams | None]("in_use", default=None)


class _Carried(NamedTuple):
    x: Any
    params: dict[Any, Any]


def _check_names(table: OwnParams, given: Mapping[str, Any]) -> None:
    params = given["params"]
    if not (isinstance(params, Mapping) or has_fields(params)):
        raise TypeError(
            "with a table of params in starting_from, the run's params must be a dict, a dataclass "
            f"or a NamedTuple, got {type(params).__name__}"
        )
    for name, shape in table.shapes.items():
        for option in ("sweep", "derivatives"):
            if name in (as_dict(given.get(option)) if given.get(option) is not None else ()):
                raise ValueError(f"{name!r} is in both {option} and the params of starting_from")
        if has_fields(params):
            field_of(params, name, "starting_from")
        elif name not in params:
            continue
        if (own := jax.tree.map(np.shape, value_of(params, name))) != shape and own == ():
            raise ValueError(
                f"{name!r} is a single number in params, but each row of it in starting_from has "
                f"the shape {shape}. If its axes are chains and draws, give a jaxsim.ChainDraws"
            )


def _carrying(table: OwnParams, given: Mapping[str, Any]) -> dict[str, Any]:
    """The functions among the arguments of `simulate`, for an x that is `_Carried`."""
    inputs = ("input",) * (given.get("inputs") is not None)
    first = called_as("start", given["start"], "state", "params")
    onward = called_as("step", given["step"], "state", "x", *inputs, "params")

    def carried(returned: Any, own: dict[Any, Any]) -> Any:
        """What is not a pair is left for `simulate` to refuse."""
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        return (returned[0], _Carried(returned[1], own)) if is_pair else returned

    def start(state: Any, params: Any) -> Any:
        return carried(first(state, with_values(params, own := table.row())), own)

    def step(state: Any, old: _Carried, *rest: Any) -> Any:
        params = with_values(rest[-1], old.params)
        return carried(onward(state, old.x, *rest[:-1], params), old.params)

    def reading(name: str, function: Any) -> Callable[..., Any]:
        if name == "clock" and takes(function, 1):
            return lambda now: function(now.x)
        own = called_as(name, function, "x", "params")
        return lambda now, params: own(now.x, with_values(params, now.params))

    found = {"observe": lambda now, _: now.x} | {
        name: with_functions(functools.partial(reading, name), given[name])
        for name in ("until", "where", "clock", "observe")
        if given.get(name) is not None
    }
    return found | {"start": start, "step": made_from(step, [given["step"], given["start"]])}


def allowing_own_params(simulate: Callable[P, T]) -> Callable[P, T]:
    signature = inspect.signature(simulate)

    @functools.wraps(simulate)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return simulate(*args, **kwargs)
        except NeedsOwnParams as need:
            table, given = need.table, signature.bind(*args, **kwargs).arguments
        given["params"] = {} if given.get("params") is None else given["params"]
        _check_names(table, given)
        token = in_use.set(table)
        try:
            return simulate(**given | _carrying(table, given))  # type: ignore[call-arg, arg-type]
        finally:
            in_use.reset(token)

    return call
