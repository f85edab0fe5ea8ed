"""An SBML file of level 2 or 3 as an ordinary model."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.expression import Expr, name, number, total
from ...core.model import Model
from ...core.operators import constant
from ...errors import quote
from ...language.build import from_tables
from ...language.changes import blend
from ...language.checks import in_order
from ...language.equation_flows import with_sourceless_infections
from ...language.equations import scaled
from ...language.idle_events import warn_of_idle_events
from ...support.document import Location, Table
from . import arrows
from .document import open_document, own_note, time_unit
from .mathml import Reader, call, refusal
from .read_events import read_events
from .symbols import (
    Setting,
    Symbol,
    flow_name,
    is_state,
    local_parameters,
    model_name,
    stated_number,
    symbols_of,
    valued_elements,
)

if TYPE_CHECKING:
    import libsbml


class _Translation:
    """A species is what its id means in SBML's mathematics: an amount, or a concentration."""

    def __init__(
        self, model: "libsbml.Model", file: Location, settings: Mapping[str, Setting]
    ) -> None:
        self.model, self.file, self.settings = model, file, settings
        self.symbols = symbols_of(model)
        self.reader = Reader(model, {key: s.name for key, s in self.symbols.items()})
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, Expr] = {}
        self.states: dict[str, Expr] = {}
        self.slopes: dict[str, Expr] = {}
        self.descriptions: dict[str, str] = {}
        self.starts: dict[str, Expr] = {}  # of constants that are worked out at t = 0
        self._read_values()

    def _math(
        self, element: "libsbml.SBase", kind: str, key: str, local: Mapping[str, Expr] | None = None
    ) -> Expr:
        return self.reader.read(
            element and element.getMath(), self.file.at(f"{kind} {quote(key)}"), local
        )

    def _own_start(self, element: "libsbml.SBase") -> Expr | None:
        """The initial value that the file gives it."""
        given = element.getId()
        if assignment := self.model.getInitialAssignment(given):
            return self._math(assignment, "initial assignment to", given)
        if not self.symbols[given].has_value:
            return None
        if element.getElementName() != "species":
            return number(stated_number(element))
        value, size = number(stated_number(element)), name(model_name(element.getCompartment()))
        is_given_as_amount = element.isSetInitialAmount()
        if is_given_as_amount and not self._is_amount(element):
            return call("/", value, size)
        if self._is_amount(element) and not is_given_as_amount:
            return call("*", value, size)
        return value

    def _is_amount(self, species: "libsbml.Species") -> bool:
        home = self.model.getCompartment(species.getCompartment())
        return (
            species.getHasOnlySubstanceUnits()
            or home is None
            or home.getSpatialDimensionsAsDouble() == 0
        )

    def _read_values(self) -> None:
        for element in valued_elements(self.model):
            given, key = element.getId(), model_name(element.getId())
            rule = self.model.getRule(given)
            if element.getName() != given:
                self.descriptions[key] = element.getName()
            if self.symbols[given].kind == "rule":
                self.definitions[key] = self._math(rule, "rule for", given)
                continue
            if rule is not None:
                self.slopes[key] = self._math(rule, "rate rule for", given)
            if is_state(self.model, element):
                self.states[key] = self._start(given, self._own_start(element))
            else:
                self._add_constant(given, self._own_start(element))
        for given in self.settings:
            if given not in self.symbols:
                self._add_constant(given, None)
        for reaction in self.model.getListOfReactions():
            self._read_rate(reaction)
        self._fix_at_start()

    def _is_plain(self, given: str) -> bool:
        """Whether it is a parameter of the model, with no formula."""
        is_constant = given not in self.symbols or self.symbols[given].kind == "constant"
        return is_constant and not self.settings.get(given, Setting()).copies

    def _add_constant(self, given: str, own: Expr | None) -> None:
        start = self._start(given, own)
        if self._is_plain(given):
            self.parameters[model_name(given)] = start.value
        else:
            self.starts[model_name(given)] = start

    def _start(self, given: str, own: Expr | None) -> Expr:
        """Its initial value: the file's `own`, or what a table puts in its place."""
        key, setting = model_name(given), self.settings.get(given, Setting())
        if setting.value is not None:
            own = number(setting.value)
        if own is None:
            raise self.file.error(f"{quote(given)} has no value. Give it one.")
        if given not in self.settings or self._is_plain(given):
            return own
        self.parameters |= {f"{key}.given": 0.0, f"{key}.value": 0.0}
        start = blend(f"{key}.given", own, name(f"{key}.value"))
        for other in setting.copies:
            self.parameters[f"{key}.from.{other}"] = 0.0
            start = blend(f"{key}.from.{other}", start, name(self.symbols[other].name))
        return start

    def _read_rate(self, reaction: "libsbml.Reaction") -> None:
        """The rate becomes a definition, since any mathematics may use a reaction's id for it."""
        given, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise refusal(self.file, f"the fast reaction {quote(given)}")
        local = {}
        for key, parameter in local_parameters(reaction):
            value = self.symbols[key].value
            if value is None:
                self._add_constant(key, None)
            else:
                self._add_constant(key, number(value))
            local[parameter.getId()] = name(key)
        self.definitions[self.symbols[given].name] = self._math(law, "reaction", given, local)

    def _fix_at_start(self) -> None:
        """An initial assignment to a constant holds its value at t = 0, so all that moves is written out."""
        formulas = self.definitions | self.states | self.starts
        moving = self._moving()
        known: dict[str, Expr] = {"t": number(0)}
        for key in self._in_order(formulas):
            if key in self.starts:
                self.definitions[key] = formulas[key].substitute(known)
            elif key in moving:
                known[key] = formulas[key].substitute(known)

    def _in_order(self, formulas: Mapping[str, Expr]) -> list[str]:
        return in_order(formulas, {key: self.file.at(quote(key)) for key in formulas})

    def _moving(self) -> set[str]:
        """The names whose values change during a run."""
        moving = {"t", *self.states}
        for key in self._in_order(self.definitions):
            if moving.intersection(self.definitions[key].names()):
                moving.add(key)
        return moving

    def _stoichiometry(self, reference: "libsbml.SpeciesReference", reaction: str) -> Expr:
        if self.model.getLevel() == 2 and reference.isSetStoichiometryMath():
            return self._math(reference.getStoichiometryMath(), "stoichiometry in", reaction)
        if reference.getId() in self.settings or not self._is_plain(reference.getId()):
            return name(model_name(reference.getId()))
        return number(stated_number(reference))

    def _changes(self, reaction: "libsbml.Reaction") -> dict[str, tuple[int, Expr]]:
        """The sign and the amount by which the reaction changes each species."""
        net: dict[str, list[Expr]] = {}
        for reference in reaction.getListOfReactants():
            size = self._stoichiometry(reference, reaction.getId())
            net.setdefault(reference.getSpecies(), []).append(call("neg", size))
        for reference in reaction.getListOfProducts():
            size = self._stoichiometry(reference, reaction.getId())
            net.setdefault(reference.getSpecies(), []).append(size)
        changes = {}
        for given, terms in net.items():
            species, value = self.model.getSpecies(given), constant(total(terms))
            if species is None:
                raise self.file.error(
                    f"the reaction {quote(reaction.getId())} uses {quote(given)}, which is no species."
                )
            is_held = species.getBoundaryCondition() or species.getConstant()
            if is_held or self.model.getRule(given) or value == 0:
                continue
            sign, size = 1, total(terms)
            if value is not None:
                size = number(abs(value))
                if value < 0:
                    sign = -1
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                size = scaled(size, name(model_name(factor)))
            if not self._is_amount(species):
                size = call("/", size, name(model_name(species.getCompartment())))
            changes[model_name(given)] = (sign, size)
        return changes

    def _flows(self) -> dict[str, arrows.Pair]:
        """A reaction's first arrow takes its name, and each other adds that of its species."""
        flows = {}
        for reaction in self.model.getListOfReactions():
            key = flow_name(reaction.getId())
            rate = self.definitions[self.symbols[reaction.getId()].name]
            pairs = arrows.of_reaction(rate, self._changes(reaction), self.definitions)
            if pairs:
                flows[key] = pairs[0]
            for ends, arrow_rate in pairs[1:]:
                species = ends.removeprefix("->").split()[0]
                flows[f"{key}.{species}"] = ends, arrow_rate
        terms = arrows.of_equations(self.slopes, self.definitions)
        return flows | {f"rule.term{i}": pair for i, pair in enumerate(terms, 1)}

    def _refuse_changing_volumes(self, moving: Collection[str]) -> None:
        """A concentration would be diluted as its compartment grew, and no arrow says that."""
        for species in self.model.getListOfSpecies():
            home = species.getCompartment()
            is_unaffected = self._is_amount(species) or self.model.getRule(species.getId())
            if model_name(home) in moving and not is_unaffected:
                raise refusal(
                    self.file,
                    f"a concentration in the compartment {quote(home)}, whose size changes,",
                )

    def _needed_definitions(
        self, trees: list[Expr], observed: Collection[str], note: Table
    ) -> dict[str, Expr]:
        """Without the rates of reactions that nothing reads, in `trees` or elsewhere."""
        definitions = dict(self.definitions)
        used = set(observed)
        for tree in (*definitions.values(), *self.states.values(), *trees):
            used.update(tree.names())
        for reaction in self.model.getListOfReactions():
            key = self.symbols[reaction.getId()].name
            if key not in used:
                del definitions[key]
        for kind in ("stages", "populations"):  # which define their totals again
            for key in self.file.key(kind).table(note.get(kind, {})):
                definitions.pop(key, None)
        return definitions

    def tables(self, observed: Collection[str], note: Table) -> dict[str, object]:
        """Those of a model file."""
        moving = self._moving()
        self._refuse_changing_volumes(moving)
        flows = self._flows()
        events = read_events(self.model, self.reader, self.definitions, moving, self.file)
        trees = [rate for _, rate in flows.values()]
        for event, moves in events:
            trees += [share for _, share in moves]
            trees += event.conditions + event.timing
        definitions = self._needed_definitions(trees, observed, note)

        def described(values: Mapping[str, Expr | float]) -> Table:
            return {
                key: {"value": value, "description": self.descriptions.get(key, "")}
                for key, value in values.items()
            }

        species = [model_name(each.getId()) for each in self.model.getListOfSpecies()]
        return {
            "name": self.model.getName() or self.model.getId() or Path(self.file.source).stem,
            "signed": True,
            "populations": {},  # so that no one is advised to add them
            "outputs": [key for key in species if key in definitions],
            "compartments": described(self.states),
            "parameters": described(self.parameters),
            "define": definitions,
            "flows": {**flows, **{event.name: moves for event, moves in events}},
            "events": {event.name: event for event, _ in events},
        }


def read_symbols(path: Path) -> dict[str, Symbol]:
    """The ids of an SBML file that a table or a formula can name."""
    document = open_document(path)
    return symbols_of(document.getModel())


def read_sbml(
    path: Path,
    diseases: Table | None = None,
    settings: Mapping[str, Setting] | None = None,
    observed: Collection[str] = (),
) -> Model:
    """`settings` are by id. The rate of a reaction is defined if it is used, or among `observed`."""
    file = Location(str(path))
    document = open_document(path)
    model = document.getModel()
    note = own_note(model)
    try:
        tables = _Translation(model, file, settings or {}).tables(observed, note)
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
    if unit := time_unit(model):
        tables["time_unit"] = unit
    tables.update(note)
    if "time_unit" not in tables:
        tables["description"] = (
            "The SBML file states no day, week, month or year as its unit of time. One unit is taken to be a day."
        )
    if diseases:
        tables["diseases"] = diseases
    built = from_tables(tables, file, path.parent)
    if not note:  # our own files also hold the starts of events that are under way at t = 0
        warn_of_idle_events(built, [event for event in built.diagram.events if event.at], file)
    return replace(built, diagram=with_sourceless_infections(built.diagram))
