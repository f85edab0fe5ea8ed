"""What each id of an SBML file is, and what the model calls it."""

import math
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    import libsbml

RESERVED = ("t", "time", "run")  # the time, and columns of results


class Symbol(NamedTuple):
    """An id that mathematics can use.

    Attributes:
        name: What the model's formulas call it.
        kind: `constant` for a plain number; `initial` for a species, or anything else with a rate
            rule or an initial assignment; `rule` for an assignment rule's target or a reaction.
        has_value: Whether the file gives it a value.
        value: A constant's number.
    """

    name: str
    kind: Literal["constant", "initial", "rule"]
    has_value: bool = True
    value: float | None = None


class Setting(NamedTuple):
    """How a table sets an id. An id that the file lacks becomes a new parameter.

    Unless it is a constant with no `copies`, the id gets the parameters `ID.given`, `ID.value` and
    `ID.from.OTHER`. It starts at `ID.value` where the first is 1, and as OTHER does where the last is.

    Attributes:
        value: A number in place of the file's own, if the table never leaves it to the file.
        copies: The ids whose initial value it may take.
    """

    value: float | None = None
    copies: tuple[str, ...] = ()


def model_name(key: str) -> str:
    if key in RESERVED:
        return f"{key}.sbml"
    return key


def flow_name(reaction: str) -> str:
    if reaction == "N":  # the model's own name for its population
        return "N.sbml"
    return model_name(reaction)


def valued_elements(model: "libsbml.Model") -> list["libsbml.SBase"]:
    """The species, parameters, compartments and named stoichiometries of a libSBML model."""
    elements = [
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *model.getListOfCompartments(),
    ]
    if model.getLevel() == 2:  # where a stoichiometry's id has no value
        return elements
    for reaction in model.getListOfReactions():
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if reference.isSetId():
                elements.append(reference)
    return elements


def stated_number(element: "libsbml.SBase") -> float:
    """The value among its attributes; NaN if there is none."""
    match element.getElementName():
        case "species":
            if element.isSetInitialAmount():
                return element.getInitialAmount()
            if element.isSetInitialConcentration():
                return element.getInitialConcentration()
            return math.nan
        case "compartment":
            if element.isSetSize():
                return element.getSize()
            return 1.0
        case "speciesReference":
            if math.isnan(element.getStoichiometry()):
                return 1.0
            return element.getStoichiometry()
    if element.isSetValue():
        return element.getValue()
    return math.nan


def local_parameters(reaction: "libsbml.Reaction") -> list[tuple[str, "libsbml.Parameter"]]:
    """Those of its kinetic law, each with the model's name for it."""
    law = reaction.getKineticLaw()
    if not law:
        return []
    parameters = map(law.getParameter, range(law.getNumParameters()))
    return [(f"{flow_name(reaction.getId())}.{p.getId()}", p) for p in parameters]


def _constant(name: str, value: float) -> Symbol:
    if math.isnan(value):
        return Symbol(name, "constant", has_value=False)
    return Symbol(name, "constant", value=value)


def is_state(model: "libsbml.Model", element: "libsbml.SBase") -> bool:
    """Whether it is a species, or has a rule, or an event assigns to it."""
    events = model.getListOfEvents()
    is_assigned = any(event.getEventAssignment(element.getId()) for event in events)
    has_rule = model.getRule(element.getId()) is not None
    return is_assigned or has_rule or element.getElementName() == "species"


def symbols_of(model: "libsbml.Model") -> dict[str, Symbol]:
    """By id, for a libSBML model."""
    symbols = {}
    for element in valued_elements(model):
        key, value = element.getId(), stated_number(element)
        rule, is_assigned = model.getRule(key), model.getInitialAssignment(key) is not None
        has_value = is_assigned or not math.isnan(value)
        if rule is not None and rule.isAssignment():
            symbols[key] = Symbol(model_name(key), "rule")
        elif is_assigned or is_state(model, element):
            symbols[key] = Symbol(model_name(key), "initial", has_value)
        else:
            symbols[key] = _constant(model_name(key), value)
    for reaction in model.getListOfReactions():
        symbols[reaction.getId()] = Symbol(f"rate.of.{reaction.getId()}", "rule")
        for local, parameter in local_parameters(reaction):
            symbols[local] = _constant(local, stated_number(parameter))
    return symbols
