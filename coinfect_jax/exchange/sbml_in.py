"""An SBML file of level 2 or 3 as an ordinary model."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..analysis.topology import is_new_infection, needs_contact
from ..document import Place
from ..errors import need_extra, quote, warn
from ..model.build import from_tables
from ..model.changes import blend
from ..model.checks import in_order
from ..model.equations import scaled
from ..model.expression import Expr, constant, name, number, total
from ..model.model import Model
from . import arrows
from .mathml import Reader, Switches, call, refusal
from .sbml_file import open_document, own_note, time_unit


class _Translation:
    """A species is what its id means in SBML's mathematics: an amount, or a concentration."""

    def __init__(self, libsbml: Any, model: Any, file: Place, settable: Collection[str]) -> None:
        self.model, self.file, self.settable = model, file, settable
        self.reader = Reader(libsbml, model, self.rename)
        self.parameters: dict[str, Any] = {}
        self.definitions: dict[str, Expr] = {}
        self.states: dict[str, Expr] = {}
        self.slopes: dict[str, Expr] = {}
        self.descriptions: dict[str, str] = {}
        self.reactions: dict[str, Expr] = {}
        self._read_values()

    def rename(self, key: str) -> str:
        is_reaction = self.model.getReaction(key) is not None
        return f"{key}.sbml" if key in ("t", "time", "run") or (key == "N" and is_reaction) else key

    def _math(self, element: Any, kind: str, key: str, local: Any = None) -> Expr:
        return self.reader.read(
            element and element.getMath(), self.file.at(f"{kind} {quote(key)}"), local
        )

    def _own_value(self, element: Any) -> Expr | None:
        if element.getElementName() == "species":
            size, as_amount = name(self.rename(element.getCompartment())), self._is_amount(element)
            if element.isSetInitialAmount():
                return (
                    number(element.getInitialAmount())
                    if as_amount
                    else call("/", number(element.getInitialAmount()), size)
                )
            value = (
                element.getInitialConcentration()
                if element.isSetInitialConcentration()
                else math.nan
            )
            return (
                None
                if math.isnan(value)
                else call("*", number(value), size)
                if as_amount
                else number(value)
            )
        if element.getElementName() == "compartment":
            return number(element.getSize() if element.isSetSize() else 1)
        if element.getElementName() == "speciesReference":
            return number(element.getStoichiometry())
        return (
            number(element.getValue())
            if element.isSetValue() and not math.isnan(element.getValue())
            else None
        )

    def _is_amount(self, species: Any) -> bool:
        home = self.model.getCompartment(species.getCompartment())
        return (
            species.getHasOnlySubstanceUnits()
            or home is None
            or home.getSpatialDimensionsAsDouble() == 0
        )

    def _read_values(self) -> None:
        model = self.model
        starts: dict[str, Expr] = {}
        references = [
            r
            for x in model.getListOfReactions()
            for r in (*x.getListOfReactants(), *x.getListOfProducts())
        ]
        elements = [
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
        ]
        for element in elements + [r for r in references if r.isSetId() and model.getLevel() > 2]:
            given, key = element.getId(), self.rename(element.getId())
            rule, assignment = model.getRule(given), model.getInitialAssignment(given)
            self.descriptions[key] = element.getName() * (element.getName() != given)
            if rule is not None and rule.isAssignment():
                self.definitions[key] = self._math(rule, "rule for", given)
                continue
            start = (
                self._math(assignment, "initial assignment to", given)
                if assignment
                else self._own_value(element)
            )
            is_state = rule is not None or element.getElementName() == "species"
            if given in self.settable and (is_state or assignment):
                self.parameters |= {f"{key}.given": 0.0, f"{key}.value": 0.0}
                start = blend(f"{key}.given", start or number(0), name(f"{key}.value"))
            if start is None and given not in self.settable:
                raise self.file.error(f"{quote(given)} has no value. Give it one.")
            if rule is not None:
                self.slopes[key] = self._math(rule, "rate rule for", given)
            if is_state or assignment:
                (self.states if is_state else starts)[key] = start or number(0)
            else:
                self.parameters[key] = (start or number(1)).value
        if "N" in self.settable and "N" not in self.descriptions:  # in place of our own total
            self.parameters["N"] = 1.0
        for reaction in model.getListOfReactions():
            self._read_rate(reaction)
        self._fix_at_start(starts)

    def _read_rate(self, reaction: Any) -> None:
        key, law, local = self.rename(reaction.getId()), reaction.getKineticLaw(), {}
        if reaction.isSetFast() and reaction.getFast():
            raise refusal(self.file, f"the fast reaction {quote(key)}")
        for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
            self.parameters[f"{key}.{parameter.getId()}"] = parameter.getValue()
            local[parameter.getId()] = name(f"{key}.{parameter.getId()}")
        self.reactions[key] = self._math(law, "reaction", key, local)

    def _fix_at_start(self, starts: dict[str, Expr]) -> None:
        """An initial assignment to a constant holds its value at t = 0, so all that moves is written out."""
        formulas = self.definitions | self.reactions | self.states | starts
        moves = Switches(self.definitions | self.reactions, set(self.states)).moves
        known: dict[str, Expr] = {"t": number(0)}
        for key in in_order(formulas, {key: self.file.at(quote(key)) for key in formulas}):
            if key in starts:
                self.definitions[key] = formulas[key].substitute(known)
            elif key in self.reactions or moves(name(key)):
                known[key] = formulas[key].substitute(known)
        self.definitions = {
            key: tree.substitute(self.reactions) for key, tree in self.definitions.items()
        }
        self.slopes = {key: tree.substitute(self.reactions) for key, tree in self.slopes.items()}

    def _changes(self, reaction: Any, switches: Switches) -> dict[str, tuple[int, Expr]]:
        net: dict[str, list[Expr]] = {}
        for sign, references in (
            (-1, reaction.getListOfReactants()),
            (1, reaction.getListOfProducts()),
        ):
            for reference in references:
                size = number(
                    1 if math.isnan(reference.getStoichiometry()) else reference.getStoichiometry()
                )
                if self.model.getLevel() == 2 and reference.isSetStoichiometryMath():
                    size = self._math(
                        reference.getStoichiometryMath(), "stoichiometry in", reaction.getId()
                    )
                elif self.model.getRule(reference.getId()) or self.model.getInitialAssignment(
                    reference.getId()
                ):
                    size = name(reference.getId())
                net.setdefault(reference.getSpecies(), []).append(
                    size if sign > 0 else call("neg", size)
                )
        changes = {}
        for given, terms in net.items():
            species, value = self.model.getSpecies(given), constant(total(terms))
            if species is None:
                raise self.file.error(
                    f"the reaction {quote(reaction.getId())} uses {quote(given)}, which is no species."
                )
            if (
                species.getBoundaryCondition()
                or species.getConstant()
                or self.model.getRule(given)
                or value == 0
            ):
                continue
            size = total(terms) if value is None else number(abs(value))
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                size = scaled(size, name(self.rename(factor)))
            if not self._is_amount(species):
                size = call("/", size, name(self.rename(species.getCompartment())))
            changes[self.rename(given)] = (-1 if value and value < 0 else 1, switches.resolve(size))
        return changes

    def tables(self) -> dict[str, Any]:
        switches = Switches(self.definitions, set(self.states))
        for species in self.model.getListOfSpecies():
            home = species.getCompartment()
            if switches.moves(name(self.rename(home))) and not (
                self._is_amount(species) or self.model.getRule(species.getId())
            ):
                raise refusal(
                    self.file,
                    f"a concentration in the compartment {quote(home)}, whose size changes,",
                )
        definitions = {key: switches.resolve(tree) for key, tree in self.definitions.items()}
        flows: dict[str, Any] = {}
        for reaction in self.model.getListOfReactions():
            key = self.rename(reaction.getId())
            rate = switches.resolve(self.reactions[key].substitute(self.reactions))
            for i, pair in enumerate(
                arrows.of_reaction(rate, self._changes(reaction, switches), definitions)
            ):
                flows[
                    f"{key}.{pair[0].split()[-1 if pair[0].startswith('-') else 0]}" if i else key
                ] = pair
        slopes = {key: switches.resolve(tree) for key, tree in self.slopes.items()}
        flows |= {
            f"rule.term{i}": pair
            for i, pair in enumerate(arrows.of_equations(slopes, definitions), 1)
        }
        states = {
            key: switches.resolve(tree.substitute(self.reactions))
            for key, tree in self.states.items()
        }
        if switches.unannounced:
            warn(
                f"{self.file}: a piecewise switches at times that cannot be worked out in "
                f"advance. Set max_step_size below its shortest piece."
            )

        def described(values: Mapping[str, Any]) -> dict[str, Any]:
            return {
                key: {"value": value, "description": self.descriptions.get(key, "")}
                for key, value in values.items()
            }

        steps = {
            key: {"times": [when, when], "values": [0, 1]}
            for when, key in switches.schedules.items()
        }
        return {
            "name": self.model.getName() or self.model.getId() or Path(self.file.source).stem,
            "signed": True,
            "outputs": [
                key
                for s in self.model.getListOfSpecies()
                if (key := self.rename(s.getId())) in definitions
            ],
            "compartments": described(states),
            "parameters": described(self.parameters) | steps,
            "define": definitions,
            "flows": flows,
        }


def _with_sourceless_infections(model: Model) -> Model:
    """An arrow with no source also infects, if its rate needs both the infected and the uninfected."""
    diagram = model._diagram
    healthy = [c for c in diagram.compartments if not diagram.carried(c)]
    hidden = [
        arrow.flow
        for arrow in diagram.arrows
        if arrow.source is None
        and diagram.carried(arrow.target)
        and arrow.rate.op != "neg"
        and all(needs_contact(diagram, arrow.rate, side) for side in (healthy, diagram.infected))
    ]
    if not hidden or diagram.new_infections:
        return model
    plain = [arrow.flow for arrow in diagram.arrows if is_new_infection(diagram, arrow)]
    return replace(model, _diagram=replace(diagram, new_infections=(*plain, *hidden)))


def read_sbml(
    path: Path, diseases: Mapping[str, Any] | None = None, settable: Collection[str] = ()
) -> Model:
    """Each of `settable` that has an initial formula gets the parameters `ID.given` and `ID.value`."""
    libsbml, file = need_extra("libsbml", "exchange", "SBML"), Place(str(path))
    document = open_document(libsbml, path)
    model = document.getModel()
    try:
        tables = _Translation(libsbml, model, file, settable).tables()
    except RecursionError:
        raise file.error(
            "its mathematics is nested too deeply, or a function calls itself."
        ) from None
    except (ArithmeticError, ValueError) as error:
        if type(error) not in (ValueError, OverflowError, ZeroDivisionError):
            raise
        raise file.error(
            "some arithmetic on numbers overflows, divides by zero or has no real value. Correct it."
        ) from None
    tables |= ({"time_unit": unit} if (unit := time_unit(model)) else {}) | own_note(model)
    if "time_unit" not in tables:
        tables["description"] = (
            "The SBML file states no day, week, month or year as its unit of time. One unit is taken to be a day."
        )
    tables |= {"diseases": diseases} if diseases else {}
    return _with_sourceless_infections(from_tables(tables, file, path.parent))
