"""The model as libSBML reads it, with its functions and local parameters expanded."""

import collections
import re
from collections.abc import Iterator
from typing import Any

import libsbml

from .._reactions import MOST_REACTIONS, MOST_SPECIES, check_size
from .text import MOST_TERMS

# libSBML's errors about annotations, notes, metaids and SBO terms, which change no number.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806), *range(10307, 10310)}
_DEEPEST_CALL = 50
# To measure so many terms takes a few seconds.
_MOST_IN_ALL = 10**6


def children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _with_formulas(model: Any) -> Iterator[Any]:
    yield from (*model.getListOfRules(), *model.getListOfInitialAssignments())
    for reaction in model.getListOfReactions():
        yield reaction.getKineticLaw()
        for own in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            yield own.getStoichiometryMath()
    for event in model.getListOfEvents():
        yield from (event.getTrigger(), event.getDelay(), event.getPriority())
        yield from event.getListOfEventAssignments()


class _Expansion:
    """It measures formulas as they would be once expanded, since that can grow exponentially."""

    def __init__(self, name: str, model: Any) -> None:
        self.name, self.visited = name, 0
        self.functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}

    def size(self, root: Any, arguments: dict[str, int], depth: int) -> int:
        size, waiting = 0, [root]
        while waiting:
            node, self.visited = waiting.pop(), self.visited + 1
            if node.getType() == libsbml.AST_FUNCTION:
                size += self._of_call(node, arguments, depth + 1)
            else:
                size += arguments.get(node.getName(), 1) if node.isName() else 1
                waiting += children(node)
            if size > 2 * MOST_TERMS or self.visited > _MOST_IN_ALL:
                raise ValueError(f"{self.name} has formulas that are too large once expanded")
        return size

    def _of_call(self, call: Any, arguments: dict[str, int], depth: int) -> int:
        function, shown = (
            self.functions.get(call.getName()),
            f"{self.name} calls {call.getName()!r}",
        )
        if function is None or function.getBody() is None:
            raise ValueError(f"{shown}, but does not define that function")
        if function.getNumArguments() != call.getNumChildren():
            raise ValueError(f"{shown} with the wrong number of arguments")
        if depth > _DEEPEST_CALL:
            raise ValueError(f"{shown} in a circle, or nests its functions too deeply")
        names = (function.getArgument(i).getName() for i in range(call.getNumChildren()))
        sizes = (self.size(x, arguments, depth) for x in children(call))
        return self.size(function.getBody(), dict(zip(names, sizes, strict=True)), depth)


def _is_harmless(error: Any) -> bool:
    is_about_drawing = re.search(r"[Pp]ackage '?(layout|render)", error.getMessage())
    return error.getErrorId() in _HARMLESS or bool(is_about_drawing)


def _check_errors(name: str, document: Any) -> None:
    errors = map(document.getError, range(document.getNumErrors()))
    if found := [x for x in errors if (x.isError() or x.isFatal()) and not _is_harmless(x)]:
        lines = (f"\n- line {x.getLine()}: {' '.join(x.getMessage().split())}" for x in found[:3])
        raise ValueError(f"{name} is not valid SBML:{''.join(lines)}")


def document_of(name: str, text: str) -> Any:
    """Keep it for as long as its model is used, since it owns that memory."""
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    _check_errors(name, document)
    if document.getLevel() < 2 or (model := document.getModel()) is None:
        raise ValueError(f"{name} must hold a model in SBML of level 2 or 3")
    check_size("reactions", model.getNumReactions(), MOST_REACTIONS)
    check_size("species", model.getNumSpecies(), MOST_SPECIES)
    lists = model.species, model.parameters, model.compartments, model.reactions
    ids = collections.Counter(x.getId() for own in lists for x in own)
    if twice := [x for x, count in ids.items() if count > 1]:
        raise ValueError(f"{name} is not valid SBML: several elements have the id {twice[0]!r}")
    promotion = libsbml.ConversionProperties()
    promotion.addOption("promoteLocalParameters", True)
    if document.convert(promotion) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise ValueError(f"libSBML could not make the local parameters of {name} global")
    expansion = _Expansion(name, model)
    for element in (x for x in _with_formulas(model) if x is not None and x.isSetMath()):
        expansion.size(element.getMath(), {}, 0)
        libsbml.SBMLTransforms.replaceFD(element.getMath(), model.getListOfFunctionDefinitions())
    return document
