"""The laws that `jaxsim sample` offers, and their parameters as words."""

import argparse
import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..generators._state import State
from ..laws._catalogue import catalogue
from ..laws._drawing import Draws
from ..tables._discrete import discrete, discrete_table
from . import _flags

_REQUIRED = inspect.Parameter.empty


class Offer(NamedTuple):
    """`reference`, `axes` and `instead` are those of a `Law`."""

    name: str
    sampler: Callable[..., Draws]
    reference: Callable[..., Any]
    axes: Mapping[str, int]
    instead: Mapping[str, str]

    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.sampler).parameters
        return {
            name: _REQUIRED if x.default is None and name in self.instead.values() else x.default
            for name, x in parameters.items()
            if name not in ("state", "shape", "dtype")
        }

    def usage(self) -> str:
        parts = (
            k if v is _REQUIRED else f"[{k}]" if v is None else f"[{k}={v}]"
            for k, v in self.defaults().items()
            if k not in self.instead
        )
        others = (f"({k}= may replace {v})" for k, v in self.instead.items())
        return " ".join([self.name, *parts, *others])

    def parse(self, words: list[str]) -> dict[str, Any]:
        """Every parameter's value. A matrix stays a list, row by row."""
        values, given = self.defaults(), set()
        for position, word in enumerate(words):
            name, _, text = word.strip().rpartition("=")
            name = name or [*values, ""][min(position, len(values))]
            if name not in values or name in given:
                raise ValueError(
                    f"unexpected parameter {word.strip()!r}; the form is: {self.usage()}"
                )
            given.add(name)
            if name in self.axes:
                values[name] = [_number(name, part) for part in text.split(",")]
            else:
                values[name] = text if isinstance(values[name], str) else _number(name, text)
        values |= {v: None for k, v in self.instead.items() if k in given and v not in given}
        if missing := [name for name, value in values.items() if value is _REQUIRED]:
            raise ValueError(f"{missing[0]} is missing; the form is: {self.usage()}")
        return values

    def width(self, values: dict[str, Any]) -> int:
        """The most numbers in one draw."""
        return next((len(values[name]) for name in self.axes), values.get("dim", 1))

    def arguments(self, values: dict[str, Any]) -> dict[str, Any]:
        """`values` with each matrix made square."""
        side, arguments = self.width(values), dict(values)
        for name in (name for name, axes in self.axes.items() if axes == 2):
            if (count := len(values[name])) != side**2:
                raise ValueError(f"{name} must list {side**2} numbers, row by row, got {count}")
            arguments[name] = np.reshape(values[name], (side, side))
        return arguments


def _number(name: str, text: str) -> float:
    with contextlib.suppress(argparse.ArgumentTypeError):
        if abs(number := _flags.whole(text)) < 2**63:
            return number
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, got {text!r}") from None


def _weighted(state: State, weights: Any, *, shape: int) -> Draws:
    return discrete(state, discrete_table(weights), shape=shape)


def _weighted_reference(stats: Any, weights: Any) -> Any:
    return stats.rv_discrete(values=(range(len(weights)), np.divide(weights, np.sum(weights))))


def offers() -> dict[str, Offer]:
    named = [
        Offer(name, draw, law.reference, law.axes, law.instead)
        for name, (law, draw) in catalogue().items()
        if law.reference
    ]
    named.append(Offer("discrete", _weighted, _weighted_reference, {"weights": 1}, {}))
    return {offer.name: offer for offer in sorted(named, key=lambda offer: offer.name)}
