"""A model as SBML level 3. Groups are written out, and schedules become piecewise rules."""

import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.sax.saxutils import quoteattr

import numpy as np

from ...core import features
from ...core.diagram import Arrow
from ...core.expression import Expr, name, number, product
from ...core.model import Model
from ...core.movements import Movement
from ...core.operators import OPERATORS, unfolded
from ...core.schedule import Schedule
from ...core.scope import contact_matrix
from ...errors import NotApplicableError, quote
from ...language.write import Tables, arrows_by_flow, initial_values
from .document import NOTE
from .mathml import SIGNS, TIME, call, load_libsbml
from .write_events import changed_parameters, usual_values, written_events
from .write_schedules import as_piecewise

if TYPE_CHECKING:
    import libsbml

_TAGS = {
    "+": "plus",
    "neg": "minus",
    "*": "times",
    "/": "divide",
    "**": "power",
    **{entry.name: entry.sbml for entry in OPERATORS.values() if entry.sbml},
    **{sign: tag for tag, sign in SIGNS.items()},
}
_SBML = "http://www.sbml.org/sbml/level3/version2/core"


def _in_id(character: str) -> str:
    """An id has only ASCII letters, digits and underscores. β becomes u3b2."""
    if not character.isascii():
        return f"u{ord(character):x}"
    if character.isalnum():
        return character
    return "_"


def _number_xml(value: float) -> str:
    mantissa, _, exponent = repr(value).partition("e")
    if not exponent:
        return f'<cn sbml:units="dimensionless">{mantissa}</cn>'
    return f'<cn sbml:units="dimensionless" type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>'


class _Writer:
    """Everything is dimensionless, since a model file gives no units that a check could test."""

    def __init__(self, model: Model) -> None:
        self.source, self.diagram = model, model.diagram
        self.libsbml = load_libsbml()
        self.document = self.libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.groups = range(len(model.groups) or 1)
        self.ids: dict[tuple[str, int], str] = {}
        self.taken: set[str] = set()
        self.rules = changed_parameters(self.diagram)
        self.values = {}
        for key, value in model.parameters.items():
            if key in self.rules:  # the name itself goes to the rule that follows the events
                key = f"{key}.usual"
            self.values[key] = value
        # These are one number for all groups.
        self.shared = set(self.diagram.unsplit)
        for key, value in self.values.items():
            if not isinstance(value, Schedule) and not np.ndim(value):
                self.shared.add(key)

    def groups_of(self, key: str) -> range:
        if key in self.diagram.unsplit:
            return range(1)
        return self.groups

    def id(self, key: str, group: int = 0) -> str:
        """The SBML id of a name in a group. The first to ask for a spelling gets it."""
        if key in self.shared or key.startswith("#") or not self.source.groups:
            group, text = 0, key.lstrip("#")
        else:
            text = f"{key}_{self.source.groups[group]}"
        if (key, group) not in self.ids:
            text = "".join(map(_in_id, text))
            while text in self.taken or not re.match("[A-Za-z_]", text):
                text = f"_{text}"
            self.ids[key, group] = text
            self.taken.add(text)
        return self.ids[key, group]

    def xml(self, tree: Expr, group: int) -> str:
        tree = unfolded(tree)
        op, args = tree.op, tree.args
        if op == "number":
            return _number_xml(float(tree.value))
        if tree == TIME:
            return '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'
        if op == "name":
            return f"<ci>{self.id(tree.value, group)}</ci>"
        if op == "list":
            return self.xml(args[group], group)
        if op == "pick":
            return self.xml(args[0], self.source.groups.index(tree.value))
        if op in ("mix", "sum"):
            return self._weighted_sum(args[0], self._weights(op, group))
        if op == "if_positive":
            is_positive = call("gt", args[0], number(0))
            return self.xml(call("piecewise", args[1], is_positive, args[2]), group)
        parts = [self.xml(arg, group) for arg in args]
        if op == "piecewise":
            pieces = "".join(
                f"<piece>{value}{test}</piece>"
                for value, test in zip(parts[0::2], parts[1::2], strict=False)
            )
            return f"<piecewise>{pieces}<otherwise>{parts[-1]}</otherwise></piecewise>"
        if op in OPERATORS and op not in _TAGS:
            raise self.source.about.place.error(
                f"SBML has no function {quote(op)}. Write the rate without it.", NotApplicableError
            )
        return f"<apply><{_TAGS.get(op, op)}/>{''.join(parts)}</apply>"

    def _weights(self, op: str, group: int) -> np.ndarray:
        """Of each group, in `sum` or in this group's `mix`."""
        if op == "sum":
            return np.ones(len(self.groups))
        contacts = contact_matrix(self.source.values)
        if contacts is None:  # each group keeps to itself
            contacts = np.eye(len(self.groups))
        return np.asarray(contacts)[group]

    def _weighted_sum(self, tree: Expr, weights: np.ndarray) -> str:
        if len(weights) == 1 and weights[0] == 1:
            return self.xml(tree, 0)
        terms = [_number_xml(0.0)]
        for group, weight in enumerate(weights.tolist()):
            if weight:
                terms.append(f"<apply><times/>{_number_xml(weight)}{self.xml(tree, group)}</apply>")
        return f"<apply><plus/>{''.join(terms)}</apply>"

    def set_math(self, element: "libsbml.SBase", tree: Expr, group: int) -> None:
        text = f'<math xmlns="http://www.w3.org/1998/Math/MathML" xmlns:sbml="{_SBML}">{self.xml(tree, group)}</math>'
        element.setMath(
            self.libsbml.readMathMLFromStringWithNamespaces(text, self.document.getNamespaces())
        )

    def parameter(self, key: str, group: int, value: float | Expr) -> None:
        element = self.model.createParameter()
        element.setId(self.id(key, group))
        element.setUnits("dimensionless")
        element.setConstant(not isinstance(value, Expr))
        if isinstance(value, Expr):
            rule = self.model.createAssignmentRule()
            rule.setVariable(element.getId())
            self.set_math(rule, value, group)
        else:
            element.setValue(value)

    def reaction(self, key: str, group: int, ends: list[str | None], rate: Expr) -> str:
        element = self.model.createReaction()
        element.setId(self.id(key, group))
        element.setReversible(False)
        for species, create in (ends[0], element.createReactant), (ends[1], element.createProduct):
            if species:
                reference = create()
                reference.setSpecies(species)
                reference.setStoichiometry(1)
                reference.setConstant(True)
        self.set_math(element.createKineticLaw(), rate, group)
        for used in dict.fromkeys(re.findall(r"<ci>(\w+)</ci>", self.xml(rate, group))):
            if self.model.getSpecies(used) is not None and used not in ends:
                element.createModifier().setSpecies(used)
        return element.getId()

    def write(self) -> str:
        source, model = self.source, self.model
        for key in (*source.compartments, *source.parameters, *self.diagram.defined):
            self.id(key)  # the user's own names choose first
        model.setId(self.id(f"#{source.name}_model"))
        model.setName(source.name)
        for kind in ("Time", "Substance", "Extent", "Volume"):
            getattr(model, f"set{kind}Units")("dimensionless")
        self._all_species()
        self._parameters()
        new_infections = self._reactions()
        self._events()
        self._annotate(new_infections)
        return self.libsbml.writeSBMLToString(self.document)

    def _all_species(self) -> None:
        """Our compartments are SBML's species. They all live in one of its compartments, of size 1."""
        home = self.model.createCompartment()
        home.setId(self.id("#everyone"))
        home.setSize(1)
        home.setConstant(True)
        home.setSpatialDimensions(3)
        home.setUnits("dimensionless")
        start = np.asarray(self.source.start()).reshape(len(self.source.compartments), -1)
        usual = usual_values(self.diagram)  # an event that is under way changes no initial value
        for (key, tree), row in zip(initial_values(self.source).items(), start, strict=True):
            for group in self.groups_of(key):
                self._species(key, group, tree.substitute(usual), row[group], home.getId())

    def _parameters(self) -> None:
        """The definitions too, which are parameters with a rule."""
        for group in self.groups:
            for key, value in self.values.items():
                if isinstance(value, Schedule):
                    self.parameter(key, group, as_piecewise(value, group))
                elif group == 0 or key not in self.shared:
                    self.parameter(key, group, float(np.ravel(value)[group]))
            for key, tree in (*self.diagram.definitions, *self.rules.items()):
                if group in self.groups_of(key):
                    self.parameter(key, group, tree)

    def _annotate(self, new_infections: list[str]) -> None:
        """Keep what SBML has no words for, so that R0 works when the file is loaded again."""
        diseases: dict[str, list[str]] = {}
        for disease, members in self.diagram.diseases:
            diseases[disease] = []
            for key in members:
                diseases[disease] += [self.id(key, group) for group in self.groups_of(key)]
        unit = self.source.time_unit
        tables = {"time_unit": unit, "new_infections": new_infections, "diseases": diseases}
        tables |= self._totals("stages", self.diagram.stages)
        populations = [(each.name, each.compartments) for each in self.diagram.populations]
        tables |= self._totals("populations", populations)
        self.model.setNotes(
            f'<p xmlns="http://www.w3.org/1999/xhtml">The unit of time is one {unit}.</p>'
        )
        self.model.setAnnotation(
            f'<{NOTE} xmlns="urn:coinfect-jax:1" tables={quoteattr(json.dumps(tables))}/>'
        )

    def _totals(self, key: str, totals: Sequence[tuple[str, tuple[str, ...]]]) -> Tables:
        """For the annotation: the id of each total, with those of its species."""
        table = {}
        for total, members in totals:
            for group in self.groups_of(total):
                own = self.id(total, group)
                table[own] = [self.id(member, group) for member in members]
        if not table:
            return {}
        return {key: table}

    def _events(self) -> None:
        events, variables = written_events(self.source)
        for key, start in variables.items():
            self.parameter(key, 0, 0.0)
            self.model.getParameter(self.id(key)).setConstant(False)
            assignment = self.model.createInitialAssignment()
            assignment.setSymbol(self.id(key))
            self.set_math(assignment, start, 0)
        # Persistent triggers come from SBML that had no priorities, and are not read back with any.
        has_order = len(events) > 1 and not any(written.persistent for written in events)
        for position, written in enumerate(events):
            event = self.model.createEvent()
            event.setId(self.id(written.name))
            event.setUseValuesFromTriggerTime(written.values_from_trigger)
            if has_order:
                self.set_math(event.createPriority(), number(len(events) - position), 0)
            trigger = event.createTrigger()
            trigger.setInitialValue(not written.at_start)
            trigger.setPersistent(written.persistent)
            self.set_math(trigger, written.trigger, 0)
            for key, tree in written.assignments.items():
                # A variable that all groups share is assigned once, as in the first group.
                groups = {self.id(key, group): group for group in reversed(self.groups)}
                for variable, group in groups.items():
                    assignment = event.createEventAssignment()
                    assignment.setVariable(variable)
                    self.set_math(assignment, tree, group)

    def _species(self, key: str, group: int, tree: Expr, value: float, home: str) -> None:
        species = self.model.createSpecies()
        species.setId(self.id(key, group))
        species.setCompartment(home)
        species.setInitialAmount(float(value))
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)
        if tree.names():
            assignment = self.model.createInitialAssignment()
            assignment.setSymbol(species.getId())
            self.set_math(assignment, tree, group)

    def _reactions(self) -> list[str]:
        """Returns those that the model names as new infections."""
        named = []
        for flow, arrows in arrows_by_flow(self.diagram).items():
            if arrows[0].is_instant:  # an event's move
                continue
            for group in self.groups_of(flow):
                for position, arrow in enumerate(arrows, 1):
                    key = flow
                    if len(arrows) > 1:
                        key = f"{flow} {position}"
                    made = self._arrow(key, group, arrow)
                    if flow in (self.diagram.new_infections or ()):
                        named.append(made)
        for movement, source_group, target_group, factor in self.source.routes():
            ends = [self.id(movement.source, source_group), self.id(movement.target, target_group)]
            rate = product(number(factor), movement.amount)
            self.reaction(self._movement_key(movement), source_group, list(ends), rate)
        return named

    def _arrow(self, key: str, group: int, arrow: Arrow) -> str:
        """Returns the id of its reaction, whose rate is for all in the source and not per person."""
        source = target = None
        rate = arrow.rate
        if arrow.source:
            source = self.id(arrow.source, group)
            rate = product(rate, name(arrow.source))
        if arrow.target:
            target = self.id(arrow.target, group)
        return self.reaction(key, group, [source, target], rate)

    def _movement_key(self, movement: Movement) -> str:
        """Its flow and source, with a number if those do not tell it from the others."""
        key = f"{movement.flow} {movement.source}"
        alike = [
            other
            for other in self.diagram.movements
            if other.flow == movement.flow and other.source == movement.source
        ]
        if len(alike) == 1:
            return key
        return f"{key} {alike.index(movement) + 1}"


def to_sbml(model: Model) -> str:
    """Export a model as SBML level 3, version 2.

    Groups are written out as separate species, and schedules become piecewise rules. An annotation
    keeps the diseases, so the basic reproduction number (R0) works when the file is loaded again.

    Args:
        model: The model, with the parameter values to write.

    Returns:
        The text of the file.

    Raises:
        NotApplicableError: A rate is a Python function.
        InputError: libSBML, from the extra `exchange`, is not installed.

    Examples:
        >>> from pathlib import Path
        >>> model = cj.load("tb")
        >>> _ = Path("tb.xml").write_text(cj.to_sbml(model), encoding="utf-8")
        >>> cj.load("tb.xml").compartments == model.compartments
        True
    """
    features.check(model, features.SBML)
    return _Writer(model).write()
