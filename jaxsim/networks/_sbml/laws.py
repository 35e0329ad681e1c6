"""Turning a kinetic law into rates: splitting a reversible one, and finding mass action in it."""

import collections
from collections.abc import Collection, Mapping
from typing import Any

from .._reactions import Product
from .formulas import (
    LEAVES,
    LOGICAL,
    Formula,
    as_function,
    factors_of,
    inverse,
    negative,
    number,
    product,
    terms_of,
    total,
)

_ZERO = number(0)
_NEVER_NEGATIVE = {"amount", "abs", "exp", "cosh", "factorial", *LOGICAL}
_KEEP_SIGN = {"sum", "product", "inverse", "min", "max", "root", "floor", "ceiling", "tanh"}


def _is_negative_number(formula: Formula) -> bool:
    return formula.operation == "number" and formula.arguments[0] < 0


def _values_of(piecewise: Formula) -> tuple[Formula, ...]:
    return piecewise.arguments[::2]


def _is_falling(factor: Formula, others: Collection[Formula]) -> bool:
    """Whether it is the last factor of P (P - 1) ... (P - n), which no count makes negative."""
    *counts, last = terms_of(factor)
    last = last.arguments[0] if last.operation == "negative" else None  # type: ignore[assignment]
    if len(counts) != 1 or last is None or last.operation != "number":
        return False
    before = last.arguments[0] - 1
    return (total([*counts, negative(number(before))]) if before else counts[0]) in others


class Splitting:
    """The laws of a model whose reactions change these `species`.

    A part that reads none of them counts as a rate constant. If it is negative, the run fails.
    """

    def __init__(self, species: Collection[str]) -> None:
        self.species = species

    def _varies(self, formula: Formula) -> bool:
        return any(name in self.species for name in formula.entries)

    def _signed_factors(self, formula: Formula) -> list[Formula]:
        factors = factors_of(formula)
        return [x for x in factors if not (_is_falling(x, factors) or self._is_rate(x))]

    def _is_rate(self, formula: Formula) -> bool:
        """Whether its form shows that no counts make it negative."""
        name, parts = formula.operation, formula.parts
        if name == "negative" or _is_negative_number(formula):
            return False
        if name in LEAVES or name in _NEVER_NEGATIVE or not self._varies(formula):
            return True
        if name == "product":
            return not self._signed_factors(formula)
        if name == "power":
            is_even = parts[1].operation == "number" and parts[1].arguments[0] % 2 == 0
            return is_even or self._is_rate(parts[0])
        if name == "max":
            return any(map(self._is_rate, parts))
        if name == "piecewise":
            return all(map(self._is_rate, _values_of(formula)))
        return name in _KEEP_SIGN and all(map(self._is_rate, parts))

    def _signed(self, formula: Formula) -> tuple[Formula, Formula] | None:
        """Two rates whose difference it is. A term that itself has both signs is not cut up."""
        name = formula.operation
        if self._is_rate(formula):
            return formula, _ZERO
        if _is_negative_number(formula):
            return _ZERO, number(-formula.arguments[0])
        if name == "negative":
            return (inner := self._signed(formula.arguments[0])) and inner[::-1]
        if name == "sum":
            terms = [x for x in map(self._signed, formula.arguments) if x and _ZERO in x]
            if len(terms) < len(formula.arguments):
                return None
            forward, back = (
                total(x for x in side if x != _ZERO) for side in zip(*terms, strict=True)
            )
            return forward, back
        if name == "product":
            return self._signed_product(formula)
        if name == "piecewise" and all(pieces := list(map(self._signed, _values_of(formula)))):
            sides = [list(formula.arguments), list(formula.arguments)]
            sides[0][::2], sides[1][::2] = zip(*filter(None, pieces), strict=True)
            return Formula(name, tuple(sides[0])), Formula(name, tuple(sides[1]))
        return None

    def _signed_product(self, formula: Formula) -> tuple[Formula, Formula] | None:
        signed = self._signed_factors(formula)
        sides = product(x for x in formula.arguments if x not in signed), _ZERO
        for factor in signed:
            if (own := self._signed(factor)) is None or _ZERO not in (*own, *sides):
                return None
            one_way, both = (sides, own) if _ZERO in sides else (own, sides)
            size, both = (one_way[1], both[::-1]) if one_way[0] == _ZERO else (one_way[0], both)
            forward, back = (x if x == _ZERO else product([size, x]) for x in both)
            sides = forward, back
        return sides

    def _vanishes(self, formula: Formula, species: str) -> bool:
        """Whether its form shows that it is 0 when there are none of this species."""
        name, parts = formula.operation, formula.parts
        if name in LEAVES:
            return formula in (_ZERO, Formula("x", (species,)))
        if name in ("product", "min"):
            is_zero = any(self._vanishes(x, species) for x in parts)
            return is_zero and not self._has_pole(formula, species)
        if name in ("sum", "negative", "amount", "piecewise"):
            return all(self._vanishes(x, species) for x in parts[:: 1 + (name == "piecewise")])
        return name in ("power", "root") and self._vanishes(parts[-(name == "root")], species)

    def _has_pole(self, formula: Formula, species: str) -> bool:
        """Whether it may divide by the count of this species."""
        name, parts = formula.operation, formula.parts
        divides = name == "inverse" or (name == "power" and not self._is_rate(parts[1]))
        if divides and self._vanishes(parts[0], species):
            return True
        return any(self._has_pole(x, species) for x in parts)

    def split(self, law: Formula, changes: Mapping[str, int]) -> list[Formula] | None:
        """The rate of each direction of a reversible reaction, or None if the law hides them.

        Going back needs every product and no reactant. So a law that is 0 without one of its
        reactants, as `k * A * (total - C)` is, goes only forward.
        """
        if any(self._vanishes(law, x) for x, change in changes.items() if change < 0):
            return [law]
        if (sides := self._signed(law)) is None:
            return None
        if (back := sides[1]) == _ZERO:
            return [law]
        is_reverse = all(self._vanishes(back, x) == (change > 0) for x, change in changes.items())
        return list(sides) if is_reverse else None

    def rate(self, law: Formula) -> Any:
        """As `Network` takes it. Volumes and Avogadro's number are multiplied out in float64."""
        factors = collections.Counter[Formula]()
        for factor in factors_of(law):
            base, order = factor, 1
            if factor.operation == "power" and factor.arguments[1] in map(number, (2, 3)):
                base, order = factor.arguments[0], factor.arguments[1].arguments[0]
            for part in factors_of(base) * order:
                if factors[opposite := inverse(part)]:
                    factors[opposite] -= 1
                else:
                    factors[part] += 1
        varying = [x for x in factors.elements() if self._varies(x) or x.reads_time]
        counts = [x.arguments[0] for x in varying if x.operation == "x"]
        rest = [x for x in varying if x.operation != "x"]
        constant = [x for x in factors.elements() if not (x.entries or x.reads_time)]
        constant = [Formula("wide", (product(constant),))] if len(constant) > 2 else constant
        constant += [x for x in factors.elements() if x.entries and x not in varying]
        if not rest:
            return Product(as_function(product(constant)), tuple(counts))
        return as_function(product([*constant, *(Formula("x", (x,)) for x in counts), *rest]))
