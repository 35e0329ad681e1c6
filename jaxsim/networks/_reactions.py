"""Reading the user's reactions and their rates."""

import dataclasses
import itertools
import math
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.parameters import numeric
from .._core.tracing import traced
from ._calling import reads_time
from ._equations import one_way_equations, sides_of

# Mass action multiplies a factor for each molecule.
_HIGHEST_ORDER = 32
# A failure's number must fit the 16 bits that `_programs/failures.py` has for it.
MOST_REACTIONS = MOST_SPECIES = 10_000
# Each function is compiled on its own, and so many take about a minute.
MOST_FUNCTIONS = 1000


@dataclasses.dataclass(frozen=True)
class Product:
    """A rate that is `constant(x, params)` times the counts of some species."""

    constant: Callable[..., Any]
    species: tuple[str, ...]


class Reaction(NamedTuple):
    equation: str
    # How many of each species it needs, and how many it leaves.
    reactants: dict[str, int]
    products: dict[str, int]
    # A function, a name in the params, an array of constants, or a `Product`.
    rate: Any
    reads_time: bool = False

    def change(self, species: str) -> int:
        return self.products.get(species, 0) - self.reactants.get(species, 0)

    @property
    def species(self) -> list[str]:
        return list(self.reactants | self.products)

    @property
    def factors(self) -> list[tuple[str, int]]:
        """The species that multiply its constant, each with how many of it are already picked."""
        if isinstance(self.rate, Product):
            return [(name, 0) for name in self.rate.species]
        return [(name, taken) for name, order in self.reactants.items() for taken in range(order)]

    @property
    def unguarded(self) -> dict[str, int]:
        """The reactants without which its rate might not be 0."""
        if isinstance(self.rate, Product):
            return {x: n for x, n in self.reactants.items() if n > (x in self.rate.species)}
        return self.reactants if callable(self.rate) else {}

    def shown_rate(self) -> str:
        if callable(self.rate) or isinstance(self.rate, Product):
            name = getattr(self.rate, "__name__", "<lambda>")
            return (
                "a function"
                if name == "<lambda>"
                else f"{name}(x, params{', t' * self.reads_time})"
            )
        if isinstance(self.rate, str) or traced(self.rate):
            return repr(self.rate)
        return reprlib.repr(self.rate.tolist())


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


def _reaction(equation: str, rate: Any, names: Collection[Any]) -> Reaction:
    reactants, products = sides_of(equation, names)
    if not callable(rate) and sum(reactants.values()) > _HIGHEST_ORDER:
        raise ValueError(
            f"mass action takes at most {_HIGHEST_ORDER} reactants, so give the rate of "
            f"{equation!r} as a function"
        )
    return Reaction(equation, reactants, products, _rate(equation, rate), reads_time(rate))


def _one_way(pair: Any) -> Iterator[tuple[str, Any]]:
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)):
        raise TypeError(f"a reaction must be an equation as text and its rate, got {pair!r}")
    equation, rate = pair
    if len(equations := one_way_equations(equation)) == 1:
        return iter([(equation, rate)])
    if not (isinstance(rate, tuple | list) and len(rate) == 2):
        raise ValueError(
            f"the reaction {equation!r} goes both ways, so give a rate for each direction, as a "
            f"pair (forward, back), got {reprlib.repr(rate)}"
        )
    return zip(equations, rate, strict=True)


def check_size(what: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"a network may have at most {most:,} {what}, and this one has more")


def check_sizes(reactions: Sequence[Reaction]) -> None:
    check_size("reactions", len(reactions), MOST_REACTIONS)
    check_size("species", len({name for x in reactions for name in x.species}), MOST_SPECIES)
    functions = sum(callable(x.rate) for x in reactions)
    check_size("rates that are not of mass action", functions, MOST_FUNCTIONS)


def reactions_from(given: Any, names: Collection[Any] = ()) -> tuple[Reaction, ...]:
    """From a dict of equations and their rates, or a list of such pairs.

    A term that is one of the `names` is that species, even if it begins with a number.
    """
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        raise TypeError(
            f"reactions must be a dict of equations and rates, or a list of pairs, got {given!r}"
        )
    every = given.items() if isinstance(given, Mapping) else given
    pairs = list(itertools.islice(every, MOST_REACTIONS + 1))
    check_size("reactions", len(pairs), MOST_REACTIONS)
    reactions = tuple(_reaction(*x, names) for pair in pairs for x in _one_way(pair))
    if not any(x.species for x in reactions):
        raise ValueError("a network needs at least one reaction, and one species")
    check_sizes(reactions)
    return reactions
