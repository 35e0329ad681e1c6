"""The rate of each reaction, from the counts and the params."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.frames import by_label
from .._core.parameters import numeric
from .._programs.precision import without_overflow
from .._programs.program import Program
from ..batch import called_as, field_of, has_fields, params_from
from ._counts import Counts, suggestion
from ._reactions import Reaction


def _named(reaction: Reaction, params: Any) -> Any:
    name, asking = reaction.rate, f"the reaction {reaction.equation!r}"
    if has_fields(params):
        return field_of(params, name, asking)
    if not isinstance(params, Mapping):
        raise TypeError(f"{asking} names {name!r}, so params must be a dict or a dataclass")
    if name not in params:
        ending = suggestion(name, params) if params else ""
        raise ValueError(f"{asking} names {name!r}, which is not in params{ending}")
    return params[name]


def _real(reaction: Reaction, given: Any, shape: tuple[int, ...]) -> Array:
    """A rate or its constant, in floats of the counts' rank. One that is not valid becomes NaN."""
    name = f"the rate of {reaction.equation!r}"
    value = jnp.asarray(numeric(name, given), checks.float_dtype())
    pairs = zip(value.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(own not in (1, size) for own, size in pairs):
        raise ValueError(f"{name} has the shape {value.shape}, but the counts in x have {shape}")
    mark_discrete(value, sampler="Network")
    value = lax.stop_gradient(value)
    value = jnp.where((value >= 0) & (value < np.inf), value, np.nan)
    return lax.expand_dims(value, range(len(shape) - value.ndim))


def _by_function(reaction: Reaction, x: dict[str, Any], params: Any, shape: Any) -> Array:
    name = f"the rate of {reaction.equation!r}"
    function: Callable[..., Any] = called_as("rate", reaction.rate, "x", "params")

    def rate() -> Array:
        # A rate mixes integer counts with floats by its nature.
        with jax.numpy_dtype_promotion("standard"):
            return jnp.asarray(numeric(name, function(x, params)), checks.float_dtype())

    try:
        with checks.naming_trace_errors(name):
            value = without_overflow(name, rate)
    except KeyError as error:
        known = [*x, *(params if isinstance(params, Mapping) else ())]
        raise ValueError(
            f"{name} reads {error.args[0]!r}, which is not in x or params"
            + suggestion(error.args[0], known)
        ) from error
    except TypeError as error:
        if name in str(error):
            raise
        raise TypeError(f"in {name}: {error}") from error
    return _real(reaction, value, shape)


def _by_mass_action(reaction: Reaction, constant: Array, amounts: dict[str, Array]) -> Array:
    """The constant comes first, so that large counts with a small constant do not overflow."""
    for species, order in reaction.reactants.items():
        for taken in range(order):
            left = amounts[species]
            constant *= (left - taken) * (1 / (taken + 1)) if taken else left
    return constant


def _constants(reactions: Sequence[Reaction]) -> dict[int, Array]:
    """The rates that are single numbers. As one array, new values of them compile nothing."""
    given = {i: x.rate for i, x in enumerate(reactions) if isinstance(x.rate, np.ndarray)}
    info: Any = np.finfo(checks.float_dtype())
    for i, rate in given.items():
        if np.any((rate > float(info.max)) | ((rate > 0) & (rate < float(info.tiny)))):
            raise ValueError(
                f"the rate of {reactions[i].equation!r} does not fit {info.dtype}; use other "
                "units, or set JAX_ENABLE_X64=1"
            )
    given = {i: rate for i, rate in given.items() if not rate.ndim}
    return dict(zip(given, jnp.asarray(np.array([*given.values()], info.dtype)), strict=True))


def rates_of(
    reactions: Sequence[Reaction], species: Sequence[str], counts: Counts, params: Any
) -> list[Array]:
    """Each has the shape of a species' counts. It is NaN or infinite where it is not valid."""
    x, shape, constants = counts.as_dict(species), counts.values.shape[1:], _constants(reactions)
    amounts = {name: x[name].astype(checks.float_dtype()) for name in species}

    def rate(number: int, reaction: Reaction) -> Array:
        if callable(reaction.rate):
            return _by_function(reaction, dict(x), params, shape)
        if number in constants:
            return _by_mass_action(reaction, constants[number], amounts)
        given = _named(reaction, params) if isinstance(reaction.rate, str) else reaction.rate
        return _by_mass_action(reaction, _real(reaction, given, shape), amounts)

    return [jnp.broadcast_to(rate(*pair), shape) for pair in enumerate(reactions)]


class Rates(NamedTuple):
    """`rates_of` as an argument of `jit`: a program of the counts and some `arrays`."""

    program: Program
    arrays: list[Any]

    @classmethod
    def of(
        cls, reactions: Sequence[Reaction], species: Sequence[str], counts: Counts, params: Any
    ) -> "Rates":
        given = {"x": counts.others, "params": {} if params is None else by_label("params", params)}
        flat = params_from(given, None, True, None)

        def rates(values: Array, own: dict[str, Any]) -> list[Array]:
            return rates_of(reactions, species, Counts(values, own["x"], True), own["params"])

        return cls(flat.trace("the rates", rates, counts.values), flat.arrays)

    def __call__(self, counts: Array) -> list[Array]:
        return self.program(counts, self.arrays)
