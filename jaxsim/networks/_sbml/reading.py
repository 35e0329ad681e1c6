"""From a model of SBML to a network, or to a list of all that keeps it from being one."""

import collections
import contextlib
import graphlib
import itertools
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..._core import checks
from .._calling import reads_time
from .._events import MOST_EVENTS, Event, Firing
from .._kinetics import Definition
from .._reactions import Reaction, check_size, check_sizes
from .._scheme import Scheme
from .document import document_of
from .formulas import Formula, Values, as_function, first_value, number, product
from .laws import Splitting
from .symbols import Symbols, Unreadable

_LISTED = 100
_X64 = "(set JAX_ENABLE_X64=1)"


def _whole(value: float) -> int | None:
    """A concentration times a volume may miss a whole number by its rounding."""
    is_whole = math.isfinite(value) and abs(value - round(value)) <= 1e-12 * abs(value)
    return round(value) if is_whole else None


def _side(counts: dict[str, int]) -> str:
    return " + ".join(name if n == 1 else f"{n} {name}" for name, n in counts.items())


class _Reader:
    def __init__(self, document: Any) -> None:
        self.document, self.model = document, document.getModel()
        self.symbols = Symbols(self.model)
        # For each cause of a refusal, the ids of the elements that have it.
        self.causes: dict[str, dict[str, None]] = collections.defaultdict(dict)
        # The values at time 0, which are then parted between x and the params.
        self.values: dict[str, float] = {}
        self.x: dict[str, Any] = {}
        self.params: dict[str, float] = {}
        # The species that are counts. The others are plain numbers in x.
        self.counted = {
            name: None
            for name, x in self.symbols.species.items()
            if not (x.getBoundaryCondition() or x.getConstant() or name in self.symbols.rules)
        }

    def refuse(self, cause: str, element: str) -> None:
        self.causes[cause][element] = None

    @contextlib.contextmanager
    def about(self, element: str) -> Iterator[None]:
        """Note a formula that cannot be read, and go on to the next element."""
        try:
            yield
        except Unreadable as error:
            self.refuse(error.args[0], element)

    def _checked(self, formula: Formula, known: Collection[str] | None = None) -> Formula:
        for name in sorted(formula.names):
            if name in self.symbols.numbers and name not in (known or self.values):
                self.refuse("parameters or compartments without a value", name)
        return formula

    def _formula(self, element: Any) -> Formula:
        return self._checked(self.symbols.formula(element.getMath()))

    def _first(self, formula: Formula) -> float:
        """It is NaN if a value is missing, which has a cause of its own."""
        return first_value(formula, {x: self.values.get(x, math.nan) for x in formula.names})

    def _fixed(self, formula: Formula, cause: str) -> float:
        if formula.entries or formula.reads_time:
            raise Unreadable(cause)
        return self._first(formula)

    def check_parts(self) -> None:
        model, document, symbols = self.model, self.document, self.symbols
        namespaces = document.getNamespaces()
        for uri in map(namespaces.getURI, range(namespaces.getLength())):
            if document.getLevel() > 2 and document.getPackageRequired(uri) and "/core" not in uri:
                self.refuse("packages that change the model's meaning", namespaces.getPrefix(uri))
        for i, rule in enumerate(model.rules):
            if rule.isAlgebraic():
                self.refuse(
                    "algebraic rules", rule.getIdAttribute() or rule.getMetaId() or f"rule {i + 1}"
                )
            elif rule.isRate():
                self.refuse("rate rules", rule.getVariable())
        for i, own in enumerate(model.constraints):
            self.refuse(
                "constraints", own.getIdAttribute() or own.getMetaId() or f"constraint {i + 1}"
            )
        for own in (model, *model.species):
            if own.isSetConversionFactor():
                self.refuse("conversion factors", own.getId() or "the model")
        for name in sorted({*symbols.rules, *symbols.initial, *symbols.assigned}):
            if name in symbols.references:
                self.refuse("stoichiometries that are assigned to", name)
            elif name not in symbols.species and name not in symbols.numbers:
                self.refuse("assignments to what is not defined", name)
            elif name in symbols.rules and name in symbols.assigned:
                self.refuse("values that both a rule and an event set", name)
        if not model.getNumReactions() or not self.counted:
            self.refuse("no reactions that change a species", model.getId() or "the model")

    def _initial(self, name: str) -> Formula | None:
        """What a parameter, a size or an amount is at time 0, if the file says."""
        symbols = self.symbols
        if name in symbols.initial:
            first, volume = symbols.formula(symbols.initial[name].getMath()), symbols.volume(name)
            return first if volume is None else product([first, volume])
        if (own := symbols.compartments.get(name)) is not None:
            return number(own.getSize()) if own.isSetSize() else None
        if (own := symbols.numbers.get(name)) is not None:
            return number(own.getValue()) if own.isSetValue() else None
        if (own := symbols.species[name]).isSetInitialAmount():
            return number(own.getInitialAmount())
        if not own.isSetInitialConcentration():
            raise Unreadable("species without a first amount")
        size = symbols.meaning(own.getCompartment())
        return product([number(own.getInitialConcentration()), size])

    def read_first_values(self) -> None:
        """libSBML's own expansion of initial assignments gives 0 for some species, or gives up."""
        symbols, formulas = self.symbols, dict[str, Formula]()
        for name in (x for x in symbols.species | symbols.numbers if x not in symbols.rules):
            with self.about(name):
                if (formula := self._initial(name)) is not None:
                    formulas[name] = formula
        needs = {name: x.names & formulas.keys() for name, x in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            order = list(formulas)
            for name in error.args[1]:
                self.refuse("initial assignments in a circle", name)
        for name in order:
            self.values[name] = self._first(self._checked(formulas[name], formulas))
        for name in formulas:
            with self.about(name):
                self._keep(name, self.values[name])

    def _keep(self, name: str, value: float) -> None:
        info, largest = np.finfo(checks.float_dtype()), np.iinfo(checks.int_dtype()).max
        count, is_species = _whole(value), name in self.symbols.species
        if is_species and count is not None and 0 <= count <= largest:
            self.x[name] = count
        elif name in self.counted:
            if not value >= 0:
                raise Unreadable("amounts that are negative or not known")
            raise Unreadable(f"amounts over {largest:,} {_X64}" if count else "fractional amounts")
        elif 0 < abs(value) < float(info.tiny) or float(info.max) < abs(value) < math.inf:
            raise Unreadable(f"numbers that do not fit {info.dtype} {_X64}")
        else:
            (self.x if is_species or name in self.symbols.assigned else self.params)[name] = value

    def _as_amount(self, name: str, formula: Formula) -> Formula:
        volume = self.symbols.volume(name)
        return formula if volume is None else product([formula, self._checked(volume)])

    def read_rules(self) -> dict[str, Any]:
        """Those that x shows. Between two reactions it could not follow the time."""
        shown = {}
        for name in self.symbols.rules:
            with self.about(name):
                formula = self._as_amount(name, self._checked(self.symbols.meaning(name)))
                if not formula.reads_time and (formula.entries or name in self.symbols.species):
                    self.x[name], shown[name] = self._first(formula), as_function(formula)
        return shown

    def _changes(self, reaction: Any) -> dict[str, int]:
        changes = collections.Counter[str]()
        for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
            for own in side:
                if (name := own.getSpecies()) not in self.symbols.species:
                    raise Unreadable(f"reactions of {name!r}, which is not defined")
                if name not in self.counted:
                    if (
                        name in self.symbols.rules
                        and not self.symbols.species[name].getBoundaryCondition()
                    ):
                        self.refuse("species that both a rule and a reaction change", name)
                    continue
                size = own.getStoichiometry()
                if own.isSetStoichiometryMath():
                    formula = self._formula(own.getStoichiometryMath())
                    size = self._fixed(formula, "stoichiometries that change")
                if (count := _whole(size)) is None or abs(count) >= 2**30:
                    self.refuse(
                        "stoichiometries that are fractional, missing or huge", reaction.getId()
                    )
                else:
                    changes[name] += sign * count
        return {name: change for name, change in changes.items() if change}

    def read_reactions(self) -> Iterator[Reaction]:
        splitting = Splitting(self.counted)
        for reaction in self.model.reactions:
            with self.about(name := reaction.getId()):
                if reaction.getFast():
                    self.refuse("fast reactions", name)
                changes, law = self._changes(reaction), reaction.getKineticLaw()
                if law is None or not law.isSetMath():
                    raise Unreadable("reactions without a kinetic law")
                laws = [self._formula(law)]
                if reaction.getReversible() and not (
                    laws := splitting.split(laws[0], changes) or []
                ):
                    raise Unreadable("reversible laws that cannot be split into forward minus back")
                sides = [
                    {x: n * sign for x, n in changes.items() if n * sign > 0} for sign in (-1, 1)
                ]
                for label, own in zip((name, f"{name}, back"), laws, strict=False):
                    equation = f"{label}: {' -> '.join(map(_side, sides)).strip()}"
                    rate = splitting.rate(own)
                    yield Reaction(equation, sides[0], sides[1], rate, reads_time(rate))
                    sides.reverse()

    def _event(self, name: str, event: Any) -> tuple[float | None, Event, set[str], set[str]]:
        """With its priority, the entries of x that it sets, and those that it reads or sets."""
        trigger, delay, priority = event.getTrigger(), event.getDelay(), event.getPriority()
        if delay and delay.isSetMath() and self._formula(delay) != number(0):
            self.refuse("events with delays", name)
        own = (x for x in event.getListOfEventAssignments() if x.isSetMath())
        change = {x.getVariable(): self._as_amount(x.getVariable(), self._formula(x)) for x in own}
        for volume in filter(None, map(self.symbols.volume, change)):
            if volume.entries & change.keys():
                self.refuse("events that set both a concentration and its volume", name)
        for target in change.keys() & self.symbols.numbers.keys():
            self._checked(self.symbols.meaning(target))
        when = self._formula(trigger) if trigger and trigger.isSetMath() else Formula("or")
        rank = None
        if priority and priority.isSetMath():
            rank = self._fixed(self._formula(priority), "events whose priorities change")
        is_new = bool(trigger) and self.document.getLevel() > 2
        firing = Firing(
            f"the event {name!r}",
            is_timed=False,
            fires_at_start=is_new and not trigger.getInitialValue(),
            is_persistent=not is_new or trigger.getPersistent(),
            reads_early=event.getUseValuesFromTriggerTime()
            and any(x.entries for x in change.values()),
        )
        used = {*change}.union(*(x.entries for x in (when, *change.values())))
        found = Event(firing, as_function(when, Values.truth), as_function(change, Values.numeric))
        return rank, found, {*change}, used

    def read_events(self) -> tuple[Event, ...]:
        """In the order of their priorities. SBML leaves open the order of those that have none."""
        check_size("events", self.model.getNumEvents(), MOST_EVENTS)
        found = {}
        for i, event in enumerate(self.model.events):
            with self.about(name := event.getId() or f"number {i + 1}"):
                found[name] = self._event(name, event)
        for a, b in itertools.permutations(found, 2):
            (rank, _, sets, _), (other, _, _, uses) = found[a], found[b]
            if rank is not None and rank == other and sets & uses:
                for name in (a, b):
                    self.refuse("events of equal priority, whose order would be random", name)
        ordered = sorted(found.values(), key=lambda x: math.inf if x[0] is None else -x[0])
        return tuple(x[1] for x in ordered)

    def refusal(self) -> str:
        def listed(ids: list[str]) -> str:
            return ", ".join(ids[:_LISTED]) + f" and {len(ids) - _LISTED:,} more" * (
                len(ids) > _LISTED
            )

        return "".join(f"\n- {cause}: {listed([*ids])}" for cause, ids in self.causes.items())


def definition_of(name: str, text: str) -> tuple[Definition, dict[str, Any], dict[str, float]]:
    reader = _Reader(document_of(name, text))
    reader.check_parts()
    reader.read_first_values()
    rules, reactions, events = (
        reader.read_rules(),
        tuple(reader.read_reactions()),
        reader.read_events(),
    )
    if reader.causes:
        raise ValueError(f"{name} cannot be simulated exactly, since it has{reader.refusal()}")
    check_sizes(reactions)
    scheme = Scheme.of(reactions, events, [*reader.counted])
    x = {x: reader.x[x] for x in reader.symbols.species if x in reader.x} | reader.x
    return Definition(reactions, events, scheme, rules, text.encode()), x, reader.params
