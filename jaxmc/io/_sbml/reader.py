"""Resolves the names of an SBML model: species, parameters, rules and first values."""

import math
from collections.abc import Mapping
from typing import Any, final

from ..._core.checks import is_traced
from .. import _expressions as ex
from .._constants import check_names, checked_value
from .._expressions import Expression, Variable, apply, number
from .._text import Place, choices
from .mathml import SLACK, TIME, Translator, is_smooth_in_time, truth
from .network import WHOLE, Event, Network, Reaction

_MOST_CELLS = 2**24
_GETTERS = {"species": "InitialAmount", "compartment": "Size", "speciesReference": "Stoichiometry"}


@final
class Reader:
    """Resolves the names of one model.

    Attributes:
        reals: The value of each constant that the network reads.
    """

    def __init__(self, model: Any, file: str, given: Mapping[str, Any] | None):
        self._model, self._file = model, file
        self._translate = Translator(model, self._meaning)
        self._species = self._by_name(model.getListOfSpecies())
        self._reactions = self._by_name(model.getListOfReactions())
        uses = [x for r in self._reactions.values() for x, _ in _participants(r)]
        plain = [*model.getListOfCompartments(), *model.getListOfParameters()]
        plain += [x for x in uses if x.isSetId()]
        self._elements = self._by_name([*plain, *self._species.values(), *self._reactions.values()])
        self._rules = self._by_name(model.getListOfRules(), "getVariable")
        self._starts = self._by_name(model.getListOfInitialAssignments(), "getSymbol")
        settings = [x for e in model.getListOfEvents() for x in e.getListOfEventAssignments()]
        targets = {x.getVariable(): x for x in settings}
        for name, element in (*self._rules.items(), *self._starts.items(), *targets.items()):
            self._element(name, self._place(element))
        for name in targets.keys() & self._rules.keys():
            raise self._place(targets[name]).error(f"{name} is set by both a rule and an event.")
        for name in targets.keys() & {x.getId() for x in model.getListOfCompartments()}:
            raise self._place(targets[name]).unsupported(
                f"events that resize a compartment ({name})"
            )

        reacting = set()
        for use in uses:
            if (name := use.getSpecies()) not in self._species:
                raise self._place(use).error(
                    f"{name} is no species. {choices(name, self._species)}"
                )
            if not self._species[name].getBoundaryCondition():
                if name in self._rules or self._species[name].getConstant():
                    raise self._place(use).error(
                        f"{name} reacts, but is constant or has a rule. Set boundaryCondition."
                    )
                reacting.add(name)
        if len(reacting) * len(self._reactions) > _MOST_CELLS:
            raise self._place(model).error(f"reactions times species is over {_MOST_CELLS:,}.")
        names = [x for x in self._species if x in reacting]
        names += [x for x in targets if x not in reacting]
        self._variables = {
            name: Variable(name, position, int if name in reacting else float)
            for position, name in enumerate(names)
        }
        known = [x for x in self._elements if x not in self._rules and x not in self._reactions]
        known += [name for r in self._reactions.values() for name in _local_parameters(r)]
        given = check_names(given, known, file)
        self._given = {name: checked_value(name, x, float) for name, x in given.items()}
        self._known: dict[str, Expression] = {}
        self._firsts: dict[str, Expression] = {}
        self.reals: dict[str, Any] = {}

    def network(self) -> Network:
        if not self._variables:
            raise self._place(self._model).error("no reaction or event changes anything here.")
        reactions = tuple(map(self._reaction, self._reactions.values()))
        events = tuple(map(self._event, self._model.getListOfEvents()))
        species = tuple((name, self._amount(name), self._volume(name)) for name in self._species)
        for name in self._rules:
            self._meaning(name, self._place(self._rules[name]))
        variables = tuple(self._variables.values())
        initial, alarms = tuple(map(self._initial, variables)), tuple(self._translate.alarms)
        return Network(self._file, variables, initial, reactions, events, alarms, species)

    def _initial(self, v: Variable) -> Expression:
        if v.kind is float:
            return self._first(v.name)
        what, place = f"the initial amount of {v.name}", self._place(self._species[v.name])
        return number(self._whole(self._first(v.name), what, place))

    def _place(self, element: Any) -> Place:
        return Place(self._file, element.getLine())

    def _by_name(self, elements: Any, name: str = "getId") -> dict[str, Any]:
        found = {}
        for x in elements:
            if found.setdefault(key := getattr(x, name)(), x) is not x:
                raise self._place(x).error(f"{key} is defined twice.")
        return found

    def _element(self, name: str, place: Place) -> Any:
        if name not in self._elements:
            raise place.error(f"{name} is not defined. {choices(name, self._elements)}")
        return self._elements[name]

    def _math(self, element: Any, local: Mapping[str, Expression] | None = None) -> Expression:
        return self._translate(element.getMath(), self._place(element), local or {})

    def _meaning(self, name: str, place: Place) -> Expression:
        """What a name stands for in a formula: of a species, its amount or its concentration."""
        if name not in self._known:
            element = self._element(name, place)
            if name in self._rules:
                x = ex.real(self._math(self._rules[name]))
            elif name in self._reactions:
                x = self._law(element)
            elif name in self._species and not element.getHasOnlySubstanceUnits():
                x = apply("divide", self._amount(name), self._unit(name))
            else:
                x = self._amount(name)
            self._known[name] = x
        return self._known[name]

    def _unit(self, name: str) -> Expression:
        """What turns the meaning of a name into an amount."""
        if name not in self._species or self._species[name].getHasOnlySubstanceUnits():
            return ex.ONE
        return self._size(name)

    def _assigned(self, name: str, assignment: Any) -> Expression:
        return apply("multiply", ex.real(self._math(assignment)), self._unit(name))

    def _size(self, species: str) -> Expression:
        name, place = self._species[species].getCompartment(), self._place(self._species[species])
        if self._element(name, place).getSpatialDimensionsAsDouble() == 0:
            return ex.ONE
        return self._meaning(name, place)

    def _volume(self, species: str) -> Expression:
        """NaN if the file gives none."""
        name, place = self._species[species].getCompartment(), self._place(self._species[species])
        is_set = any(name in x for x in (self._rules, self._starts, self._given))
        is_set = is_set or self._element(name, place).isSetSize()
        return self._size(species) if is_set else number(math.nan)

    def _amount(self, name: str) -> Expression:
        if name in self._rules:
            value = self._meaning(name, self._place(self._rules[name]))
            return apply("multiply", value, self._unit(name))
        if name in self._variables:
            return ex.real(ex.variable(self._variables[name]))
        return self._first(name)

    def _first(self, name: str) -> Expression:
        """The value at time 0, in terms of constants. Of a species, the amount."""
        if name not in self._firsts:
            element = self._elements[name]
            if name in self._given:
                x = self._constant(name, element)
            elif name in self._starts:
                x = self._assigned(name, self._starts[name])
            elif name in self._species and element.isSetInitialConcentration():
                x = apply("multiply", number(element.getInitialConcentration()), self._size(name))
            else:
                x = self._constant(name, element)
            self._firsts[name] = number(math.nan)  # What it is, if it depends on itself.
            firsts = {v: self._first(v.name) for v in x.variables if v.position >= 0}
            self._firsts[name] = ex.replaced(
                x, firsts | {TIME.value: ex.ZERO, SLACK.value: number(1e-9)}
            )
        return self._firsts[name]

    def _constant(self, name: str, element: Any) -> Expression:
        getter = _GETTERS.get(element.getElementName(), "Value")
        if name not in self._given and not getattr(element, f"isSet{getter}")():
            raise self._place(element).error(
                f"{name} has no value. Set it there, or by constants={{'{name}': ...}} or --const."
            )
        value = self._given.get(name, getattr(element, f"get{getter}")())
        if not is_traced(value) and not math.isfinite(value):
            return number(value)
        self.reals[name] = value
        return ex.constant(name)

    def _whole(self, x: Expression, what: str, place: Place) -> int:
        if x.variables:
            raise place.unsupported(f"{what} changing in a run")
        for name in (name for name in x.constants if is_traced(self.reals[name])):
            raise TypeError(f"{place}: {name} sets {what}, so it cannot be traced.")
        value = ex.replaced(x, {name: number(self.reals[name]) for name in x.constants}).value
        if not 0 <= value <= ex.INT_MAX or abs(value - round(value)) > min(WHOLE * value, 0.01):
            raise place.error(
                f"{what} is {value:.9g}, but must be a whole number of molecules from 0 to "
                f"{ex.INT_MAX:,}. Convert the model from moles or concentrations to items."
            )
        return round(value)

    def _law(self, reaction: Any) -> Expression:
        if not reaction.isSetKineticLaw():
            raise self._place(reaction).error(
                f"the reaction {reaction.getId()} has no kinetic law."
            )
        local = {
            x.getId(): self._constant(name, x) for name, x in _local_parameters(reaction).items()
        }
        return ex.real(self._math(reaction.getKineticLaw(), local))

    def _reaction(self, reaction: Any) -> Reaction:
        name, place = reaction.getId(), self._place(reaction)
        rate, changes = self._meaning(name, place), {}
        if is_smooth_in_time(rate):
            raise place.unsupported(
                f"rates that vary continuously with time ({name})",
                "A rate may switch at given times, by piecewise or by events.",
            )
        parts = ex.in_order([rate], lambda x: x.operation == "exp")
        if reaction.getReversible() and any(map(_is_difference, parts)):
            raise place.unsupported(
                f"reversible reactions with a net rate ({name})",
                'Split it in two, one for each way; or if it has only one, set reversible="false".',
            )
        for use, sign in _participants(reaction):
            if use.isSetStoichiometryMath():
                count = self._math(use.getStoichiometryMath())
            elif use.isSetId() and (use.getLevel() > 2 or use.getId() in self._given):
                count = self._meaning(use.getId(), place)
            else:
                count = number(use.getStoichiometry())
            if not self._species[use.getSpecies()].getBoundaryCondition():
                v = self._variables[use.getSpecies()]
                count = self._whole(count, f"the stoichiometry of {v.name}", self._place(use))
                changes[v] = changes.get(v, 0) + sign * count
        return Reaction(place, name, rate, tuple(changes.items()))

    def _event(self, event: Any) -> Event:
        place, trigger, priority = self._place(event), event.getTrigger(), event.getPriority()
        if event.isSetDelay() and self._math(event.getDelay()) is not ex.ZERO:
            raise self._place(event.getDelay()).unsupported("events with delays")
        if trigger is None:
            raise place.error("the event has no trigger.")
        if is_smooth_in_time(test := self._math(trigger)):
            raise place.unsupported("this use of time", "Compare the time itself, as in time >= 5.")
        assignments = (
            (self._variables[name], self._assigned(name, x))
            for name, x in self._by_name(event.getListOfEventAssignments(), "getVariable").items()
        )
        return Event(
            place,
            truth(test),
            was_true=trigger.getInitialValue(),
            persists=trigger.getPersistent(),
            is_prompt=event.getUseValuesFromTriggerTime(),
            priority=number(-1e38) if priority is None else ex.real(self._math(priority)),
            assignments=tuple(assignments),
        )


def _participants(reaction: Any) -> list[tuple[Any, int]]:
    sides = (reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1)
    return [(use, sign) for uses, sign in sides for use in uses]


def _local_parameters(reaction: Any) -> dict[str, Any]:
    law = reaction.getKineticLaw()
    own = () if law is None else map(law.getParameter, range(law.getNumParameters()))
    return {f"{reaction.getId()}.{x.getId()}": x for x in own}


def _is_difference(x: Expression) -> bool:
    """Other than the `n - 1` of mass action."""
    if x.operation == "multiply":
        return any(y.is_number and y.value < 0 for y in x.operands)
    is_negative = x.operation in ("subtract", "negative") and bool(x.operands[-1].reads)
    return is_negative and SLACK.value not in x.reads
