"""The rate of each reaction, from the counts and the params."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.parameters import numeric
from .._programs.precision import without_overflow
from ._calling import Call, named
from ._products import Products, Rates, Terms
from ._reactions import Product, Reaction
from ._scheme import Scheme

# Every row of a table has as many factors as the longest, so a rate with more is computed apart.
_MOST_FACTORS = 3


def _as_floats(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """A rate or its constant, in floats of the counts' rank."""
    value = jnp.asarray(numeric(name, given), checks.float_dtype())
    pairs = zip(value.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(own not in (1, size) for own, size in pairs):
        raise ValueError(f"{name} has the shape {value.shape}, but the counts in x have {shape}")
    return lax.expand_dims(value, range(len(shape) - value.ndim))


def _valid(value: Array) -> Array:
    """A rate that is not valid becomes NaN."""
    mark_discrete(value, sampler="Network")
    value = lax.stop_gradient(value)
    return jnp.where((value >= 0) & (value < np.inf), value, np.nan)


def _is_number(rate: Any) -> bool:
    return isinstance(rate, np.ndarray) and not rate.ndim


def check_constants(reactions: Sequence[Reaction]) -> None:
    info: Any = np.finfo(checks.float_dtype())
    for x in (x for x in reactions if isinstance(x.rate, np.ndarray)):
        if ((x.rate > float(info.max)) | ((x.rate > 0) & (x.rate < float(info.tiny)))).any():
            raise ValueError(
                f"the rate of {x.equation!r} does not fit {info.dtype}; use other units, or set "
                "JAX_ENABLE_X64=1"
            )


class RateLaws(NamedTuple):
    """The reactions at one x. A rate has the shape of a species' counts, and may be NaN."""

    reactions: Sequence[Reaction]
    scheme: Scheme
    counts: Array
    x: Mapping[str, Any]
    params: Any

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.counts.shape[1:]

    def _by_function(self, reaction: Reaction, function: Any, times: Sequence[Any]) -> Array:
        """Its value at one time, or an upper bound on it between two."""
        call = Call(f"the rate of {reaction.equation!r}", "rate", function, self.x, self.params)

        def convert(value: Any) -> Array:
            return _as_floats(call.name, value, self._shape)

        def value() -> Array:
            if reaction.reads_time and len(times) == 2:
                return call.bounds(convert, times[0], times[1], is_rough=True).high
            return convert(call(times[0]))

        with call.naming_errors():
            return without_overflow(call.name, value)

    def _constant(self, reaction: Reaction) -> Array:
        name, rate = f"the rate of {reaction.equation!r}", reaction.rate
        if isinstance(rate, Product):
            return self._by_function(reaction, rate.constant, [None])
        if isinstance(rate, str):
            rate = named(rate, self.params, f"the reaction {reaction.equation!r}")
        return _as_floats(name, rate, self._shape)

    def one(self, reaction: Reaction, times: Sequence[Any], constant: Array | None = None) -> Array:
        if callable(reaction.rate):
            rate = _valid(self._by_function(reaction, reaction.rate, times))
            return jnp.broadcast_to(rate, self._shape)
        # The constant comes first, so that large counts with a small constant do not overflow.
        rate = _valid(self._constant(reaction)) if constant is None else constant
        for species, taken in reaction.factors:
            left = self.x[species].astype(checks.float_dtype())
            rate *= (left - taken) * (1 / (taken + 1)) if taken else left
        return jnp.broadcast_to(rate, self._shape)

    def _as_list(self, times: Sequence[Any], known: Mapping[int, Array]) -> list[Array]:
        # As one array, new values of the numbers compile nothing.
        given = {j: x.rate for j, x in enumerate(self.reactions) if _is_number(x.rate)}
        values = jnp.asarray(np.array([*given.values()], checks.float_dtype()))
        numbers = dict(zip(given, values, strict=True))
        pairs = enumerate(self.reactions)
        return [known[j] if j in known else self.one(x, times, numbers.get(j)) for j, x in pairs]

    def _as_table(self, times: Sequence[Any], known: Mapping[int, Array]) -> Products:
        place = {name: i for i, name in enumerate(self.scheme.species)}
        rows, apart, constants, seen = list[Terms](), list[Array](), list[Array](), dict[Any, int]()
        for j, x in enumerate(self.reactions):
            if callable(x.rate) or len(x.factors) > _MOST_FACTORS:
                rows.append(Terms(1, -1, [(len(place) + len(apart), 0)]))
                apart.append(known[j] if j in known else self.one(x, times))
                continue
            factors = [(place[name], taken) for name, taken in x.factors] or [(-1, 0)]
            if _is_number(x.rate):
                rows.append(Terms(float(x.rate), -1, factors))
                continue
            key = x.rate if isinstance(x.rate, str) else getattr(x.rate, "constant", j)
            if seen.setdefault(key, len(constants)) == len(constants):
                constants.append(jnp.broadcast_to(self._constant(x), self._shape))
            rows.append(Terms(1, seen[key], factors))
        one = jnp.ones(self._shape, checks.float_dtype())
        values = jnp.concatenate([self.counts.astype(one.dtype), jnp.stack([*apart, one])])
        return Products.of(rows, _valid(jnp.stack([*constants, one])), values)

    def timed(self, *times: Array) -> list[Array]:
        """The rates that read the time: at one time, or upper bounds on them between two."""
        return [self.one(self.reactions[j], times) for j in self.scheme.timed]

    def every(self, timed: Sequence[Array]) -> Rates:
        """All the rates, given those that read the time."""
        known = dict(zip(self.scheme.timed, timed, strict=True))
        with jax.numpy_rank_promotion("allow"):
            return (self._as_table if self.scheme.is_large else self._as_list)([None], known)
