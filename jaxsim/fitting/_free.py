"""The free parameters as one vector, and the unbounded scale on which the methods move it.

A *point* is such a vector on that scale. It has the logit of an element with two bounds, the
logarithm of the distance from the bound of one with just one, and any other element as it is.
"""

import dataclasses
import difflib
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._core import checks
from .._core.frames import by_label
from .._core.parameters import numeric
from ..batch import Jitter, has_fields, value_of, with_values

# A search stays within so many units of its guess, on the scale of a logarithm. A value that goes
# further differs from its bound by less than float32 can show.
_REACH = 18.0


def _guess(params: Any, name: Any) -> np.ndarray:
    if isinstance(params, Mapping) and name not in params:
        close = difflib.get_close_matches(str(name), list(map(str, params)), 1)
        hint = f". Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"free names {name!r}, but params has {list(params)}{hint}")
    value = numeric(f"the free parameter {name!r}", value_of(params, name, "free"))
    if not value.size:
        raise ValueError(f"the free parameter {name!r} is empty")
    return np.array(value, float)


def _bounds(name: Any, given: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    what = f"the bounds of {name!r}"
    if not (isinstance(given, tuple | list | np.ndarray | Array) and len(given) == 2):
        raise TypeError(f"{what} must be a pair (low, high), got {given!r}")
    if any(x is None for x in given):
        raise TypeError(f"{what} must be numbers, with inf for no bound, got {given!r}")
    low, high = (np.array(numeric(what, x), float) for x in given)
    try:
        low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
    except ValueError:
        raise ValueError(f"{what} do not fit its shape, {shape}, got {given!r}") from None
    if not (low < high).all():
        raise ValueError(f"{what} must have low < high, got {given!r}")
    return [low, high]


def cut_into(vectors: Any, shapes: Iterable[tuple[int, ...]]) -> list[Any]:
    """Arrays of these `shapes`, from `vectors` that have their elements on a last axis."""
    found, start = [], 0
    for shape in shapes:
        part = vectors[..., start : (start := start + math.prod(shape))]
        found.append(part.reshape((*vectors.shape[:-1], *shape)))
    return found


class Scale(NamedTuple):
    """The map from points to values, which NumPy and JAX can both compute as `xp`."""

    low: Any
    high: Any
    # The least and the greatest values that stay within the bounds in the model's dtype.
    least: Any
    most: Any

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray) -> "Scale":
        info: Any = np.finfo(checks.float_dtype())
        ends = [x.clip(-float(info.max), float(info.max)) for x in (low, high)]
        gaps = [np.maximum(abs(x) * float(info.eps), float(info.tiny)) for x in ends]
        return cls(low, high, ends[0] + gaps[0], ends[1] - gaps[1])

    def from_nearest_bound(self, point: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The sign and the size of the distance, and its share of the range. The sign may be 0."""
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        sign = xp.where(has_low & has_high, xp.where(point <= 0, 1.0, -1.0), 0.0)
        sign = xp.where(has_low ^ has_high, xp.where(has_low, 1.0, -1.0), sign)
        odds, has_both = xp.exp(xp.minimum(sign * point, 700)), has_low & has_high
        share = xp.where(has_both, odds / (1 + odds), 0)
        return (
            sign,
            xp.where(has_both, xp.where(has_both, self.high - self.low, 0) * share, odds),
            share,
        )

    def values(self, point: Any, xp: Any) -> Any:
        sign, distance, _ = self.from_nearest_bound(point, xp)
        found = xp.where(sign > 0, self.low + distance, self.high - distance)
        return xp.clip(xp.where(sign == 0, point, found), self.least, self.most)

    def slopes(self, point: Any, xp: Any) -> Any:
        """The derivative of each value."""
        _, distance, share = self.from_nearest_bound(point, xp)
        return distance * (1 - share)


@dataclasses.dataclass(frozen=True, eq=False)
class Free:
    """The arrays have an entry for each element of the free parameters."""

    params: Any
    shapes: dict[Any, tuple[int, ...]]
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, params: Any, free: Any) -> "Free":
        params, free = by_label("params", params), by_label("free", free)
        if not (isinstance(free, Mapping) and free):
            raise TypeError(
                f'free must be a dict of bounds, such as {{"rate": (0, np.inf)}}, got {free!r}'
            )
        if not (isinstance(params, Mapping) or has_fields(params)):
            raise TypeError(
                "free names entries of params, which must be a dict, a dataclass or a NamedTuple, "
                f"got {type(params).__name__}"
            )
        guesses = {name: _guess(params, name) for name in free}
        columns = ([x, *_bounds(name, free[name], x.shape)] for name, x in guesses.items())
        flat = (np.concatenate([x.ravel() for x in own]) for own in zip(*columns, strict=True))
        own = cls(params, {name: x.shape for name, x in guesses.items()}, *flat)
        for i in np.flatnonzero(~((own.low < own.guess) & (own.guess < own.high))):
            raise ValueError(
                f"the guess for {own.labels[i]} must lie strictly inside its bounds, "
                f"({own.low[i]:g}, {own.high[i]:g}), got {own.guess[i]:g}"
            )
        return own

    @property
    def size(self) -> int:
        return len(self.guess)

    @property
    def labels(self) -> list[str]:
        return labels_of(self.shapes)

    @property
    def bounds(self) -> dict[Any, tuple[Any, Any]]:
        low, high = self.by_name(self.low), self.by_name(self.high)
        return {name: (low[name][()], high[name][()]) for name in self.shapes}

    def for_each_element(self, by_name: list[Any]) -> np.ndarray:
        return np.repeat(by_name, list(map(math.prod, self.shapes.values())))

    def by_name(self, vectors: np.ndarray) -> dict[Any, np.ndarray]:
        """From arrays with the elements on their last axis."""
        return dict(zip(self.shapes, cut_into(vectors, self.shapes.values()), strict=True))

    def params_at(self, point: np.ndarray) -> Any:
        """All the user's params, in their own structure."""
        named = self.by_name(self.values(point)).items()
        return with_values(self.params, {x: y if y.ndim else float(y) for x, y in named})

    @functools.cached_property
    def scale(self) -> Scale:
        return Scale.of(self.low, self.high)

    @functools.cached_property
    def is_bounded(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def values(self, point: np.ndarray) -> np.ndarray:
        return self.scale.values(point, np)

    @functools.cached_property
    def first(self) -> np.ndarray:
        """The point of the guess."""
        gaps = self.guess - self.low, self.high - self.guess
        above, below = (np.log(np.where(x < np.inf, x, 1)) for x in gaps)
        return np.where(self.is_bounded, above - below, self.guess)

    def unit(self, point: np.ndarray, least: Any = 1.0) -> np.ndarray:
        """A long move from the `point`. It changes each value by about its size, or by `least`."""
        size = np.maximum(np.maximum(abs(self.values(point)), abs(self.guess)), least)
        most = np.where(self.is_bounded, 1, np.inf)
        return np.minimum(size / self.scale.slopes(point, np), most)

    def first_spread(self, point: np.ndarray) -> np.ndarray:
        """A covariance to begin with, before the data have shown a better one."""
        return np.diag(self.unit(point, self.guess == 0) / 4) ** 2

    def limits(self, share: float = 1) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a search's range, or of this `share` of it."""
        reach = share * _REACH
        far = np.maximum(abs(self.first), 1) * math.exp(reach * 2 / 3)
        ends = np.minimum(self.first, 0) - reach, np.maximum(self.first, 0) + reach
        return np.where(self.is_bounded, ends[0], -far), np.where(self.is_bounded, ends[1], far)

    def jitter(self, point: np.ndarray, offsets: np.ndarray, factor: np.ndarray) -> Jitter:
        sign, distance, share = self.scale.from_nearest_bound(point, np)
        slope = distance * (1 - share) * np.where(self.is_bounded, sign, 1)
        scales = np.array([self.values(point), slope, share, sign, *self.scale[2:]])
        with np.errstate(over="ignore"):
            return Jitter(*(x.astype(checks.float_dtype()) for x in (offsets, scales, factor)))


def labels_of(shapes: Mapping[Any, tuple[int, ...]]) -> list[str]:
    """What to call each element, such as "rate" or "rates[0]"."""
    return [
        f"{name}{list(index) if index else ''}"
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]
