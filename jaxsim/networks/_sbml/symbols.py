"""From libSBML's trees to `Formula`s, in which each id has become what it stands for."""

import math
from collections.abc import Callable
from typing import Any

import libsbml

from .document import children
from .formulas import ARGUMENTS, TIME, Formula, inverse, negative, number, product, total
from .text import MOST_TERMS

# Python's own recursion must last for a few frames at each level.
_DEEPEST = 100
_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: Formula("and"),
    libsbml.AST_CONSTANT_FALSE: Formula("or"),
}
_FUNCTIONS = {
    getattr(libsbml, constant): name
    for name in ARGUMENTS
    for group in ("FUNCTION", "LOGICAL", "RELATIONAL")
    if hasattr(libsbml, constant := f"AST_{group}_{name.upper()}")
} | {libsbml.AST_POWER: "power"}
_REFUSED = {
    libsbml.AST_FUNCTION_DELAY: "delays in formulas",
    libsbml.AST_FUNCTION_RATE_OF: "formulas that use rateOf",
}
_TOO_DEEP = (
    f"formulas that are nested too deeply, by over {_DEEPEST} levels, or defined in a circle"
)
_SUMS, _PRODUCTS = (libsbml.AST_PLUS, libsbml.AST_MINUS), (libsbml.AST_TIMES, libsbml.AST_DIVIDE)


class Unreadable(Exception):
    """A formula cannot be run, for the cause that is its argument."""


def _members(root: Any, kinds: tuple[int, int]) -> list[tuple[Any, bool]]:
    """The terms or the factors of a chain of any length, and whether each is taken away."""
    found, waiting = [], [(root, False)]
    while waiting:
        node, is_turned = waiting.pop()
        if (kind := node.getType()) not in kinds:
            found.append((node, is_turned))
            continue
        own = children(node)
        if kind == kinds[1] and len(own) not in ((1, 2) if kinds is _SUMS else (2,)):
            raise Unreadable("formulas with a wrong number of arguments")
        last = len(own) - 1 if kind == kinds[1] else None
        waiting += reversed([(x, is_turned ^ (i == last)) for i, x in enumerate(own)])
    return found


class Symbols:
    """The ids of a model. Those that events set stand for entries of x, as the species do."""

    def __init__(self, model: Any) -> None:
        self.species = {x.getId(): x for x in model.species}
        self.compartments = {x.getId(): x for x in model.compartments}
        self.numbers = self.compartments | {x.getId(): x for x in model.parameters}
        self.laws = {x.getId(): x.getKineticLaw() for x in model.reactions}
        references = (x for own in model.reactions for x in (*own.reactants, *own.products))
        self.references = {x.getId(): x for x in references if x.isSetId()}
        self.rules = {x.getVariable(): x for x in model.rules if x.isAssignment() and x.isSetMath()}
        self.initial = {
            x.getSymbol(): x for x in model.getListOfInitialAssignments() if x.isSetMath()
        }
        assignments = (x for event in model.events for x in event.getListOfEventAssignments())
        self.assigned = {x.getVariable() for x in assignments if x.isSetMath()}
        self._known: dict[str, Formula] = {}

    def volume(self, name: str, depth: int = 0) -> Formula | None:
        """What the amount of a species is divided by in formulas, if it is."""
        if (species := self.species.get(name)) is None or species.getHasOnlySubstanceUnits():
            return None
        home = self.compartments.get(species.getCompartment())
        if home is not None and home.getSpatialDimensionsAsDouble() == 0 and not home.isSetSize():
            return None
        return self.meaning(species.getCompartment(), depth + 1)

    def meaning(self, name: str, depth: int = 0) -> Formula:
        if name not in self._known:
            self._known[name] = self._meaning(name, depth)
        return self._known[name]

    def _meaning(self, name: str, depth: int) -> Formula:
        if (source := self.rules.get(name) or self.laws.get(name)) and source.isSetMath():
            found = self.formula(source.getMath(), depth + 1)
            return Formula("amount", (found,)) if name in self.species else found
        if name in self.species:
            amount, volume = Formula("x", (name,)), self.volume(name, depth)
            return amount if volume is None else product([amount, inverse(volume)])
        if name in self.numbers:
            return Formula("x" if name in self.assigned else "params", (name,))
        if name in self.references:
            return number(self.references[name].getStoichiometry())
        raise Unreadable(f"formulas that name {name!r}, which is not defined")

    def formula(self, node: Any, depth: int = 0) -> Formula:
        """It may raise `Unreadable`."""
        if depth > _DEEPEST or (found := self._formula(node, depth)).depth > _DEEPEST:
            raise Unreadable(_TOO_DEEP)
        if found.size > MOST_TERMS:
            raise Unreadable(f"formulas that are too large, of over {MOST_TERMS:,} terms")
        return found

    def _formula(self, node: Any, depth: int) -> Formula:
        def chain(kinds: tuple[int, int], turn: Callable[[Formula], Formula]) -> list[Formula]:
            own = [(self.formula(x, depth + 1), turns) for x, turns in _members(node, kinds)]
            return [turn(x) if turns else x for x, turns in own]

        if (kind := node.getType()) in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return number(node.getValue())
        if kind == libsbml.AST_NAME:
            return self.meaning(node.getName(), depth)
        if kind in _SUMS:
            return total(chain(_SUMS, negative))
        if kind in _PRODUCTS:
            return product(chain(_PRODUCTS, inverse))
        if (name := _FUNCTIONS.get(kind)) is None:
            raise Unreadable(_REFUSED.get(kind, f"formulas with the function {node.getName()}"))
        given = [self.formula(x, depth + 1) for x in children(node)]
        if len(given) == 1 and name in ("log", "root"):
            given.insert(0, number(10 if name == "log" else 2))
        if not ARGUMENTS[name][0] <= len(given) <= ARGUMENTS[name][1]:
            raise Unreadable("formulas with a wrong number of arguments")
        return Formula(name, tuple(given))
