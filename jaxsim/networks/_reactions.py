"""Reading the user's equations and rates."""

import collections
import math
import re
import reprlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.parameters import numeric
from .._core.tracing import traced

_ARROW = re.compile(r"-+>|=+>|[→⟶]")
_BOTH_WAYS = re.compile(r"<[-=]|[↔⇌⇄←]")
# After a space or a star, a name may itself begin with a number, as in "2 1O2".
_TERM = re.compile(r"(?:([0-9]+)\s*\*?\s*)?((?:(?<=[\s*])[0-9]+)?[^\W\d]\w*)")
_NOTHING = ("", "0", "∅", "Ø")
_LARGEST = 2**31 - 1
# Mass action multiplies a factor for each molecule.
_HIGHEST_ORDER = 32


class Reaction(NamedTuple):
    equation: str
    # How many of each species it needs, and how many it leaves.
    reactants: dict[str, int]
    products: dict[str, int]
    # A function, a name in the params, or an array of constants.
    rate: Any

    def change(self, species: str) -> int:
        return self.products.get(species, 0) - self.reactants.get(species, 0)

    @property
    def species(self) -> list[str]:
        return list(self.reactants | self.products)

    def shown_rate(self) -> str:
        if callable(self.rate):
            name = getattr(self.rate, "__name__", "<lambda>")
            return "a function" if name == "<lambda>" else f"{name}(x, params)"
        if isinstance(self.rate, str) or traced(self.rate):
            return repr(self.rate)
        return reprlib.repr(self.rate.tolist())


def is_joined_term(name: Any) -> bool:
    """Whether a name, such as "1O2", also reads as a number and a species."""
    found = (
        _TERM.fullmatch(name) if isinstance(name, str) and name.replace("_", "").isalnum() else None
    )
    return bool(found and found[1])


def _side(equation: str, text: str, names: Collection[Any]) -> dict[str, int]:
    counts = collections.Counter[str]()
    for term in map(str.strip, text.split("+")):
        if term in _NOTHING and "+" not in text:
            continue
        if term in names and is_joined_term(term):
            counts[term] += 1
            continue
        if (found := _TERM.fullmatch(term)) is None:
            raise ValueError(
                f"cannot read {term!r} in the reaction {equation!r}. A term is the name of a "
                "species, which may follow a whole number, as in '2 P'"
            )
        counts[found[2]] += int(found[1] or 1)
    if max(counts.values(), default=0) > _LARGEST:
        raise ValueError(f"the numbers in the reaction {equation!r} must be below 2**31")
    return {name: count for name, count in counts.items() if count}


def _rate(equation: str, given: Any) -> Any:
    if callable(given) or isinstance(given, str):
        return given
    try:
        rate = numeric("rate", given)
    except TypeError:
        raise TypeError(
            f"the rate of {equation!r} must be a number, a name in params or a function of "
            f"(x, params), got {given!r}"
        ) from None
    if traced(rate):
        return rate
    rate = np.array(rate, np.float64)
    message = checks.verbatim(f"the rate of {equation!r} must be finite and not negative")
    checks.require((rate >= 0) & (rate < math.inf), message + ", got {rate}", rate=rate)
    return rate


def _reaction(pair: Any, names: Collection[Any]) -> Reaction:
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)):
        raise TypeError(f"a reaction must be an equation as text and its rate, got {pair!r}")
    equation, rate = pair
    if _BOTH_WAYS.search(equation):
        raise ValueError(
            f"the reaction {equation!r} must go from left to right. Give each direction as a "
            "reaction of its own, with its rate"
        )
    if len(sides := _ARROW.split(equation)) != 2:
        raise ValueError(f"the reaction {equation!r} must have one arrow, as in 'A + B -> C'")
    reactants, products = (_side(equation, side, names) for side in sides)
    if not callable(rate) and sum(reactants.values()) > _HIGHEST_ORDER:
        raise ValueError(
            f"mass action takes at most {_HIGHEST_ORDER} reactants, so give the rate of "
            f"{equation!r} as a function"
        )
    return Reaction(equation, reactants, products, _rate(equation, rate))


def reactions_from(given: Any, names: Collection[Any] = ()) -> tuple[Reaction, ...]:
    """From a dict of equations and their rates, or a list of such pairs.

    A term that is one of the `names` is that species, even if it begins with a number.
    """
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        raise TypeError(
            f"reactions must be a dict of equations and rates, or a list of pairs, got {given!r}"
        )
    reactions = tuple(
        _reaction(x, names) for x in (given.items() if isinstance(given, Mapping) else given)
    )
    if not any(x.species for x in reactions):
        raise ValueError("a network needs at least one reaction, and one species")
    return reactions
